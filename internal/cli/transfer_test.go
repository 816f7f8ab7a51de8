package cli

import (
	"encoding/csv"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/annal-project/annal/config"
	"github.com/annal-project/annal/internal/testserver"
)

func textLines(texts ...string) string {
	var lines strings.Builder
	for _, text := range texts {
		fmt.Fprintf(&lines, "{\"channel\":\"c\",\"text\":%q}\n", text)
	}
	return lines.String()
}

func importing(t *testing.T, lines string, args ...string) *command {
	return piped(t, lines, append([]string{"import", "-"}, args...)...)
}

func storedRows(t *testing.T, channel string) []row {
	t.Helper()
	return annal(t, "history", channel, "--all", "--json").rows()
}

func TestExportAndImportBetweenServers(t *testing.T) {
	startServer(t)
	ids := fill(t, "a", 2500)
	annal(t, "pub", "b.json", "--kind", "json", "--user", "ada", "{\"z\":9007199254740993,\n\"a\":1.0}")
	annal(t, "edit", "a", ids[0].ID, "one")
	annal(t, "delete", "a", ids[1].ID)
	if got := len(annal(t, "export", "b.*").rows()); got != 1 {
		t.Errorf("the pattern gave %d messages", got)
	}
	file := filepath.Join(t.TempDir(), "all.jsonl")
	annal(t, "export", "--changes", "-o", file).stderr.has(t, "exported 2503 messages")
	annal(t, "import", file).stdout.has(t, "imported 0 messages; 2500 already there")

	startServer(t)
	annal(t, "import", file).stdout.has(t, "imported 2500 messages; skipped 1 deleted message; skipped 2 change events")
	wantStored(t, "a", append([]string{"one"}, numbers(3, 2500)...)...)
	annal(t, "history", "b.json").stdout.has(t, `local (imported, by "ada", at 20`, `): {"z":9007199254740993,"a":1.0}`)
	annal(t, "import", file, "--json").stdout.has(t, `"imported":0,"already_there":2500,"deleted":1,"changes":2`)
	annal(t, "export").stderr.has(t, "exported 2500 messages")
}

func TestExportRange(t *testing.T) {
	startServer(t)
	fill(t, "c", 3)
	annal(t, "export", "c", "--since", "1h", "--until", "2200-01-01").printed("1", "2", "3")
	annal(t, "export", "c", "--until", "1h").printed()
	annal(t, "export", "c", "--since", "2200-01-01").printed()
	piped(t, "", "export", "--since", "1h", "--until", "2h").exits(exitUsage)
}

func TestFailedExportLeavesTheFileAlone(t *testing.T) {
	s := startServer(t)
	fill(t, "c", 1)
	file := filepath.Join(t.TempDir(), "c.jsonl")
	annal(t, "export", "-o", file)
	before, _ := os.ReadFile(file)
	piped(t, "", "export", "-o", file).exits(exitFailure).stderr.has(t, "--force")
	s.Stop()
	piped(t, "", "export", "-o", file, "--force").exits(exitFailure)
	after, _ := os.ReadFile(file)
	if files, _ := os.ReadDir(filepath.Dir(file)); len(files) != 1 || len(before) == 0 || string(after) != string(before) {
		t.Errorf("the folder has %v, and the file went from %q to %q", files, before, after)
	}
}

func TestExportCSV(t *testing.T) {
	startServer(t)
	annal(t, "pub", "--user", "@ada", "--", "-c", "=1+1,\"é\"\nnext\rlast")
	piped(t, "\xfb\xff", "pub", "d", "--kind", "binary").exits(exitOK)
	text, marked := strings.CutPrefix(annal(t, "export", "--format", "csv").stdout.String(), "\uFEFF")
	table, err := csv.NewReader(strings.NewReader(text)).ReadAll()
	if err != nil || !marked || len(table) != 3 || strings.Count(text, "\r\n") != 3 {
		t.Fatalf("%v in %q", err, text)
	}
	for i, want := range [][]string{
		{"channel", "seq", "sender", "type", "state", "kind", "content"},
		{"'-c", "1", "'@ada", "message", "", "text", "'=1+1,\"é\"\nnext\rlast"},
		{"d", "1", "local", "message", "", "binary", "'+/8="},
	} {
		if got := table[i][2:9]; !slices.Equal(got, want) {
			t.Errorf("row %d is %q, want %q", i, got, want)
		}
	}
}

