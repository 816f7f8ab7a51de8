package client

import (
	"context"
	"errors"
	"time"

	"github.com/annal-project/annal/protocol/mtw"
)

// SubscribeOptions says where a subscription starts. Set at most one of History, After, Since and FromStart.
// With none, only new messages are delivered.
type SubscribeOptions struct {
	History   int       // start with the last so many messages
	After     string    // start after this message ID or cursor
	Since     time.Time // start at this time
	FromStart bool      // start with the oldest message held
	// Durable names a cursor that the server keeps and that Ack moves. The subscription starts there; the fields above
	// apply only if the cursor does not exist yet.
	Durable string
	// Presence asks for join and leave notices. Patterns have none.
	Presence bool
}

// Subscription is the stream of a channel's or a pattern's messages, in order and each once, the client's own included.
type Subscription struct {
	client *Client
	name   string
	opts   SubscribeOptions

	// Client.mu guards the rest.
	request string // the id of the subscribe in force on this connection, or ""
	live    bool   // it has been answered, so what arrives belongs to it
	opened  bool   // some subscribe has been answered
	paused  bool   // the queue is too full to be subscribed
	err     error  // why it has ended
	changed signal // fires when any of these change, an ack is answered or the queue grows

	queue    queue[Message]
	queued   int    // the queue's cost in bytes
	drained  signal // fires when the queue has room again
	position string // where to resume: just after what has been queued
	cursor   string // just after what Next has returned
}

// Subscribe follows a channel, or a pattern such as "chat.*". Once it returns, no later message can be missed.
// A client can have one subscription to each name at a time. ctx bounds only this call.
func (c *Client) Subscribe(ctx context.Context, channelOrPattern string, opts SubscribeOptions) (*Subscription, error) {
	if err := mtw.ValidatePattern(channelOrPattern); err != nil {
		return nil, badChannel(err)
	}
	if opts.History < 0 {
		return nil, badRequest("History is %d; it cannot be negative", opts.History)
	}
	if countTrue(opts.History > 0, opts.After != "", !opts.Since.IsZero(), opts.FromStart) > 1 {
		return nil, badRequest("give at most one of History, After, Since and FromStart")
	}
	if err := c.lockStarted(ctx); err != nil {
		return nil, err
	}
	defer c.mu.Unlock()
	s, err := c.addSubscription(channelOrPattern, opts)
	if err != nil {
		return nil, err
	}
	for !s.opened {
		if s.err != nil {
			return nil, s.err
		}
		if err := c.await(ctx, &s.changed); err != nil {
			s.unsubscribe()
			s.end(err)
			return nil, err
		}
	}
	return s, nil
}

// addSubscription does not wait for the server's answer. The caller holds mu.
func (c *Client) addSubscription(name string, opts SubscribeOptions) (*Subscription, error) {
	if c.err != nil {
		return nil, c.err
	}
	if c.subs[name] != nil {
		return nil, badRequest("this client is already subscribed to %q", name)
	}
	s := &Subscription{client: c, name: name, opts: opts}
	c.subs[name] = s
	s.subscribe()
	return s, nil
}

// Next waits for the next message or notice, across reconnects. An error from ctx loses nothing, and what is queued
// already is returned even if ctx has ended. Any other error is final.
func (s *Subscription) Next(ctx context.Context) (Message, error) {
	c := s.client
	c.mu.Lock()
	defer c.mu.Unlock()
	for s.queue.len == 0 {
		if s.err != nil {
			return Message{}, s.err
		}
		if err := c.await(ctx, &s.changed); err != nil {
			return Message{}, err
		}
	}
	m := *s.queue.at(0)
	s.queue.drop()
	s.cursor = s.advance(s.cursor, &m)
	s.release(cost(&m))
	return m, nil
}

// Cursor returns the position just after what Next has returned so far. Use it as After to go on in another process.
func (s *Subscription) Cursor() string {
	s.client.mu.Lock()
	defer s.client.mu.Unlock()
	return s.cursor
}

// Ack moves a durable subscription's cursor past m and everything before it, and waits until that is on the server's
// disk. For a notice it does nothing.
func (s *Subscription) Ack(ctx context.Context, m Message) error {
	switch {
	case s.opts.Durable == "":
		return errors.New("only a durable subscription takes an Ack")
	case m.Event != "" && m.ID == "":
		return nil
	}
	c := s.client
	c.mu.Lock()
	defer c.mu.Unlock()
	var (
		sentOn   *connection
		answered bool
		outcome  error
	)
	for !answered {
		if s.err != nil {
			return s.err
		}
		if c.conn != nil && c.conn != sentOn {
			sentOn = c.conn
			s.sendAck(m.ID, func(_ *mtw.Envelope, refusal error) {
				answered, outcome = true, refusal
				s.changed.fire()
			})
		}
		if err := c.await(ctx, &s.changed); err != nil {
			return err
		}
	}
	return outcome
}

// Close ends the subscription and drops what it has queued. A durable cursor stays where it is.
func (s *Subscription) Close() error {
	s.client.mu.Lock()
	defer s.client.mu.Unlock()
	s.unsubscribe()
	s.end(ErrClosed)
	return nil
}

// end makes err the outcome of Next, after what is queued unless the caller has closed something.
func (s *Subscription) end(err error) {
	if s.err == nil {
		s.err = err
		delete(s.client.subs, s.name)
	}
	if errors.Is(err, ErrClosed) {
		s.queue, s.queued = queue[Message]{}, 0
	}
	s.paused = false
	s.suspend()
	s.changed.fire()
	s.drained.fire()
}

func countTrue(conditions ...bool) (count int) {
	for _, condition := range conditions {
		if condition {
			count++
		}
	}
	return count
}
