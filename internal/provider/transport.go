package provider

import (
	"crypto/tls"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/annal-project/annal/replay"
)

const (
	connectTimeout = 15 * time.Second
	maxStreamBytes = 64 << 20
	maxErrorBytes  = 64 << 10
)

// fault is a failure of a provider. Its message may hold the API key.
type fault struct {
	message string
	status  int
	// passing says that the same request may succeed later.
	passing    bool
	retryAfter *time.Duration
}

func (f *fault) Error() string { return f.message }

// streamFault is an error that a provider sent inside a stream.
func streamFault(message string, status int) *fault {
	return &fault{message: "the provider's stream reported an error: " + message, status: status, passing: isPassing(status)}
}

func isPassing(status int) bool {
	return status == http.StatusTooManyRequests || status >= http.StatusInternalServerError
}

// transport is the HTTP client of both SDKs. It uses no proxy and follows no redirect, and
// turns every failure into a [fault]. It has no timeout on answers: a run's deadline cancels it.
type transport struct{ direct *http.Transport }

func newTransport() transport {
	return transport{&http.Transport{
		DialContext: (&net.Dialer{Timeout: connectTimeout}).DialContext, TLSHandshakeTimeout: connectTimeout,
		ForceAttemptHTTP2: true, IdleConnTimeout: time.Minute,
	}}
}

func (t transport) Do(request *http.Request) (*http.Response, error) {
	response, err := t.direct.RoundTrip(request)
	if err != nil {
		_, untrusted := errors.AsType[*tls.CertificateVerificationError](err)
		return nil, &fault{message: "the provider could not be reached: " + err.Error(), passing: !untrusted}
	}
	if response.StatusCode != http.StatusOK {
		defer response.Body.Close()
		return nil, refusal(response)
	}
	// The line ends complete a last event that has none.
	events := io.MultiReader(http.MaxBytesReader(nil, response.Body, maxStreamBytes), strings.NewReader("\n\n"))
	response.Body = &streamBody{events, response.Body, response.Header.Get("Content-Type")}
	return response, nil
}

func refusal(response *http.Response) *fault {
	status := response.StatusCode
	var why string
	switch {
	case status == http.StatusUnauthorized: // its body tends to quote the key
		why = "check the agent's API key"
	case status/100 == 3:
		why = "redirects are not followed, so correct the agent's base_url"
	default:
		body, _ := io.ReadAll(io.LimitReader(response.Body, maxErrorBytes)) // the status says enough without it
		why = errorText(body)
	}
	return &fault{
		message: strings.TrimSuffix(fmt.Sprintf("the provider answered %d: %s", status, why), ": "),
		status:  status, passing: isPassing(status), retryAfter: parseRetryAfter(response.Header.Get("Retry-After")),
	}
}

// errorText finds the message in the shapes of error that servers use.
func errorText(body []byte) string {
	if !json.Valid(body) {
		return string(body)
	}
	for _, key := range []string{"error", "message"} {
		if inner := replay.Member(body, key); inner != nil {
			body = inner
		}
	}
	return asText(body)
}

func parseRetryAfter(header string) *time.Duration {
	if seconds, err := strconv.ParseUint(header, 10, 32); err == nil {
		return new(time.Duration(seconds) * time.Second)
	}
	if when, err := http.ParseTime(header); err == nil {
		return new(max(time.Until(when), 0))
	}
	return nil
}

// streamBody never returns io.EOF. Its readers stop at their API's terminator, so to reach
// the end is a fault, and one that the SDKs would take for success.
type streamBody struct {
	events io.Reader
	io.Closer
	contentType string
}

func (b *streamBody) Read(p []byte) (int, error) {
	n, err := b.events.Read(p)
	_, tooLong := errors.AsType[*http.MaxBytesError](err)
	switch {
	case err == nil:
	case tooLong:
		err = &fault{message: fmt.Sprintf("the provider's stream is longer than %d MiB", maxStreamBytes>>20)}
	case !errors.Is(err, io.EOF):
		err = &fault{message: "the provider's stream broke off: " + err.Error(), passing: true}
	case strings.HasPrefix(b.contentType, "text/event-stream"):
		err = &fault{message: "the provider's stream ended before the answer did", passing: true}
	default:
		err = &fault{message: fmt.Sprintf("the provider answered with %q, not an event stream; check the agent's base_url", b.contentType)}
	}
	return n, err
}
