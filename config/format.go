package config

import (
	"errors"
	"fmt"
	"net/url"
	"regexp"
	"strings"

	"github.com/annal-project/annal/protocol/mtw"
)

// formats are the checks that a format tag can name.
var formats = map[string]func(string) error{
	"pattern":  checkPattern,
	"rule":     checkRulePattern,
	"channels": checkChannelsPattern,
	"origin":   checkOrigin,
	"hash":     checkHash,
	"secret":   checkSecret,
	"agent":    checkAgentName,
	"endpoint": checkEndpoint,
	"tool":     checkToolName,
	"schema":   checkSchema,
	"peer":     checkPeerURL,
	"nats":     checkNATSURL,
	"stream":   checkStreamName,
}

var (
	placeholder = regexp.MustCompile(`\{[^{}]*\}`)
	keyHash     = regexp.MustCompile(`^(sha256:)?[0-9a-fA-F]{64}$`)
)

func checkPattern(text string) error {
	if strings.Contains(text, UserPlaceholder) {
		return fmt.Errorf("%s has a meaning only in auth.rules", UserPlaceholder)
	}
	return mtw.ValidatePattern(text)
}

func checkRulePattern(text string) error {
	for _, found := range placeholder.FindAllString(text, -1) {
		if found != UserPlaceholder {
			return fmt.Errorf("%q is not a placeholder; the only one is %s", found, UserPlaceholder)
		}
	}
	return mtw.ValidatePattern(text)
}

func checkChannelsPattern(text string) error {
	if strings.HasPrefix(text, "_") {
		return fmt.Errorf("%q begins with \"_\", which marks the server's own channels", text)
	}
	return checkPattern(text)
}

func checkOrigin(text string) error {
	if text == "*" {
		return nil
	}
	plain := strings.ToLower(strings.Replace(text, "://*.", "://", 1))
	u, err := url.Parse(plain)
	if err != nil || u.Hostname() == "" || plain != u.Scheme+"://"+u.Host || strings.Contains(plain, "*") {
		return fmt.Errorf("%q is not an origin such as https://app.example.com or https://*.example.com, with no path or final slash", text)
	}
	if port := u.Port(); u.Scheme == "https" && port == "443" || u.Scheme == "http" && port == "80" {
		return fmt.Errorf("%q would never match, because browsers leave out :%s", text, port)
	}
	return nil
}

// checkHash does not quote the text, which may be the key itself.
func checkHash(text string) error {
	if !keyHash.MatchString(text) {
		return errors.New("must be the key's SHA-256 in 64 hex digits, not the key; 'annal key NAME' prints both")
	}
	return nil
}

// checkSecret keeps a template's unset variable from turning credentials off.
func checkSecret(text string) error {
	if text == "" {
		return errors.New("is empty")
	}
	return nil
}
