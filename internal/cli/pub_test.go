package cli

import (
	"encoding/base64"
	"fmt"
	"io"
	"strings"
	"testing"

	"github.com/annal-project/annal/config"
	"github.com/annal-project/annal/protocol/mtw"
)

func TestPubArgument(t *testing.T) {
	startServer(t)
	t.Setenv("ANNAL_USER", "ada")
	first := annal(t, "pub", "a", "hello", "--key", "k", "--json").rows()[0]
	annal(t, "pub", "a", "hello", "--key", "k").stdout.has(t, first.ID+" #1 (already stored)\n")
	piped(t, "", "pub", "a", "other", "--key", "k").exits(exitFailure).stderr.has(t, "key_reused")
	piped(t, "", "pub", "a", "{", "--kind", "json").exits(exitFailure).stderr.has(t, "JSON")
	piped(t, "", "pub", "_a", "x").exits(exitFailure).stderr.has(t, "forbidden")
	annal(t, "pub", "a", "--user", "bob", "--", "-5")
	annal(t, "pub", "a", "")
	wantStored(t, "a", "hello", "-5", "")
	annal(t, "history", "a").stdout.has(t, first.ID+" #1 ada: hello\n", "#2 bob: -5\n")
}

func TestPubLinesAsPeopleSaveThem(t *testing.T) {
	startServer(t)
	for channel, text := range map[string]string{
		"plain":    "é\n b \n",
		"windows":  "\ufeffé\r\n\r\n \r\n b ",
		"utf16le":  "\xff\xfe\xe9\x00\r\x00\n\x00 \x00b\x00 \x00",
		"unmarked": "\x00\xe9\x00\n\x00 \x00b\x00 \x00\n",
	} {
		piped(t, text, "pub", channel, "-").exits(exitOK).stdout.has(t, "published 2 messages to "+channel)
		wantStored(t, channel, "é", " b ")
	}
	long := strings.Repeat("x", 1<<20)
	piped(t, long+"\nend", "pub", "long").exits(exitOK)
	wantStored(t, "long", long, "end")
}

func TestPubBinaryIsUntouched(t *testing.T) {
	startServer(t)
	const data = "\xff\xfea\x00\r\n\n\x80"
	piped(t, data, "pub", "a", "--kind", "binary").exits(exitOK)
	wantStored(t, "a", base64.StdEncoding.EncodeToString([]byte(data)))
	annal(t, "history", "a").stdout.has(t, "(binary, 8 bytes)")
	piped(t, strings.Repeat("x", mtw.MaxFrameBody+1), "pub", "a", "--kind", "binary").exits(exitFailure).stderr.has(t, "too large")
}

func TestPubStopsAtABadLine(t *testing.T) {
	startServer(t)
	for _, c := range []struct{ channel, kind, text, want string }{
		{"json", "json", "1\n\n{\n4\n", "--whole"},
		{"latin1", "text", "1\n\ncaf\xe9\n4\n", "UTF-8"},
		{"utf16", "text", "\xff\xfe1\x00\n\x00\n\x00a\x00\x00\xdc\n\x00", "UTF-16"},
		{"long", "text", "1\n\n" + strings.Repeat("x", mtw.MaxFrameBody+1) + "\n4\n", "too large"},
	} {
		piped(t, c.text, "pub", c.channel, "--kind", c.kind).exits(exitFailure).
			stderr.has(t, "line 3: ", c.want, "1 stored, 0 refused, 0 unanswered; nothing after line 1 was sent")
		wantStored(t, c.channel, "1")
	}
}

func TestPubAccountsForEveryLineWhenOneIsRefused(t *testing.T) {
	startServer(t, func(c *config.Config) { c.Limits.MaxMessageSize = 1024 })
	lines := numbers(1, 500)
	lines[1] = strings.Repeat("x", 2000)
	c := piped(t, strings.Join(lines, "\n"), "pub", "a", "--json").exits(exitFailure)
	c.stderr.has(t, "line 2: ", "too_large", "1 refused, 0 unanswered")
	var acknowledged []string
	for _, receipt := range c.rows() {
		acknowledged = append(acknowledged, lines[receipt.Line-1])
	}
	wantStored(t, "a", acknowledged...)
}

func TestPubRerunWithKeyStoresNothingTwice(t *testing.T) {
	startServer(t)
	piped(t, "x\nx\n", "pub", "a", "--key", "k").exits(exitOK)
	piped(t, "x\nx\ny\n", "pub", "a", "--key", "k").exits(exitOK).stdout.has(t, "published 1 message to a; 2 already stored")
	wantStored(t, "a", "x", "x", "y")
}

// typing starts a pub whose input stays open, and waits for its first receipt.
func typing(t *testing.T, flags ...string) (*command, io.WriteCloser) {
	stdin, keyboard := io.Pipe()
	t.Cleanup(func() { keyboard.Close() })
	c := start(t, stdin, append([]string{"pub", "a", "--json"}, flags...)...)
	fmt.Fprint(keyboard, "1\n")
	c.stdout.await(t, `"line":1`)
	return c, keyboard
}

func TestPubSurvivesARestart(t *testing.T) {
	s := startServer(t)
	c, keyboard := typing(t)
	s.Stop()
	fmt.Fprint(keyboard, "2\n3\n")
	keyboard.Close()
	s.Restart()
	c.exits(exitOK).stderr.has(t, "connection lost", "reconnected")
	wantStored(t, "a", "1", "2", "3")
}

func TestPubGivesUpOnALostServer(t *testing.T) {
	s := startServer(t)
	c, keyboard := typing(t, "--timeout", "2s")
	s.Stop()
	fmt.Fprint(keyboard, "2\n3\n")
	c.exits(exitFailure).stderr.has(t, "line 2: not acknowledged", "1 stored, 0 refused, 2 unanswered")
}

func TestPubInterrupted(t *testing.T) {
	startServer(t)
	c, _ := typing(t)
	c.interrupt()
	c.exits(exitFailure).stderr.has(t, "interrupted", "1 stored")
}
