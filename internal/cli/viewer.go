package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/annal-project/annal/client"
	"github.com/annal-project/annal/internal/human"
	"github.com/annal-project/annal/protocol/mtw"
)

// queuedPatience is how long a run may wait for a worker before the user is told.
const queuedPatience = 1500 * time.Millisecond

// viewer shows a run as it happens: the answer on standard output, and all else on standard error.
type viewer struct {
	cmd     *cobra.Command
	remote  *remote
	out     *output
	cancels bool // a signal cancels the run

	run     *client.Run
	agent   string
	queued  <-chan time.Time // nil unless the run waits for a worker
	heldCR  bool             // the text so far ends in a CR, which is dropped if an LF follows
	midLine bool             // standard output does not end in a line break
	broken  bool             // a notice has ended that line on the screen

	prompter  *prompter // nil if there is nobody to ask
	answers   <-chan string
	prompting bool              // the last line on the screen is a prompt
	pending   []client.ToolCall // the first is the one being asked about
}

func addViewer(cmd *cobra.Command) *viewer {
	return &viewer{cmd: cmd, remote: addRemote(cmd), out: addOutput(cmd)}
}

type nextEvent struct {
	client.RunEvent
	err error
}

// readEvents ends with an error, or when ctx does.
func readEvents(ctx context.Context, run *client.Run) <-chan nextEvent {
	events := make(chan nextEvent, 64)
	go func() {
		for next := (nextEvent{}); next.err == nil; {
			next.RunEvent, next.err = run.Next(ctx)
			select {
			case events <- next:
			case <-ctx.Done():
				return
			}
		}
	}()
	return events
}

// follow returns nil only if the run completed.
func (v *viewer) follow(run *client.Run) (err error) {
	v.run, v.prompter = run, newPrompter(v.cmd)
	// Reading outlasts a signal, since the run's own end says whether the cancel came first.
	ctx, stop := context.WithCancel(context.WithoutCancel(v.cmd.Context()))
	defer stop()
	defer func() { err = cmp.Or(err, v.endLine()) }()
	events, signal := readEvents(ctx, run), v.cmd.Context().Done()
	var giveUp <-chan time.Time
	for {
		v.prompt()
		select {
		case next := <-events:
			if next.err != nil {
				return v.left(next.err)
			}
			if err := v.show(next.RunEvent, len(events) == 0); err != nil {
				return v.left(err)
			}
			if next.Type == client.RunEnd {
				return cmp.Or(v.endLine(), outcome(next.RunEvent))
			}
		case <-v.queued:
			v.notef("no worker has taken the run yet; it waits until one for %q is free", v.agent)
		case line, open := <-v.answers:
			v.answer(ctx, line, open)
		case <-signal:
			v.dropCalls()
			if !v.cancels {
				return v.left(errInterrupted)
			}
			signal, giveUp = nil, time.After(v.remote.timeout)
			request, cancel := v.remote.request(ctx)
			err := run.Cancel(request)
			if cancel(); err != nil {
				return v.left(fmt.Errorf("cancel the run: %w", err))
			}
		case <-giveUp:
			return v.left(context.DeadlineExceeded)
		}
	}
}

func (v *viewer) left(cause error) error {
	return fmt.Errorf("%w\nthe run may be going on; follow it with: annal runs watch %s", cause, v.run.ID)
}

func outcome(end client.RunEvent) error {
	failure, _ := errors.AsType[*client.Error](end.Err)
	switch {
	case end.State == "completed":
		return nil
	case failure == nil || end.State == "cancelled":
		return fmt.Errorf("the run ended as %s", end.State)
	}
	// Not wrapped: a worker's 401 is no reason to advise the user on tokens.
	return fmt.Errorf("the run ended as %s: %s", end.State, human.Printable(failure.Message))
}

func (v *viewer) show(e client.RunEvent, idle bool) error {
	if e.Type == client.RunTask {
		v.agent = cmp.Or(metadataText(e.Message, "agent"), "its channel")
	}
	if v.queued = nil; e.State == "queued" {
		v.queued = time.After(queuedPatience)
	}
	if e.Restart || e.Type == client.RunEnd {
		v.dropCalls()
	}
	if e.Restart {
		if err := v.endLine(); err != nil {
			return err
		}
		v.notef("the run was restarted: the text so far is abandoned")
	}
	switch result := e.Message.Payload; {
	case v.out.json:
		if err := v.out.raw(e.Message.Raw); err != nil {
			return err
		}
	case e.State == "completed" && (result.Kind == mtw.KindJSON || result.Kind == mtw.KindBinary):
		if v.midLine {
			v.write("\n")
		}
		v.write(formatPayload(result))
	default:
		v.write(e.Text)
	}
	switch e.Type {
	case client.RunToolCall, client.RunPastToolCall:
		v.showCall(e)
	case client.RunToolResult:
		v.pending = slices.DeleteFunc(v.pending, func(call client.ToolCall) bool { return call.ID == e.ToolResult.ID })
		v.notef("%s", describeMessage(e.Message))
	case client.RunEnd:
		if e.Message.Erased() {
			v.notef("the run's content was erased")
		}
	}
	if idle {
		return v.out.flush()
	}
	return nil
}

// write keeps line breaks and tabs, and escapes whatever else a terminal would act on.
func (v *viewer) write(text string) {
	if text == "" {
		return
	}
	if v.prompting && v.out.terminal {
		v.freshLine()
	}
	if v.heldCR {
		text = "\r" + text
	}
	text, v.heldCR = strings.CutSuffix(strings.ReplaceAll(text, "\r\n", "\n"), "\r")
	for text != "" {
		end := strings.IndexAny(text, "\n\t")
		if end < 0 {
			end = len(text)
		}
		next := min(end+1, len(text))
		fmt.Fprint(v.out, human.Printable(text[:end]), text[end:next])
		v.midLine, v.broken, text = text[next-1] != '\n', false, text[next:]
	}
}

func (v *viewer) endLine() error {
	if v.midLine && !v.broken {
		v.write("\n")
	}
	return v.out.flush()
}

// freshLine keeps what comes next on standard error from sharing a line of the screen with the answer or a prompt.
func (v *viewer) freshLine() {
	_ = v.out.flush() // a failure is remembered
	if v.prompting || v.midLine && !v.broken && v.out.terminal {
		fmt.Fprintln(v.cmd.ErrOrStderr())
		v.prompting, v.broken = false, v.out.terminal
	}
}

func (v *viewer) notef(format string, args ...any) {
	v.freshLine()
	notef(v.cmd, format, args...)
}
