package cli

import (
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
)

func TestUsageErrors(t *testing.T) {
	startServer(t)
	for line, want := range map[string]string{
		"histroy":                     "Did you mean this? history",
		"help nope":                   `unknown command "nope"`,
		"completion":                  "name a shell",
		"completion tcsh":             `"tcsh"`,
		"pub":                         "missing CHANNEL",
		"pub a hello there":           `unexpected argument "there"`,
		"pub a.* x":                   "a.*",
		"pub a x --kind xml":          "text, json or binary",
		"pub a x --key=":              "it is empty",
		"pub a x --timeout 5":         "needs a unit",
		"pub a x --server ftp://a":    "scheme",
		"sub a --after x":             `"x" is not a ULID`,
		"sub a --since 0 --history 1": "give --since or --history, not both",
		"sub a --count 0":             "at least 1",
		"sub a.* --presence":          "not a pattern",
		"history a.*":                 "history reads one channel",
		"history a --since soon":      "is not a time",
		"history a --all --limit 1":   "not both",
		"log --colour":                "unknown flag",
		"verify --head=":              "it is empty",
		"verify --config absent.yaml": "absent.yaml",
		"bench sprint":                "unknown workload",
		"bench --size 1":              "size must be from 64",
	} {
		c := piped(t, "", strings.Fields(line)...).exits(exitUsage)
		c.stderr.has(t, want, "--help")
		if got := c.stdout.String(); got != "" {
			t.Errorf("annal %s printed %q", line, got)
		}
	}
	wantStored(t, "a")
}

var clientCommands = []string{"pub a x", "sub a", "history a", "channels", "log", "bench"}

func TestAdviceWhenTheServerIsWrong(t *testing.T) {
	mock := func(handler http.HandlerFunc) string {
		s := httptest.NewServer(handler)
		t.Cleanup(s.Close)
		return s.URL
	}
	silent := mock(func(_ http.ResponseWriter, r *http.Request) { <-r.Context().Done() })
	other := mock(http.NotFound)
	locked := mock(func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusUnauthorized) })
	stopped := startServer(t)
	stopped.Stop()
	for flags, want := range map[string]string{
		"--server " + stopped.Addr:          "start one with 'annal serve'",
		"--timeout 20ms --server " + silent: "--timeout is 20ms",
		"--server " + other:                 "is an Annal server",
		"--server " + locked:                "--token",
	} {
		for _, line := range clientCommands {
			piped(t, "", strings.Fields(line+" "+flags)...).exits(exitFailure).stderr.has(t, want)
		}
	}
}

func TestTokenIsSentButNeverShown(t *testing.T) {
	var seen stream
	s := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		fmt.Fprint(&seen, r.Header.Get("Authorization")+";")
		w.WriteHeader(http.StatusUnauthorized)
	}))
	defer s.Close()
	t.Setenv("ANNAL_SERVER", s.URL)
	t.Setenv("ANNAL_TOKEN", "secret-1\r\n")
	for _, c := range []*command{
		piped(t, "", "pub", "a", "x").exits(exitFailure),
		piped(t, "", "log", "--token", "secret-2").exits(exitFailure),
		annal(t, "pub", "--help"),
	} {
		if shown := c.stdout.String() + c.stderr.String(); strings.Contains(shown, "secret") {
			t.Errorf("annal %q showed the token:\n%s", c.args, shown)
		}
	}
	seen.has(t, "Bearer secret-1;Bearer secret-2;")
}

func TestOtherPeoplesTextStaysText(t *testing.T) {
	startServer(t)
	annal(t, "pub", "a", "one\ntwo \x1b[2J \u202e 日本")
	for _, line := range []string{"history a", "sub a --since 0 --count 1", "log --kind publish"} {
		annal(t, strings.Fields(line)...).stdout.has(t, `one\ntwo \x1b[2J \u202e 日本`+"\n")
	}
	if got, want := string(escapeJSON([]byte("\"é\u009b\u202e\""))), `"é\u009b\u202e"`; got != want {
		t.Errorf("JSON for a terminal is %s, want %s", got, want)
	}
}

func TestJSONIsPrintedAsStored(t *testing.T) {
	startServer(t)
	piped(t, "{\n \"z\": 18446744073709551615,\n \"a\": [1.10, \"<é> \\u00e9\"]\n}\n", "pub", "a", "--kind", "json", "--whole").exits(exitOK)
	for _, line := range []string{"history a", "sub a --since 0 --count 1", "log --kind publish"} {
		c := annal(t, strings.Fields(line+" --json")...)
		c.stdout.has(t, `{"z":18446744073709551615,"a":[1.10,"<é> \u00e9"]}`)
		if rows := c.rows(); len(rows) != 1 {
			t.Errorf("annal %s printed %d lines", line, len(rows))
		}
	}
}

func TestFailedOutputIsAFailure(t *testing.T) {
	startServer(t)
	fill(t, "a", 1)
	reader, broken := io.Pipe()
	reader.Close()
	for _, line := range []string{"pub b x", "sub a --since 0 --durable d", "history a", "channels", "log", "version"} {
		var stderr stream
		if code := run(t.Context(), strings.Fields(line), nil, broken, &stderr); code != exitFailure {
			t.Errorf("annal %s: exit code %d", line, code)
		}
		stderr.has(t, "closed pipe")
	}
	// What was never written must not have moved the cursor.
	annal(t, "sub", "a", "--durable", "d", "--count", "1", "--json").printed("1")
}

func TestVersionAndCompletion(t *testing.T) {
	version = "v9.8.7"
	defer func() { version = "" }()
	annal(t, "version").stdout.has(t, "annal v9.8.7 go")
	annal(t, "version", "--json").stdout.has(t, `"version":"v9.8.7"`)
	annal(t, "--version").stdout.has(t, "v9.8.7")
	annal(t, "completion", "bash").stdout.has(t, "__start_annal")
	annal(t, "help", "pub").stdout.has(t, "annal pub CHANNEL [TEXT]")
}

func TestFlagHelpHasNoMarkdownLinks(t *testing.T) {
	help := &annal(t, "serve", "--help").stdout
	help.has(t, "or tls://host:4222\n")
	if strings.Contains(help.String(), "](") {
		t.Errorf("the help has a link:\n%s", help.String())
	}
}
