package mtw

import (
	"strings"
	"testing"
)

func TestChannelNames(t *testing.T) {
	for _, name := range []string{"a", "chat.general", "_run.1", "two words", "a/b?c", "...", "чат.日本語.🙂", strings.Repeat("n", MaxNameLen)} {
		if err := ValidateChannel(name); err != nil {
			t.Errorf("%q: %v", name, err)
		}
	}
	for name, want := range map[string]string{
		"": "empty", ".": "URL path", "..": "URL path", strings.Repeat("é", 128): "256 bytes",
		"a\xff": "UTF-8", "a\x00": "control", "a\nb": "control", "a\x7f": "control", "a\u009bb": "control",
		"*": "'*'", "chat.*": "'*'", " a": "white space", "a ": "white space", "a\u00a0": "white space",
	} {
		wantError(t, name, ValidateChannel(name), want)
	}
}

func TestPatterns(t *testing.T) {
	names := []string{"chat", "chat.a", "chat.a.b", "chatter", "Chat.a", "_run.1"}
	for _, c := range []struct{ pattern, prefix, matches string }{
		{"chat", "chat", "chat"},
		{"chat.*", "chat.", "chat.a chat.a.b"},
		{"chat.**", "chat", "chat chat.a chat.a.b"},
		{"*", "", "chat chat.a chat.a.b chatter Chat.a"},
		{"_run.*", "_run.", "_run.1"},
	} {
		var matches []string
		for _, name := range names {
			if Match(c.pattern, name) {
				matches = append(matches, name)
			}
		}
		got, prefix, err := strings.Join(matches, " "), PatternPrefix(c.pattern), ValidatePattern(c.pattern)
		if got != c.matches || prefix != c.prefix || err != nil || IsPattern(c.pattern) != (c.pattern != "chat") {
			t.Errorf("%q: matches %q, prefix %q, IsPattern %v, error %v", c.pattern, got, prefix, IsPattern(c.pattern), err)
		}
	}
	for _, pattern := range []string{"", "**", ".*", "*.a", "a*", "a.*.b", "a.***", "a.*.*", "a.**.*", "a.*.**", " a.*"} {
		if ValidatePattern(pattern) == nil {
			t.Errorf("%q was accepted", pattern)
		}
	}
}

func FuzzMatch(f *testing.F) {
	f.Add("chat.**", "chat.a")
	f.Add("chat", "chat")
	f.Fuzz(func(t *testing.T, pattern, name string) {
		if ValidatePattern(pattern) != nil || ValidateChannel(name) != nil {
			return
		}
		if IsPattern(name) || !Match(name, name) || IsPattern(pattern) == (ValidateChannel(pattern) == nil) {
			t.Errorf("%q or %q is both a name and a pattern, or neither", name, pattern)
		}
		if Match(pattern, name) && !strings.HasPrefix(name, PatternPrefix(pattern)) {
			t.Errorf("%q matches %q outside its prefix", pattern, name)
		}
	})
}
