package client

import (
	"context"
	"io"

	"github.com/annal-project/annal/protocol/mtw"
)

// Run follows one run. Next and Wait are for one goroutine at a time; the other methods may be called from any.
type Run struct {
	ID string

	sub   *Subscription
	ahead queue[RunEvent] // read, to see what became of a tool call, and not yet returned
	last  string          // the ID of the last record read
	text  []byte

	ended  bool
	result Payload
	err    error
}

// Next waits for the run's next event, across reconnects: each comes once and in order. After the [RunEnd] event it
// returns [io.EOF]. An error from ctx loses nothing. Any other error is final, and says nothing about the run itself.
func (r *Run) Next(ctx context.Context) (RunEvent, error) { return r.next(ctx, true) }

// Wait reads the run to its end and returns its whole text, including what Next has returned. If the run did not
// complete, that is the text so far, and the error is an [*Error]. Tool calls are left for someone else to answer.
func (r *Run) Wait(ctx context.Context) (text string, err error) {
	for !r.ended {
		if _, err := r.next(ctx, false); err != nil {
			return string(r.text), err
		}
	}
	return string(r.text), r.err
}

func (r *Run) next(ctx context.Context, checkCalls bool) (RunEvent, error) {
	if r.ended {
		return RunEvent{}, io.EOF
	}
	if r.ahead.len == 0 {
		if err := r.readAhead(ctx); err != nil {
			return RunEvent{}, err
		}
	}
	event := *r.ahead.at(0)
	if event.Type == RunToolCall && checkCalls {
		past, err := r.isPast(ctx, event.ToolCall)
		if err != nil {
			return RunEvent{}, err
		}
		if past {
			event.Type, event.PastToolCall, event.ToolCall = RunPastToolCall, event.ToolCall, nil
		}
	}
	r.ahead.drop()
	if event.Restart {
		r.text = r.text[:0]
	}
	r.text = append(r.text, event.Text...)
	if event.Type == RunEnd {
		r.ended, r.result, r.err = true, event.Message.Payload, event.Err
		_ = r.sub.Close()
	}
	return event, nil
}

func (r *Run) readAhead(ctx context.Context) error {
	m, err := r.sub.Next(ctx)
	if err == nil {
		r.last = r.sub.advance(r.last, &m)
		*r.ahead.push() = newRunEvent(&m)
	}
	return err
}

// isPast reports whether the tool call at the front of ahead no longer takes a result. The call may have been on its way
// for any length of time, so this reads on to where the server says that the run is now.
func (r *Run) isPast(ctx context.Context, call *ToolCall) (bool, error) {
	var newest string
	for i := 1; ; i++ {
		if i == r.ahead.len {
			var err error
			if newest == "" {
				newest, err = r.newestRecord(ctx)
			}
			if err != nil || r.last >= newest {
				return false, err
			}
			if err := r.readAhead(ctx); err != nil {
				return false, err
			}
		}
		if later := r.ahead.at(i); later.Type == RunEnd || later.Restart || later.ToolResult != nil && later.ToolResult.ID == call.ID {
			return true, nil
		}
	}
}

func (r *Run) newestRecord(ctx context.Context) (id string, err error) {
	var page struct{ Messages []struct{ ID string } }
	if err = r.sub.client.act(ctx, "history", fields{"channel": r.sub.name, "limit": 1}, &page); len(page.Messages) > 0 {
		id = page.Messages[0].ID
	}
	return id, err
}

// Answer gives a tool call its result, once across reconnects, and waits until that is on the server's disk. It is for
// the requester or an admin. A call that has a result already is refused with the reason "not_pending".
func (r *Run) Answer(ctx context.Context, result ToolResult) error {
	data, err := result.encode()
	if err != nil {
		return err
	}
	key, _ := keyOrRandom("") // a random one is valid
	metadata := fields{"idempotency_key": key}.appendTo(nil)
	_, _, err = r.sub.client.call(ctx, mtw.Envelope{Type: mtw.TypeAgentToolResult, RefID: r.ID, Payload: JSON(data), Metadata: metadata})
	return err
}

// Cancel ends the run, unless it has ended already. Next goes on to the end, which says which came first.
func (r *Run) Cancel(ctx context.Context) error {
	_, _, err := r.sub.client.call(ctx, r.cancellation())
	return err
}

func (r *Run) cancellation() mtw.Envelope { return action("run.cancel", fields{"run": r.ID}) }

// Close stops following the run, which goes on. Reading a run to its end closes it too.
func (r *Run) Close() error { return r.sub.Close() }
