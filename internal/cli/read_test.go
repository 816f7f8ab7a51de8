package cli

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/annal-project/annal/client"
)

func TestRangesLongerThanAPage(t *testing.T) {
	startServer(t)
	receipts := fill(t, "a", 2300)
	fill(t, "b", 3)
	id := func(seq int) string { return receipts[seq-1].ID }
	for _, c := range []struct {
		flags       string
		first, last int
		note        string
	}{
		{"", 2201, 2300, "--before " + id(2201)},
		{"--limit 2100", 201, 2300, "--before " + id(201)},
		{"--limit 9999", 1, 2300, ""},
		{"--all", 1, 2300, ""},
		{"--before " + id(1500) + " --limit 1200", 300, 1499, "--before " + id(300)},
		{"--before " + id(1500) + " --all", 1, 1499, ""},
		{"--after " + strings.ToLower(id(10)) + " --limit 1001", 11, 1011, "--after " + id(1011)},
		{"--after " + id(10) + " --before " + id(1500) + " --all", 11, 1499, ""},
		{"--since 0", 1, 100, "--after " + id(100)},
		{"--since 0001-01-01 --limit 2", 1, 2, ""},
		{"--since 1d --limit 2", 1, 2, ""},
		{"--since 2999-01-01", 1, 0, "found"},
	} {
		want := numbers(c.first, c.last)
		annal(t, strings.Fields("history a --json "+c.flags)...).printed(want...).stderr.has(t, c.note)
		annal(t, strings.Fields("log --channel a --kind publish --json "+c.flags)...).printed(want...)
	}
}

func TestLogFilters(t *testing.T) {
	startServer(t)
	annal(t, "pub", "chat.a", "one", "--user", "ada")
	annal(t, "pub", "chat.b", "two", "--user", "bob")
	annal(t, "pub", "other", "three", "--user", "ada")
	annal(t, "log", "--json", "--kind", "publish", "--principal", "ada").printed("one", "three")
	annal(t, "log", "--json", "--kind", "publish", "--channel", "chat.*").printed("one", "two")
	annal(t, "log", "--json", "--kind", "publish", "--door", "http").printed()
	annal(t, "log").stdout.has(t, " connect ", "bob chat.b #1 two\n")
}

func TestChannels(t *testing.T) {
	s := startServer(t)
	annal(t, "channels").stderr.has(t, "no channels")
	c, err := client.Dial(t.Context(), s.Addr, client.Options{})
	if err != nil {
		t.Fatal(err)
	}
	defer c.Close()
	var want, got []string
	for i := range maxPage + 5 {
		want = append(want, fmt.Sprintf("many.%04d", i))
		if _, err := c.PublishAsync(t.Context(), want[i], client.Text("x")); err != nil {
			t.Fatal(err)
		}
	}
	if err := c.Flush(t.Context()); err != nil {
		t.Fatal(err)
	}
	fill(t, "other", 3)
	for _, r := range annal(t, "channels", "many.*", "--json").rows() {
		got = append(got, r.Name)
	}
	if !slices.Equal(got, want) {
		t.Errorf("got %d channels, want %d in order", len(got), len(want))
	}
	lines := strings.Split(strings.TrimSpace(annal(t, "channels").stdout.String()), "\n")
	if last := strings.Fields(lines[len(lines)-1]); len(lines) != len(want)+2 || last[0] != "3" || last[len(last)-1] != "other" {
		t.Errorf("got %d lines, ending with %q", len(lines), last)
	}
}

func TestSubStartingPoints(t *testing.T) {
	startServer(t)
	receipts := fill(t, "chat.a", 5)
	annal(t, "sub", "chat.a", "--json", "--count", "2", "--since", "0").printed("1", "2")
	annal(t, "sub", "chat.a", "--json", "--count", "2", "--history", "2").printed("4", "5")
	annal(t, "sub", "chat.a", "--json", "--count", "2", "--after", receipts[1].ID).printed("3", "4")
	annal(t, "sub", "chat.*", "--count", "1", "--since", "1h").stdout.has(t, "chat.a #1 local: 1\n")

	reset := annal(t, "sub", "chat.a", "--json", "--count", "1", "--after", "7ZZZZZZZZZZZZZZZZZZZZZZZZZ")
	reset.printed("1").stderr.has(t, "reset")
}

func TestSubFollowsAcrossARestart(t *testing.T) {
	s := startServer(t)
	annal(t, "pub", "a", "old")
	c := start(t, nil, "sub", "a", "--json")
	c.stderr.await(t, "subscribed to a")
	annal(t, "pub", "a", "before")
	c.stdout.await(t, "before")
	s.Restart()
	annal(t, "pub", "a", "after")
	c.stdout.await(t, "after")
	c.interrupt()
	c.exits(exitOK).printed("before", "after").stderr.has(t, "connection lost", "reconnected")
}

func TestSubDurableGoesOnAfterWhatItPrinted(t *testing.T) {
	s := startServer(t)
	fill(t, "a", 1500)
	args := []string{"sub", "a", "--json", "--durable", "d", "--since", "0"}
	annal(t, append(args, "--count", "2")...).printed("1", "2")
	s.Restart()
	c := start(t, nil, args...)
	c.stdout.await(t, `"data":"1500"`)
	c.interrupt()
	c.exits(exitOK).printed(numbers(3, 1500)...)
	annal(t, "pub", "a", "new")
	annal(t, append(args, "--count", "1")...).printed("new")
}

func TestSubPresenceAndUnmetCount(t *testing.T) {
	startServer(t)
	watcher := start(t, nil, "sub", "a", "--presence", "--json")
	watcher.stderr.await(t, "subscribed")
	visitor := start(t, nil, "sub", "a", "--user", "ada", "--count", "1")
	visitor.stderr.await(t, "subscribed")
	watcher.stderr.await(t, "ada joined")
	visitor.interrupt()
	visitor.exits(exitFailure).stderr.has(t, "interrupted after 0 of 1 message")
	watcher.stderr.await(t, "ada left")
	watcher.interrupt()
	watcher.exits(exitOK).printed()
}

func TestBench(t *testing.T) {
	startServer(t)
	c := annal(t, "bench", "--messages", "50", "--connections", "3", "--json")
	c.stderr.has(t, "leaves 250 messages")
	var got []string
	for _, r := range c.rows() {
		got = append(got, fmt.Sprint(r.Workload, " ", r.Counted))
	}
	if want := []string{"single 50", "chat 50", "pipelined 50", "fanout 150", "replay 150"}; !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
	annal(t, "bench", "single", "single", "--messages", "5").stdout.has(t, "P99", " ms\nsingle")
}
