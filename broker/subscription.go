package broker

import (
	"cmp"
	"context"
	"slices"
	"sync/atomic"

	"github.com/oklog/ulid/v2"

	"github.com/annal-project/annal/protocol/mtw"
	"github.com/annal-project/annal/replay"
	"github.com/annal-project/annal/store"
)

// Message is a stored message. It is shared between readers: do not change it.
type Message = replay.Message

// Buffer is memory for [Subscription.Poll] to reuse; see [replay.Buffer].
type Buffer = replay.Buffer

// The events of a [Notice].
const (
	EventGap           = "gap"
	EventReset         = "reset"
	EventJoin          = "join"
	EventLeave         = "leave"
	EventPresenceReset = "presence_reset"
)

// Notice is something other than a message that a subscriber must know.
type Notice struct {
	Event   string `json:"event"`
	Channel string `json:"-"`
	// FirstSeq is where a channel goes on after a gap.
	FirstSeq uint64 `json:"first_seq,omitempty"`
	// Cursor is where to resume after a gap or a reset.
	Cursor *ulid.ULID `json:"cursor,omitempty"`
	Member
}

// Delivery is what one poll found. Notices come before Messages.
type Delivery struct {
	Notices  []Notice
	Messages []*Message
}

// Subscription follows a channel or pattern. One goroutine at a time reads it.
type Subscription struct {
	session  *Session
	opts     Subscribe
	start    ulid.ULID
	reset    bool
	restored bool
	// cursorName names its durable cursor, if it has one.
	cursorName string
	// liveAfter is the position after which its session's own messages are left out.
	liveAfter uint64

	// run is set for a run's channel. follows and taskID are for [Session.Follow], and
	// finalID is the end of the run, once it has been polled.
	run     *store.Run
	follows bool
	taskID  string
	finalID ulid.ULID

	alarm alarm
	ended atomic.Bool

	cursor   *replay.Cursor
	seat     *seat // nil for a pattern or a run
	resetDue bool
	// refusal is set on one that could not be restored, and so never began.
	refusal error
}

func (sub *Subscription) begin(from replay.Place) (err error) {
	b := sub.session.broker
	sub.start, sub.resetDue = from.After, sub.reset
	if sub.opts.Wake != nil {
		sub.alarm.init(func() { sub.opts.Wake(sub) })
	} else {
		sub.alarm.init(nil)
	}
	if sub.run == nil && !mtw.IsPattern(sub.Name()) {
		if sub.seat, err = b.presence.join(sub, b.maxMembers(sub)); err != nil {
			return err
		}
	}
	sub.cursor = b.reader.Follow(sub.Name(), from, sub.alarm.ring)
	sub.count(1)
	return nil
}

// count leaves out followed runs, which the limit on open runs covers.
func (sub *Subscription) count(change int64) {
	if !sub.follows {
		sub.session.counted.Add(change)
		sub.session.account.subscriptions.Add(change)
	}
}

func (sub *Subscription) end() {
	if sub.ended.Swap(true) {
		return
	}
	sub.cursor.Close()
	sub.count(-1)
	if sub.seat != nil {
		sub.session.broker.presence.leave(sub.seat)
	}
	sub.alarm.ring()
}

// drop ends a subscription that has ended itself.
func (sub *Subscription) drop() {
	s := sub.session
	s.mu.Lock()
	if s.subscriptions[sub.key()] == sub {
		delete(s.subscriptions, sub.key())
	}
	s.mu.Unlock()
	sub.end()
}

// key lets a session both follow a run and subscribe to it.
func (sub *Subscription) key() string {
	if sub.follows {
		return "\x00" + sub.Name()
	}
	return sub.Name()
}

// Name is the channel or pattern.
func (sub *Subscription) Name() string { return sub.opts.Channel }

// Start is the cursor just before the subscription's first message.
func (sub *Subscription) Start() ulid.ULID { return sub.start }

