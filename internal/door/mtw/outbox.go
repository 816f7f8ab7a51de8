package mtw

import (
	"sync"

	"github.com/annal-project/annal/broker"
	"github.com/annal-project/annal/protocol/mtw"
)

// The reader waits while this many answers are owed or this many bytes of them
// are unsent, so a peer that sends without reading is slowed, not stored.
const (
	maxOwed        = 32 << 10
	maxUnsentBytes = 1 << 20
	// maxKeptReplies bounds the space that a burst leaves with an idle connection.
	maxKeptReplies = 1 << 10
)

// reply is one thing for the writer to do. Deliveries are not replies: the writer
// pulls them.
type reply struct {
	// refID and receipt are the ack of a publish, if acked is set.
	acked   bool
	refID   string
	receipt broker.Receipt

	envelope *mtw.Envelope
	// then runs in the writer, after the envelope.
	then func(*writer)
	// owed says that the reply settles a call to owe.
	owed bool
}

func (r *reply) size() int {
	if r.envelope == nil {
		return 0
	}
	return len(r.envelope.Payload.Data) + len(r.envelope.RefID) + len(r.envelope.Channel) + 128
}

type outbox struct {
	mu      sync.Mutex
	work    sync.Cond
	room    sync.Cond
	replies []reply
	ready   []*broker.Subscription
	owed    int
	unsent  int
	closed  bool
	// idle is the writer while it waits for work.
	idle *writer
}

func (o *outbox) init() { o.work.L, o.room.L = &o.mu, &o.mu }

// owe waits for room, and promises one reply with owed set.
func (o *outbox) owe() {
	o.mu.Lock()
	defer o.mu.Unlock()
	for (o.owed >= maxOwed || o.unsent >= maxUnsentBytes) && !o.closed {
		o.room.Wait()
	}
	o.owed++
}

// push never blocks, so the commit loop may call it.
func (o *outbox) push(r reply) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.add(r)
}

// add needs mu.
func (o *outbox) add(r reply) {
	if !o.closed {
		o.replies, o.unsent = append(o.replies, r), o.unsent+r.size()
	}
	o.work.Signal()
}

// wake has a subscription polled. The broker calls it once between polls.
func (o *outbox) wake(sub *broker.Subscription) {
	o.mu.Lock()
	if !o.closed {
		o.ready = append(o.ready, sub)
	}
	o.mu.Unlock()
	o.work.Signal()
}

// take settles the replies that have been sent and waits for more work. The slices
// passed in are reused. It returns false once the outbox is closed.
func (o *outbox) take(w *writer, sent []reply, polled []*broker.Subscription) ([]reply, []*broker.Subscription, bool) {
	o.mu.Lock()
	defer o.mu.Unlock()
	for i := range sent {
		if o.unsent -= sent[i].size(); sent[i].owed {
			o.owed--
		}
	}
	o.room.Signal()
	clear(sent)
	clear(polled)
	if cap(sent) > maxKeptReplies {
		sent = nil
	}
	for len(o.replies)+len(o.ready) == 0 && !o.closed {
		o.idle = w
		o.work.Wait()
		o.idle = nil
	}
	replies, ready := o.replies, o.ready
	o.replies, o.ready = sent[:0], polled[:0]
	return replies, ready, !o.closed
}

func (o *outbox) close() {
	o.mu.Lock()
	o.closed, o.replies, o.ready = true, nil, nil
	o.mu.Unlock()
	o.work.Signal()
	o.room.Signal()
}