func TestImportAddsOnlyWhatIsNew(t *testing.T) {
	startServer(t)
	importing(t, textLines("ok", "ok")+"\n{oops\n"+textLines("last")).exits(exitFailure).
		stderr.has(t, "line 4: not valid JSON", "imported 2 messages", "nothing after line 2 was imported")
	mended := textLines("ok", "ok", "mended", "last")
	importing(t, mended).exits(exitOK).stdout.has(t, "imported 2 messages; 2 already there")
	importing(t, textLines("first")+mended+"\uFEFF"+textLines("ok")).exits(exitOK)
	importing(t, textLines("ok"), "--source", "other").exits(exitOK)
	wantStored(t, "c", "ok", "ok", "mended", "last", "first", "ok", "ok")
	importing(t, textLines("ok"), "--channel", strings.Repeat("d", 255)).exits(exitOK).stdout.has(t, "imported 1 message")
}

func TestImportBringsNothingBack(t *testing.T) {
	s := startServer(t)
	lines := textLines("a", "b", "c")
	importing(t, lines).exits(exitOK)
	rows := storedRows(t, "c")
	annal(t, "delete", "c", rows[0].ID)
	annal(t, "delete", "c", rows[1].ID, "--erase")
	importing(t, lines).exits(exitOK).stdout.has(t, "imported 0 messages; 3 already there")
	annal(t, "erase", "--channel", "c", "--yes")
	s.Restart()
	importing(t, lines).exits(exitOK).stdout.has(t, "imported 0 messages; 3 already there")

	for _, loss := range [][]string{{"--channel", "annal.imports.c"}, {"--principal", "local"}} {
		annal(t, append([]string{"erase", "--yes"}, loss...)...)
		importing(t, lines).exits(exitFailure).stderr.has(t, "annal.imports.c", "--force", "nothing was imported")
		importing(t, lines, "--force").exits(exitOK).stdout.has(t, "imported 3 messages")
	}
}

func TestImportsAtOnceStoreEachLineOnce(t *testing.T) {
	startServer(t)
	r, w := io.Pipe()
	slow := start(t, r, "import", "-")
	follower := piped(t, "", "sub", "c", "--since", "0", "--count", "1")
	fmt.Fprint(w, textLines("1"))
	follower.exits(exitOK)
	importing(t, textLines("1", "2", "3")).exits(exitOK)
	fmt.Fprint(w, textLines("2", "3", "4"))
	w.Close()
	slow.exits(exitOK).stdout.has(t, "imported 2 messages; 2 already there")
	wantStored(t, "c", "1", "2", "3", "4")
}

func TestImportFindsTheLineThatTheServerRefuses(t *testing.T) {
	startServer(t, func(c *config.Config) { c.Limits.MaxMessageSize = 1024 })
	importing(t, textLines(slices.Concat(numbers(1, 300), []string{strings.Repeat("x", 2000), "after"})...)).exits(exitFailure).
		stderr.has(t, "line 301: ", "too_large", "nothing after line 300 was imported")
	wantStored(t, "c", numbers(1, 300)...)
}

func TestImportWithinRightsAndRateLimits(t *testing.T) {
	s := startServer(t, testserver.WithAuth, func(c *config.Config) { c.Limits.Principal.Rate, c.Limits.Principal.Burst = 2000, 10 })
	token := func(rights ...string) string {
		return s.Token(map[string]any{"sub": "ada", "publish": rights, "subscribe": rights})
	}
	importing(t, textLines("a"), "--token", token("c")).exits(exitFailure).stderr.has(t, "rights on c and annal.imports.c")
	importing(t, textLines(numbers(1, 500)...), "--token", token("c", "annal.imports.c")).exits(exitOK).stdout.has(t, "imported 500 messages")
}

func TestImportSurvivesARestartAndAnInterruption(t *testing.T) {
	s := startServer(t)
	all := numbers(1, 6000)
	r, w := io.Pipe()
	defer w.Close()
	first := start(t, r, "import", "-")
	fmt.Fprint(w, textLines(all[:3000]...))
	s.Restart()
	go fmt.Fprint(w, textLines(all[3000:]...))
	annal(t, "sub", "c", "--since", "0", "--count", "3001")
	first.interrupt()
	first.exits(exitFailure)
	first.stderr.has(t, "interrupted", fmt.Sprintf("nothing after line %d was imported", len(storedRows(t, "c"))))
	importing(t, textLines(all...)).exits(exitOK)
	wantStored(t, "c", all...)
}