// Reset reports whether the cursor asked for was not in this log.
func (sub *Subscription) Reset() bool { return sub.reset }

// Ended reports whether the subscription will deliver nothing more.
func (sub *Subscription) Ended() bool { return sub.ended.Load() }

// Cursor lies just after what has been polled. Only the reading goroutine may call it.
func (sub *Subscription) Cursor() ulid.ULID {
	if sub.cursor == nil {
		return sub.start
	}
	return sub.cursor.After()
}

// Members is the number of members of the channel, this one included.
func (sub *Subscription) Members() int {
	if sub.seat == nil {
		return 0
	}
	return sub.session.broker.presence.count(sub.Name())
}

// Poll takes a bounded step without waiting. buffer may be nil. The first
// poll needs no wake-up; if there is more to come, it calls Wake itself.
// After an error, a subscription that has not ended must not be polled again.
func (sub *Subscription) Poll(buffer *Buffer) (d Delivery, err error) {
	sub.alarm.reset()
	if sub.Ended() {
		return d, sub.refusal
	}
	b := sub.session.broker
	step, err := sub.cursor.Next(buffer)
	// Rights are checked after the read, so nothing published after they ended gets out.
	if err = cmp.Or(b.readFailed(err), sub.restrict(&step)); err != nil {
		return d, err
	}
	if sub.resetDue {
		sub.resetDue = false
		d.Notices = append(d.Notices, Notice{Event: EventReset, Channel: sub.Name(), Cursor: &sub.start})
	}
	for _, gap := range step.Gaps {
		notice := Notice{Event: EventGap, Channel: gap.Channel, FirstSeq: gap.FirstSeq}
		if gap.Channel == sub.Name() { // a pattern's other channels may have older messages to come
			notice.Cursor = &gap.Cursor
		}
		d.Notices = append(d.Notices, notice)
	}
	if sub.seat != nil && sub.opts.Presence {
		d.Notices = b.presence.news(sub.seat, d.Notices)
	}
	if d.Messages = step.Messages; !sub.opts.Echo {
		d.Messages = slices.DeleteFunc(d.Messages, func(m *Message) bool {
			return m.Position > sub.liveAfter && sub.session.sent(&m.Record)
		})
	}
	if sub.follows {
		if d.Messages, err = sub.forRequester(d.Messages); err != nil {
			return Delivery{}, b.readFailed(err)
		}
	}
	if step.More {
		sub.alarm.ring()
	}
	return d, nil
}

// restrict drops from a step what the session may not read now. If that is the
// whole subscription, it ends it.
func (sub *Subscription) restrict(step *replay.Step) error {
	s := sub.session
	principal := s.principal.Load()
	if err := s.Err(); err != nil || principal.Admin || sub.seat != nil && principal.mayRead(sub.Name()) {
		return err
	}
	if sub.run != nil && principal.maySee(sub.run) {
		return nil
	}
	if len(principal.readable(sub.Name())) == 0 {
		sub.drop()
		return s.Refuse("subscribe", sub.Name(), Forbidden.Errorf("these credentials may no longer read %q", sub.Name()))
	}
	step.Messages = slices.DeleteFunc(step.Messages, func(m *Message) bool { return !principal.mayRead(m.Channel) })
	step.Gaps = slices.DeleteFunc(step.Gaps, func(gap *replay.Gap) bool { return !principal.mayRead(gap.Channel) })
	return nil
}

// Next waits until there is something to deliver. It is for subscriptions without Wake.
func (sub *Subscription) Next(ctx context.Context) (Delivery, error) {
	for !sub.Ended() {
		if err := sub.alarm.wait(ctx, sub.session.broker); err != nil {
			return Delivery{}, err
		}
		if d, err := sub.Poll(nil); err != nil || len(d.Messages)+len(d.Notices) > 0 {
			return d, err
		}
	}
	return Delivery{}, cmp.Or(sub.refusal, NotFound.Errorf("the subscription has ended"))
}
