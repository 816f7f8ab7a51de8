package cli

import (
	"bytes"
	"encoding/json"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"strings"
	"syscall"
	"testing"
)

// process is annal in a process of its own, so that it can be sent signals.
type process struct {
	*exec.Cmd
	stderr stream
}

func startProcess(t *testing.T, stdout io.Writer, args ...string) *process {
	if runtime.GOOS == "windows" {
		t.Skip("Windows cannot send these signals")
	}
	p := &process{Cmd: exec.CommandContext(t.Context(), os.Args[0], args...)}
	p.Env, p.Stdout, p.Stderr = append(os.Environ(), asProgram+"=1"), stdout, &p.stderr
	if err := p.Start(); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = p.Wait() })
	return p
}

func TestServeDrainsOnASignal(t *testing.T) {
	data := t.TempDir()
	t.Setenv("ANNAL_LISEN", "x")
	t.Setenv("ANNAL_LOG_FORMAT", "json")
	var want []string
	for _, signal := range []os.Signal{syscall.SIGTERM, os.Interrupt} {
		p := startProcess(t, nil, "serve", "--data", data, "--listen", "127.0.0.1:0")
		p.stderr.await(t, `"ready"`)
		t.Setenv("ANNAL_SERVER", regexp.MustCompile(`127\.0\.0\.1:\d+`).FindString(p.stderr.String()))
		annal(t, "pub", "a", signal.String())
		want = append(want, signal.String())
		wantStored(t, "a", want...)
		follower := start(t, nil, "sub", "a")
		follower.stderr.await(t, "subscribed")

		if err := p.Process.Signal(signal); err != nil {
			t.Fatal(err)
		}
		if err := p.Wait(); err != nil {
			t.Fatalf("%v\n%s", err, &p.stderr)
		}
		follower.stderr.await(t, "server_shutdown")
		follower.interrupt()
		follower.exits(exitOK)
		p.stderr.has(t, `"name":"ANNAL_LISEN"`)
		for line := range strings.Lines(p.stderr.String()) {
			if !json.Valid([]byte(line)) {
				t.Errorf("not JSON: %s", line)
			}
		}
	}
}

func TestSecondSignalEndsAtOnce(t *testing.T) {
	s := startServer(t)
	// This command would outlast the test: its output is a pipe that nobody empties.
	piped(t, strings.Repeat("x", 1<<20), "pub", "a").exits(exitOK)
	reader, writer, err := os.Pipe()
	if err != nil {
		t.Fatal(err)
	}
	defer reader.Close()
	defer writer.Close()
	p := startProcess(t, writer, "history", "a", "--server", s.Addr)
	if _, err := reader.Read(make([]byte, 1)); err != nil {
		t.Fatal(err)
	}
	for _, signal := range []os.Signal{os.Interrupt, syscall.SIGTERM} {
		if err := p.Process.Signal(signal); err != nil {
			t.Fatal(err)
		}
	}
	if err := p.Wait(); p.ProcessState.ExitCode() != exitFailure {
		t.Errorf("got %v, want exit code 1", err)
	}
}

func TestServeNamesWhatStopsIt(t *testing.T) {
	s := startServer(t)
	fresh := filepath.Join(t.TempDir(), "data")
	piped(t, "", "serve", "--data", fresh, "--listen", "127.0.0.1:0", "--log-level", "loud").exits(exitUsage).stderr.has(t, "--log-level", "loud")
	if _, err := os.Stat(fresh); err == nil {
		t.Error("a bad setting did not stop the data folder from being made")
	}
	piped(t, "", "serve", "--data", fresh, "--listen", s.Addr).exits(exitFailure).stderr.has(t, s.Addr)
	piped(t, "", "serve", "--data", s.Config.Data, "--listen", "127.0.0.1:0").exits(exitFailure).stderr.has(t, "in use")
}

func TestVerify(t *testing.T) {
	s := startServer(t)
	annal(t, "pub", "a", "the original text")
	fill(t, "a", 3)
	s.Stop()
	t.Setenv("ANNAL_DATA", s.Config.Data)
	head := annal(t, "verify", "--json").rows()[0].Head
	annal(t, "verify", "--head", head).stdout.has(t, "whole", "head      "+head+"\n")
	piped(t, "", "verify", "--head", "9"+head).exits(exitFailure).stderr.has(t, "shortened")
	piped(t, "", "verify", "--data", filepath.Join(t.TempDir(), "absent")).exits(exitFailure).stderr.has(t, "absent")

	files, _ := filepath.Glob(filepath.Join(s.Config.Data, "wal", "*"))
	var damaged string
	for _, file := range files {
		if content, _ := os.ReadFile(file); bytes.Contains(content, []byte("original")) {
			damaged = filepath.Base(file)
			if err := os.WriteFile(file, bytes.Replace(content, []byte("original"), []byte("tampered"), 1), 0o600); err != nil {
				t.Fatal(err)
			}
		}
	}
	piped(t, "", "verify").exits(exitFailure).stderr.has(t, damaged, "offset")
}
