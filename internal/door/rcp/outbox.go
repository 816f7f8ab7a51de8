package rcp

import (
	"slices"
	"sync"

	"github.com/annal-project/annal/protocol/rcp"
)

// The reader waits while this many requests, or this much of them and their results, are
// not yet sent. That is all that a peer who has stopped reading can make the server hold.
const (
	maxInFlight      = 64
	maxInFlightBytes = 1 << 20
)

// reply is a request's place in the order of replies.
type reply struct {
	id string
	// mode is the request's own, and next that of what follows the reply.
	mode, next rcp.Mode
	size       int
	// watch, if set, begins once the reply is sent.
	watch *watch

	ready bool
	outcome
}

// outcome is a result, which encode gives if it is set, or a failure.
type outcome struct {
	result  []byte
	encode  func(buffer []byte) []byte
	failure *rcp.Error
}

type outbox struct {
	wake chan struct{}

	mu      sync.Mutex
	room    sync.Cond
	replies []*reply
	bytes   int
	woken   []*watch
	closed  bool
}

func (o *outbox) init() { o.wake, o.room.L = make(chan struct{}, 1), &o.mu }

// change does not block, so the commit loop may call it.
func (o *outbox) change(do func()) {
	o.mu.Lock()
	do()
	o.mu.Unlock()
	select {
	case o.wake <- struct{}{}:
	default:
	}
}

func (o *outbox) waitForRoom() {
	o.mu.Lock()
	defer o.mu.Unlock()
	for len(o.replies) >= maxInFlight || o.bytes >= maxInFlightBytes {
		o.room.Wait()
	}
}

func (o *outbox) reserve(r *reply) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.replies, o.bytes = append(o.replies, r), o.bytes+r.size
}

func (o *outbox) fill(r *reply, with outcome) {
	o.change(func() {
		r.outcome, r.ready = with, true
		r.size, o.bytes = r.size+len(with.result), o.bytes+len(with.result)
	})
}

func (o *outbox) wakeWatch(w *watch) {
	if !w.queued.Swap(true) {
		o.change(func() { o.woken = append(o.woken, w) })
	}
}

func (o *outbox) close() { o.change(func() { o.closed = true }) }

// take appends to the two lists what is ready, and reports whether nothing more will be.
// The replies keep their room until they are released.
func (o *outbox) take(replies []*reply, watches []*watch) (_ []*reply, _ []*watch, last bool) {
	o.mu.Lock()
	defer o.mu.Unlock()
	for i := 0; i < len(o.replies) && o.replies[i].ready; i++ {
		replies = append(replies, o.replies[i])
	}
	watches = append(watches, o.woken...)
	clear(o.woken)
	o.woken = o.woken[:0]
	return replies, watches, o.closed && len(replies) == len(o.replies)
}

func (o *outbox) release(sent []*reply) {
	o.mu.Lock()
	defer o.mu.Unlock()
	for _, r := range sent {
		o.bytes -= r.size
	}
	o.replies = slices.Delete(o.replies, 0, len(sent))
	o.room.Signal()
}
