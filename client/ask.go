package client

import (
	"context"
	"time"

	"github.com/annal-project/annal/protocol/mtw"
)

// runPrefix and a run's ID name the channel of its records.
const runPrefix = "_run."

// Task starts a run.
type Task struct {
	Agent string
	// Channel is a chat to tie the run to or, if Agent is "", the channel whose responder is asked.
	Channel  string
	Payload  Payload
	Metadata []byte // an encoded JSON object for the worker
	Parent   string // the ID of the run that this one is part of
	// Timeout limits the whole run, and replaces the server's limits on silence.
	Timeout time.Duration
	// IdempotencyKey makes the task safe to repeat from another process: a repeat follows the first run from its beginning.
	IdempotencyKey string
}

// Ask starts a run, exactly once across reconnects, and returns when its task is on the server's disk.
// ctx bounds only this call; if it ends first, the run may still start.
func (c *Client) Ask(ctx context.Context, task Task) (*Run, error) {
	e, err := task.envelope()
	if err != nil {
		return nil, err
	}
	receipt, _, err := c.call(ctx, e)
	if err != nil {
		return nil, err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	sub, err := c.addSubscription(runPrefix+receipt.ID, SubscribeOptions{})
	if err != nil {
		return nil, err
	}
	return &Run{ID: receipt.ID, sub: sub}, nil
}

func (t Task) envelope() (e mtw.Envelope, err error) {
	options := fields{"detach": true} // the run is followed by a subscription, which can resume
	e = mtw.Envelope{Type: mtw.TypeRequest, Channel: t.Channel, Payload: t.Payload}
	if t.Agent != "" {
		e.Type, options["agent"] = mtw.TypeAgentTask, t.Agent
	} else if t.Channel == "" {
		return e, badRequest("a task needs an Agent, or the Channel of a responder")
	}
	if err := mtw.ValidateChannel(t.Channel); err != nil && t.Channel != "" {
		return e, badChannel(err)
	}
	if t.Parent != "" {
		options["parent"] = t.Parent
	}
	if t.Timeout < 0 {
		return e, badRequest("Timeout is %v; it cannot be negative", t.Timeout)
	} else if t.Timeout > 0 {
		options["timeout"] = max(t.Timeout.Milliseconds(), 1)
	}
	if options["idempotency_key"], err = keyOrRandom(t.IdempotencyKey); err != nil {
		return e, err
	}
	metadata, err := checkMetadata(t.Metadata)
	if err != nil {
		return e, err
	}
	for key, value := range mtw.Members(metadata) {
		switch string(key) {
		case "agent", "parent", "timeout", "idempotency_key", "detach":
			return e, errOwnKey(key)
		}
		e.Metadata = mtw.AppendMember(e.Metadata, key, value)
	}
	e.Metadata = options.appendTo(e.Metadata)
	return e, nil
}

// Watch follows a run from its beginning, whether or not it has ended. A client can follow a run once at a time.
// ctx bounds only this call.
func (c *Client) Watch(ctx context.Context, runID string) (*Run, error) {
	id, err := canonicalID("run", runID)
	if err != nil {
		return nil, err
	}
	sub, err := c.Subscribe(ctx, runPrefix+id, SubscribeOptions{})
	if err != nil {
		return nil, err
	}
	return &Run{ID: id, sub: sub}, nil
}

// Request asks a channel's responder and waits for the answer. A streamed answer is returned as one text; use
// [Client.Ask] to get its pieces. If ctx ends first the request is cancelled, provided that the server can be reached.
func (c *Client) Request(ctx context.Context, channel string, payload Payload) (Payload, error) {
	run, err := c.Ask(ctx, Task{Channel: channel, Payload: payload})
	if err != nil {
		return Payload{}, err
	}
	defer run.Close()
	text, err := run.Wait(ctx)
	switch {
	case err != nil:
		c.mu.Lock()
		defer c.mu.Unlock()
		if !run.ended && c.conn != nil {
			c.conn.request(run.cancellation(), nil)
		}
		return Payload{}, err
	case run.result.Kind == mtw.KindText, run.result.Kind == mtw.KindNone && text != "":
		return Text(text), nil
	}
	return run.result, nil
}
