package cli

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/annal-project/annal/config"
	"github.com/annal-project/annal/internal/testserver"
)

const (
	// asProgram makes the test binary act as annal, for tests that need a process.
	asProgram = "CLI_TEST_AS_PROGRAM"
	patience  = time.Minute
)

func TestMain(m *testing.M) {
	if os.Getenv(asProgram) != "" {
		os.Exit(Main())
	}
	for _, variable := range os.Environ() {
		if name, _, _ := strings.Cut(variable, "="); strings.HasPrefix(name, "ANNAL_") {
			os.Unsetenv(name)
		}
	}
	os.Setenv("ANNAL_SERVER", "unset://") // so that no test can reach a developer's own server
	os.Setenv("ANNAL_RCP_LISTEN", "off")
	os.Setenv("ANNAL_MDP_LISTEN", "off")
	os.Exit(m.Run())
}

// startServer starts a real server and points the commands at it.
func startServer(t *testing.T, tweaks ...func(*config.Config)) *testserver.Server {
	s := testserver.Start(t, tweaks...)
	t.Setenv("ANNAL_SERVER", s.Addr)
	return s
}

// stream collects output that a test can wait for.
type stream struct {
	mu   sync.Mutex
	text strings.Builder
}

func (s *stream) Write(p []byte) (int, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.text.Write(p)
}

func (s *stream) String() string {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.text.String()
}

func (s *stream) await(t *testing.T, part string) {
	t.Helper()
	for deadline := time.Now().Add(patience); !strings.Contains(s.String(), part); time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("%q never appeared in:\n%s", part, s)
		}
	}
}

func (s *stream) has(t *testing.T, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(s.String(), part) {
			t.Errorf("%q is missing from:\n%.2000s", part, s)
		}
	}
}

// command is a run of annal inside the test's process.
type command struct {
	t              *testing.T
	args           []string
	stdout, stderr stream
	interrupt      func()
	code           chan int
}

func start(t *testing.T, stdin io.Reader, args ...string) *command {
	ctx, cancel := context.WithCancelCause(t.Context())
	c := &command{t: t, args: args, interrupt: func() { cancel(errInterrupted) }, code: make(chan int, 1)}
	go func() {
		c.code <- run(ctx, args, stdin, &c.stdout, &c.stderr)
		if pipe, ok := stdin.(*io.PipeReader); ok {
			pipe.Close() // or a test that is still writing would hang instead of failing
		}
	}()
	return c
}

func (c *command) exits(want int) *command {
	c.t.Helper()
	select {
	case code := <-c.code:
		if code != want {
			c.t.Fatalf("annal %q: exit code %d, want %d\n%s", c.args, code, want, &c.stderr)
		}
	case <-time.After(patience):
		c.t.Fatalf("annal %q did not end\n%s", c.args, &c.stderr)
	}
	return c
}

// annal runs a command that must succeed.
func annal(t *testing.T, args ...string) *command {
	t.Helper()
	return piped(t, "", args...).exits(exitOK)
}

func piped(t *testing.T, stdin string, args ...string) *command {
	return start(t, strings.NewReader(stdin), args...)
}

// row has the fields that tests read from any JSON line.
type row struct {
	ID, Name, Head, Workload string
	Seq, Line, Counted       int
	Duplicate                bool
	Payload                  struct{ Data any }
}

func (c *command) rows() []row {
	c.t.Helper()
	var rows []row
	for line := range strings.Lines(c.stdout.String()) {
		var r row
		if err := json.Unmarshal([]byte(line), &r); err != nil {
			c.t.Fatalf("annal %q printed %q: %v", c.args, line, err)
		}
		rows = append(rows, r)
	}
	return rows
}

// printed checks the payloads in a command's JSON lines.
func (c *command) printed(want ...string) *command {
	c.t.Helper()
	var got []string
	for _, r := range c.rows() {
		got = append(got, fmt.Sprint(r.Payload.Data))
	}
	if !slices.Equal(got, want) {
		c.t.Errorf("annal %q printed %d messages, want %d\n got %.300s\nwant %.300s",
			c.args, len(got), len(want), fmt.Sprintf("%q", got), fmt.Sprintf("%q", want))
	}
	return c
}

func wantStored(t *testing.T, channel string, want ...string) {
	t.Helper()
	annal(t, "history", channel, "--all", "--json").printed(want...)
}

func numbers(first, last int) []string {
	var all []string
	for n := first; n <= last; n++ {
		all = append(all, fmt.Sprint(n))
	}
	return all
}

// fill publishes the numbers from 1 to n, and returns their receipts.
func fill(t *testing.T, channel string, n int) []row {
	t.Helper()
	return piped(t, strings.Join(numbers(1, n), "\n"), "pub", channel, "--json").exits(exitOK).rows()
}
