// Package e2e tests the built program as separate processes.
package e2e

import (
	"bytes"
	"context"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/annal-project/annal/internal/wstest"
)

var program string

func TestMain(m *testing.M) {
	if settings := os.Getenv(asNATS); settings != "" {
		runNATS(settings)
	}
	// The cluster's tests mostly wait for elections and timeouts, so more of them than there are cores can run.
	if err := flag.Set("test.parallel", "6"); err != nil {
		panic(err)
	}
	dir, err := os.MkdirTemp("", "annal-e2e-")
	if err != nil {
		panic(err)
	}
	defer os.RemoveAll(dir)
	program = filepath.Join(dir, "annal.exe") // Windows needs the suffix, and others ignore it
	if output, err := exec.Command("go", "build", "-buildvcs=false", "-o", program, "../cmd/annal").CombinedOutput(); err != nil {
		panic(fmt.Sprintf("build: %v\n%s", err, output))
	}
	sharedDir = filepath.Join(dir, "nats")
	defer stopSharedNATS()
	m.Run()
}

// command runs the program without the developer's own settings.
func command(ctx context.Context, env []string, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(ctx, program, args...)
	cmd.Env = append(slices.DeleteFunc(os.Environ(), func(v string) bool { return strings.HasPrefix(v, "ANNAL_") }), "ANNAL_RCP_LISTEN=off", "ANNAL_MDP_LISTEN=off")
	cmd.Env = append(cmd.Env, env...)
	return cmd
}

// run runs the program to its end, and returns its exit code and all that it printed.
func run(t *testing.T, args ...string) (code int, output string) {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), wstest.Patience)
	defer cancel()
	cmd := command(ctx, nil, args...)
	printed, err := cmd.CombinedOutput()
	if cmd.ProcessState == nil || ctx.Err() != nil {
		t.Fatalf("annal %v did not end by itself: %v\n%s", args, err, printed)
	}
	return cmd.ProcessState.ExitCode(), string(printed)
}

func verify(t *testing.T, data string, flags ...string) {
	t.Helper()
	if code, output := run(t, append([]string{"verify", "--data", data}, flags...)...); code != 0 {
		t.Errorf("verify exited with %d: %s", code, output)
	}
}

// server is "annal serve" on one folder and one port, over any number of lives.
type server struct {
	data, addr string

	t      *testing.T
	env    []string
	cmd    *exec.Cmd
	stderr *output
	exited chan struct{}
}

// serve starts a server on a fresh folder. Each setting is NAME=value.
func serve(t *testing.T, settings ...string) *server {
	t.Helper()
	s := &server{data: t.TempDir(), addr: "127.0.0.1:0", t: t, env: settings}
	s.start()
	s.addr = readyLine.FindStringSubmatch(s.stderr.String())[1]
	return s
}

var readyLine = regexp.MustCompile(`msg=ready .*http://(\S+) `)

func (s *server) start() {
	s.t.Helper()
	s.launch(s.addr)
	s.awaitReady()
}

func (s *server) launch(listen string) {
	t := s.t
	t.Helper()
	cmd, stderr, exited := command(t.Context(), s.env, "serve", "--data", s.data, "--listen", listen), new(output), make(chan struct{})
	s.cmd, s.stderr, s.exited, cmd.Stderr = cmd, stderr, exited, stderr
	if err := cmd.Start(); err != nil {
		t.Fatal(err)
	}
	go func() {
		defer close(exited)
		_ = cmd.Wait() // stop reads the exit code
	}()
	t.Cleanup(func() {
		if <-exited; t.Failed() { // the test's context has killed it
			t.Logf("process %d said:\n%s", cmd.Process.Pid, stderr)
		}
	})
}

func (s *server) awaitReady() {
	s.t.Helper()
	wstest.Eventually(s.t, "the server is ready", func() bool {
		if s.hasExited() {
			s.t.Fatal("the server exited while starting")
		}
		return readyLine.MatchString(s.stderr.String())
	})
}

func (s *server) hasExited() bool { return isClosed(s.exited) }

func isClosed(c <-chan struct{}) bool {
	select {
	case <-c:
		return true
	default:
		return false
	}
}

// signal sends a signal without waiting for its effect.
func (s *server) signal(signal os.Signal) {
	s.t.Helper()
	if err := s.cmd.Process.Signal(signal); err != nil {
		s.t.Fatalf("send %v: %v", signal, err)
	}
}

// wait returns the exit code.
func (s *server) wait() int {
	s.t.Helper()
	wstest.Eventually(s.t, "the server has exited", s.hasExited)
	return s.cmd.ProcessState.ExitCode()
}

func (s *server) kill() {
	s.t.Helper()
	s.signal(os.Kill)
	s.wait()
}

func (s *server) messagesURL(channel string) string {
	return "http://" + s.addr + "/v1/channels/" + channel + "/messages"
}

// output may be read while a process writes it.
type output struct {
	mu   sync.Mutex
	text bytes.Buffer
}

func (o *output) Write(p []byte) (int, error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.text.Write(p)
}

func (o *output) String() string {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.text.String()
}
