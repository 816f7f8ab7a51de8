package cli

import (
	"bytes"
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"testing"

	"github.com/annal-project/annal/broker"
	"github.com/annal-project/annal/config"
)

func contentOf(t *testing.T, path string) []byte {
	t.Helper()
	data, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return data
}

// editOldestSegment returns the name of the file that it changed.
func editOldestSegment(t *testing.T, dir string, edit func([]byte) []byte) string {
	t.Helper()
	paths, _ := filepath.Glob(filepath.Join(dir, "wal", "*.wal"))
	if err := os.WriteFile(paths[0], edit(contentOf(t, paths[0])), 0o600); err != nil {
		t.Fatal(err)
	}
	return filepath.Base(paths[0])
}

func TestBackupAndRestore(t *testing.T) {
	startServer(t)
	sent, dir := fill(t, "a", 5), t.TempDir()
	file, whole, early := filepath.Join(dir, "annal.tar"), filepath.Join(dir, "whole"), t.TempDir()
	head := annal(t, "backup", file, "--json").rows()[0].Head
	if info, err := os.Stat(file); err != nil || runtime.GOOS != "windows" && info.Mode().Perm() != 0o600 {
		t.Errorf("got %v and %v, want a private file", info, err)
	}
	saved := contentOf(t, file)
	piped(t, "", "backup", file).exits(exitFailure).stderr.has(t, "exists", "--force")
	if !bytes.Equal(contentOf(t, file), saved) {
		t.Error("the backup was overwritten")
	}
	annal(t, "backup", file, "--force").stdout.has(t, "complete", "head")
	streamed := annal(t, "backup", "-")
	streamed.stderr.has(t, "complete", "head")

	annal(t, "restore", file, "--data", whole).stdout.has(t, "Restored into "+whole)
	annal(t, "verify", "--data", whole, "--head", head)
	piped(t, "", "restore", file, "--data", whole).exits(exitFailure).stderr.has(t, "new or empty")
	piped(t, "", "restore", file, "--data", early, "--until", "soon").exits(exitUsage).stderr.has(t, "--until")
	piped(t, "", "restore", file, "--data", early, "--until", "2001-01-01").exits(exitFailure).stderr.has(t, "before the oldest record")
	piped(t, streamed.stdout.String(), "restore", "-", "--data", early, "--until", sent[2].ID).exits(exitOK).stdout.has(t, sent[2].ID, "left out")
	piped(t, "", "verify", "--data", early, "--head", head).exits(exitFailure).stderr.has(t, "shortened")

	startServer(t, func(c *config.Config) { c.Data = early })
	fill(t, "b", 20)
	wantStored(t, "a", "1", "2", "3")
	piped(t, "", "history", "a", "--after", sent[4].ID).exits(exitFailure).stderr.has(t, "not in this log")
	piped(t, "", "verify", "--data", early, "--head", head).exits(exitFailure).stderr.has(t, "rewritten")
}

func TestFailedBackupLeavesNoFile(t *testing.T) {
	s := startServer(t)
	fill(t, "a", 100)
	archive := annal(t, "backup", "-").stdout.String()
	for cause, serve := range map[string]http.HandlerFunc{
		"cut short":    func(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, archive[:len(archive)/2]) },
		"not a backup": func(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, "<html>") },
		"gave up waiting": func(w http.ResponseWriter, r *http.Request) {
			_, _ = io.WriteString(w, archive[:len(archive)/2])
			<-r.Context().Done()
		},
	} {
		proxy, dir := httptest.NewServer(serve), t.TempDir()
		timeout := map[bool]string{true: "50ms", false: "1m"}[cause == "gave up waiting"]
		piped(t, "", "backup", filepath.Join(dir, "f"), "--server", proxy.URL, "--timeout", timeout).exits(exitFailure).stderr.has(t, cause)
		proxy.Close()
		if left, _ := os.ReadDir(dir); len(left) > 0 {
			t.Errorf("%s: left %v", cause, left)
		}
	}
	editOldestSegment(t, s.Config.Data, func(data []byte) []byte { data[300] ^= 1; return data })
	piped(t, "", "backup", filepath.Join(t.TempDir(), "f")).exits(exitFailure).stderr.has(t, "damaged")
}

func TestBackupThatFailsOnTheServerDoesNotEndCleanly(t *testing.T) {
	s := startServer(t, func(c *config.Config) { c.Storage.SegmentSize = 64 << 10 })
	for range 2 { // a segment each
		annal(t, "pub", "a", strings.Repeat("x", 60_000))
	}
	editOldestSegment(t, s.Config.Data, func(data []byte) []byte { return data[:50_000] })
	response, err := http.Get(s.URL + "/v1/backup")
	if err != nil {
		t.Fatal(err)
	}
	defer response.Body.Close()
	if _, err := io.ReadAll(response.Body); !errors.Is(err, io.ErrUnexpectedEOF) || response.Header.Get("Content-Type") != "application/x-tar" {
		t.Errorf("got %v with the headers %v, want a download that is cut", err, response.Header)
	}
}

func TestRepair(t *testing.T) {
	s := startServer(t, func(c *config.Config) { c.Data = filepath.Join(c.Data, "data") })
	dir := s.Config.Data
	sent := piped(t, "first\nsecond\nthird\n", "pub", "a", "--json").exits(exitOK).rows()
	piped(t, "", "repair", "--data", dir).exits(exitFailure).stderr.has(t, "in use", "stop the server")
	s.Stop()
	annal(t, "repair", "--data", dir).stdout.has(t, "whole", "Nothing was changed")
	file := editOldestSegment(t, dir, func(data []byte) []byte { return bytes.Replace(data, []byte("second"), []byte("sekond"), 1) })

	annal(t, "repair", "--data", dir, "--dry-run").stdout.has(t, file, "offset", "after   "+sent[0].ID, "before  "+sent[2].ID, "a: seq 2", "Nothing was changed")
	piped(t, "", "verify", "--data", dir).exits(exitFailure)
	var report broker.Repaired
	err := json.Unmarshal([]byte(annal(t, "repair", "--data", dir, "--json").stdout.String()), &report)
	if err != nil || report.LostRecords != 1 || report.Unattributed || !strings.HasPrefix(filepath.Base(report.Original), "data.before-repair-") {
		t.Fatalf("got %+v and %v", report, err)
	}
	annal(t, "verify", "--data", dir, "--head", report.Head)
	piped(t, "", "verify", "--data", dir, "--head", report.OldHead).exits(exitFailure).stderr.has(t, "rewritten")
	piped(t, "", "verify", "--data", report.Original).exits(exitFailure).stderr.has(t, "damaged")
	s.Restart()
	wantStored(t, "a", "first", "third")
	annal(t, "log", "--kind", "recover").stdout.has(t, report.OldHead)
}
