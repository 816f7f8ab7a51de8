package mtw

import (
	"bytes"
	"sync"
	"sync/atomic"
	"time"

	"github.com/annal-project/annal/protocol/mtw"
)

const (
	// patience is how long the reader waits for a request before it reads on.
	patience = 100 * time.Millisecond
	// The reader stops once this much is waiting behind a slow request.
	maxBacklogBytes = 1 << 20
)

// backlog keeps pings from waiting behind a request that is waiting for the disk.
// Such a request runs in a goroutine of its own, and whatever follows it queues
// here, in order, until that goroutine has caught up and ends.
type backlog struct {
	mu      sync.Mutex
	changed sync.Cond
	waiting []*mtw.Envelope
	bytes   int
	working atomic.Bool // changed under mu
}

// mayWait reports whether handling a message can involve a read or an fsync.
func mayWait(t mtw.Type) bool {
	return t == mtw.TypeConnect || t == mtw.TypeSubscribe || t == mtw.TypeUnsubscribe || t == mtw.TypeRequest
}

func backlogSize(e *mtw.Envelope) int {
	return len(e.Payload.Data) + len(e.Metadata) + len(e.ID) + len(e.Channel) + len(e.RefID) + 256
}

// inTurn handles a message after those before it.
func (c *conn) inTurn(e *mtw.Envelope) {
	b := &c.backlog
	if !b.working.Load() && !mayWait(e.Type) {
		c.handle(e)
		return
	}
	kept := *e
	kept.Payload.Data, kept.Metadata = bytes.Clone(e.Payload.Data), bytes.Clone(e.Metadata)
	b.mu.Lock()
	for b.bytes >= maxBacklogBytes {
		b.changed.Wait()
	}
	b.waiting, b.bytes = append(b.waiting, &kept), b.bytes+backlogSize(e)
	working := b.working.Swap(true)
	b.mu.Unlock()
	if working {
		return
	}
	var giveUp <-chan time.Time
	if c.session.Load() != nil { // a stranger's limits depend on the outcome
		giveUp = time.After(patience)
	}
	done := make(chan struct{})
	go func() {
		defer close(done)
		for e := b.next(); e != nil; e = b.next() {
			c.handle(e)
		}
	}()
	select {
	case <-done:
	case <-giveUp:
	}
}

func (b *backlog) next() (e *mtw.Envelope) {
	b.mu.Lock()
	defer b.mu.Unlock()
	defer b.changed.Broadcast()
	if len(b.waiting) == 0 {
		b.waiting = nil
		b.working.Store(false)
		return nil
	}
	e, b.waiting[0] = b.waiting[0], nil
	b.waiting, b.bytes = b.waiting[1:], b.bytes-backlogSize(e)
	return e
}

// drain waits until everything that was read has been handled.
func (b *backlog) drain() {
	b.mu.Lock()
	defer b.mu.Unlock()
	for b.working.Load() {
		b.changed.Wait()
	}
}
