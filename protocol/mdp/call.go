package mdp

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
)

const (
	// withheld stands in for what must not be stored.
	withheld = "[withheld]"
	// maxPrivateSize bounds a call's headers and auth, which a server holds in memory.
	maxPrivateSize = 32 << 10
	// minSecretLen is the length from which a match in a text is taken for the secret.
	minSecretLen = 8
)

// Call is what a host asks of a client.
type Call struct {
	Method string `json:"method,omitempty"`
	// Path is concrete.
	Path    string            `json:"path,omitempty"`
	Query   json.RawMessage   `json:"query,omitempty"`
	Body    json.RawMessage   `json:"body,omitempty"`
	Headers map[string]string `json:"headers,omitempty"`
	Auth    *Auth             `json:"auth,omitempty"`
}

// Auth carries credentials.
type Auth struct {
	Scheme   string                     `json:"scheme,omitempty"`
	Token    string                     `json:"token,omitempty"`
	Headers  map[string]string          `json:"headers,omitempty"`
	Metadata map[string]json.RawMessage `json:"metadata,omitempty"`
}

func checkMethod(method string) error {
	if !slices.Contains([]string{"GET", "POST", "PUT", "PATCH", "DELETE"}, method) {
		return errors.New("method must be GET, POST, PUT, PATCH or DELETE")
	}
	return nil
}

// Check refuses a call that a client would drop without an answer, and clears a null query.
func (c *Call) Check() (err error) {
	if len(Encode(Call{Headers: c.Headers, Auth: c.Auth})) > maxPrivateSize {
		return fmt.Errorf("headers and auth are at most %d bytes together", maxPrivateSize)
	}
	_, pathErr := split(c.Path, false)
	c.Query, err = object("query", c.Query)
	return cmp.Or(checkMethod(c.Method), pathErr, err)
}

var (
	harmlessHeader   = regexp.MustCompile(`(?i)^(accept|accept-language|content-type|traceparent|user-agent|x-request-id)$`)
	credentialHeader = regexp.MustCompile(`(?i)auth|cookie|credential|jwt|key|pass|secret|session|signature|token`)
)

// Public returns the call as it may be stored. Any header could be a credential, so only
// a few keep their values.
func (c Call) Public() Call {
	headers := map[string]string{}
	for name, value := range c.Headers {
		if headers[name] = withheld; harmlessHeader.MatchString(name) {
			headers[name] = value
		}
	}
	c.Headers, c.Auth = headers, nil
	return c
}

// Secrets lists the values that are surely credentials, for [Withhold].
func (c Call) Secrets() (secrets []string) {
	add := func(value string) { // whole, and without a scheme such as Bearer
		secrets = append(secrets, value, value[strings.LastIndexByte(value, ' ')+1:])
	}
	auth := cmp.Or(c.Auth, new(Auth))
	add(auth.Token)
	for _, headers := range []map[string]string{c.Headers, auth.Headers} {
		for name, value := range headers {
			if credentialHeader.MatchString(name) {
				add(value)
			}
		}
	}
	return secrets
}

// Withhold returns valid JSON with each secret of 8 bytes or more taken out of its strings.
func Withhold(data []byte, secrets ...string) []byte {
	var pairs []string
	longestFirst := func(a, b string) int { return len(b) - len(a) } // or one that begins another would leave its rest
	for _, secret := range slices.SortedFunc(slices.Values(secrets), longestFirst) {
		if len(secret) >= minSecretLen {
			pairs = append(pairs, secret, withheld)
		}
	}
	if pairs == nil {
		return data
	}
	replacer := strings.NewReplacer(pairs...)
	var out []byte
	for {
		start := bytes.IndexByte(data, '"')
		if start < 0 {
			return append(out, data...)
		}
		end := start + 1
		for ; data[end] != '"'; end++ {
			if data[end] == '\\' {
				end++
			}
		}
		literal := data[start : end+1]
		var text string
		_ = json.Unmarshal(literal, &text) // a string of valid JSON
		if cleaned := replacer.Replace(text); cleaned != text {
			literal = Encode(cleaned)
		}
		out, data = append(append(out, data[:start]...), literal...), data[end+1:]
	}
}
