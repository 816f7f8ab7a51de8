package cli

import (
	"context"
	"fmt"
	"io"
	"os"
	"strings"
	"syscall"
	"testing"
	"unsafe"
)

// atTerminal runs a command on a pseudo-terminal, whose screen is the command's stderr.
func atTerminal(t *testing.T, args ...string) (c *command, keyboard io.Writer) {
	master, err := os.OpenFile("/dev/ptmx", os.O_RDWR|syscall.O_NOCTTY, 0)
	if err != nil {
		t.Skipf("no pseudo-terminals: %v", err)
	}
	var unlocked, number uint32
	for request, value := range map[uintptr]*uint32{syscall.TIOCSPTLCK: &unlocked, syscall.TIOCGPTN: &number} {
		if _, _, errno := syscall.Syscall(syscall.SYS_IOCTL, master.Fd(), request, uintptr(unsafe.Pointer(value))); errno != 0 {
			t.Fatal(errno)
		}
	}
	tty, err := os.OpenFile(fmt.Sprintf("/dev/pts/%d", number), os.O_RDWR|syscall.O_NOCTTY, 0)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		fmt.Fprint(master, "\x04") // ends the read that a prompt leaves waiting
		tty.Close()
		master.Close()
	})
	ctx, cancel := context.WithCancelCause(t.Context())
	c = &command{t: t, args: args, interrupt: func() { cancel(errInterrupted) }, code: make(chan int, 1)}
	go func() { _, _ = io.Copy(&c.stderr, master) }()
	go func() { c.code <- run(ctx, args, tty, tty, tty) }()
	return c, master
}

func TestToolCallsAreAnsweredAtAPrompt(t *testing.T) {
	a := startAgent(t, startServer(t))
	ask, keyboard := atTerminal(t, "ask", "calc", "sum")
	a.take("sum")
	a.say("thinking")
	for _, c := range []struct{ id, typed, want string }{
		{"c1", "5\n", `"content":"5"`}, {"c2", "!denied\n", `"isError":true`},
		{"c3", "", "elsewhere"}, {"c4", "\n", "elsewhere"}, {"c5", "6\n", `"content":"6"`},
	} {
		a.call(c.id)
		ask.stderr.await(t, "\nResult of add ["+c.id+"]")
		if fmt.Fprint(keyboard, c.typed); c.typed == "\n" {
			ask.stderr.await(t, c.id+" TEXT")
		}
		if c.want == "elsewhere" {
			annal(t, "runs", "answer", a.run, c.id, c.want)
		}
		if got := string(a.await("agent_tool_result").Raw); !strings.Contains(got, c.want) || !strings.Contains(got, `"`+c.id+`"`) {
			t.Errorf("for %s the worker got %s", c.id, got)
		}
	}
	a.call("c6")
	ask.stderr.await(t, "Result of add [c6]")
	ask.interrupt()
	ask.exits(exitFailure).stderr.await(t, "\nannal: the run ended as cancelled")
	ask.stderr.has(t, "thinking\r\nannal: worker called add [c1]")
}

func TestEraseAsksAtATerminal(t *testing.T) {
	startServer(t)
	fill(t, "c", 1)
	erase := func(typed string) *command {
		c, keyboard := atTerminal(t, "erase", "--channel", "c")
		c.stderr.await(t, "Go on? [y/N] ")
		fmt.Fprint(keyboard, typed)
		return c
	}
	erase("\n").exits(exitFailure)
	erase("\x04").exits(exitFailure)
	wantStored(t, "c", "1")
	erase("Yes\n").exits(exitOK)
	wantStored(t, "c")
}
