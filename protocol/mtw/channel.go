package mtw

import (
	"errors"
	"fmt"
	"strings"
	"unicode"
	"unicode/utf8"
)

// MaxNameLen is the size limit of a channel name, in bytes.
const MaxNameLen = 255

// ValidateChannel says why name cannot name a channel. It allows a leading '_', which marks a server's own channels.
func ValidateChannel(name string) error {
	switch {
	case name == "":
		return errors.New("channel name is empty")
	case len(name) > MaxNameLen:
		return fmt.Errorf("channel name %s is %d bytes long, over the limit of %d", quote(name), len(name), MaxNameLen)
	case name == "." || name == "..":
		return fmt.Errorf("channel name %q cannot be part of a URL path", name)
	}
	for i := range len(name) {
		if c := name[i]; c <= ' ' || c > '~' || c == '*' {
			return validateUnusualName(name)
		}
	}
	return nil
}

func validateUnusualName(name string) error {
	switch {
	case !utf8.ValidString(name):
		return fmt.Errorf("channel name %s is not valid UTF-8", quote(name))
	case strings.ContainsFunc(name, unicode.IsControl):
		return fmt.Errorf("channel name %s contains a control character", quote(name))
	case strings.Contains(name, "*"):
		return fmt.Errorf("channel name %s contains '*', which is only for the patterns NAME.*, NAME.** and *", quote(name))
	case strings.TrimSpace(name) != name:
		return fmt.Errorf("channel name %s begins or ends with white space", quote(name))
	}
	return nil
}

// ValidatePattern says why p is none of NAME, NAME.*, NAME.** and *.
func ValidatePattern(p string) error {
	if p == "*" {
		return nil
	}
	name, found := strings.CutSuffix(p, ".*")
	if !found {
		name = strings.TrimSuffix(p, ".**")
	}
	err := ValidateChannel(name)
	if err != nil && name != p {
		return fmt.Errorf("pattern %s: %w", quote(p), err)
	}
	return err
}

// IsPattern reports whether p ends in a wildcard, rather than naming one channel.
func IsPattern(p string) bool {
	return p == "*" || strings.HasSuffix(p, ".*") || strings.HasSuffix(p, ".**")
}

// Match reports whether a pattern covers a channel. "chat.*" covers everything below "chat." at any depth, "chat.**"
// also covers "chat", "*" covers every name that does not begin with '_', and a plain name covers itself.
func Match(pattern, name string) bool {
	switch {
	case pattern == "*":
		return !strings.HasPrefix(name, "_")
	case strings.HasSuffix(pattern, ".*"):
		return strings.HasPrefix(name, PatternPrefix(pattern))
	case strings.HasSuffix(pattern, ".**"):
		below, found := strings.CutPrefix(name, PatternPrefix(pattern))
		return found && (below == "" || below[0] == '.')
	}
	return pattern == name
}

// PatternPrefix returns the prefix shared by every name that p matches.
func PatternPrefix(p string) string {
	if name, found := strings.CutSuffix(p, ".**"); found {
		return name
	}
	if IsPattern(p) {
		return p[:len(p)-1]
	}
	return p
}
