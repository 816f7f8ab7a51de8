package mtw

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/oklog/ulid/v2"

	"github.com/annal-project/annal/broker"
	"github.com/annal-project/annal/protocol/mtw"
)

// Upstream's client acknowledges nothing. But it answers pings in order, so a pong
// proves that it has handled everything sent before the ping.

// barrierWait is how long deliveries wait for a peer that does not answer ping frames.
const barrierWait = time.Second

// pings matches pong frames, which carry no id, to pings by counting.
type pings struct {
	mu             sync.Mutex
	sent, answered uint64
	waiting        []pingWaiter
}

type pingWaiter struct {
	number uint64
	then   func()
}

// expect has then called, at most once, when the next ping is answered. The function
// returned calls it sooner.
func (p *pings) expect(then func()) (giveUp func()) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.sent++
	number := p.sent
	p.waiting = append(p.waiting, pingWaiter{number, then})
	return func() { p.release(number) }
}

func (p *pings) pong() {
	p.mu.Lock()
	p.answered = min(p.answered+1, p.sent)
	number := p.answered
	p.mu.Unlock()
	p.release(number)
}

func (p *pings) release(number uint64) {
	p.mu.Lock()
	i := slices.IndexFunc(p.waiting, func(w pingWaiter) bool { return w.number == number })
	then := func() {}
	if i >= 0 {
		then = p.waiting[i].then
		p.waiting = slices.Delete(p.waiting, i, i+1)
	}
	p.mu.Unlock()
	then()
}

// activate starts delivering, once the peer is sure to be listening.
func (w *writer) activate(subs []*broker.Subscription, autoConfirm bool) {
	c := w.conn
	for _, sub := range subs {
		if autoConfirm && sub.Durable() {
			w.proof.track(sub)
		}
	}
	start := func() {
		for _, sub := range subs {
			c.out.wake(sub)
		}
	}
	if !w.framed || c.batch {
		start()
	} else if len(subs) > 0 {
		time.AfterFunc(barrierWait, c.pings.expect(start))
		w.control(mtw.FramePing)
	}
}

// proof moves durable cursors as the peer proves what it has read. One ping is out
// at a time, so the records that this costs do not grow with the message rate.
type proof struct {
	// asked is, for each subscription that confirms by itself, the cursor last pinged for.
	asked   map[*broker.Subscription]ulid.ULID
	due     map[*broker.Subscription]ulid.ULID
	waiting atomic.Bool
	// whenSettled is called once nothing is left to confirm.
	whenSettled func()
}

func (p *proof) track(sub *broker.Subscription) {
	if p.asked == nil {
		p.asked, p.due = map[*broker.Subscription]ulid.ULID{}, map[*broker.Subscription]ulid.ULID{}
	}
	p.asked[sub] = sub.Start()
}

// delivered follows every poll, including the one that a subscription's end causes.
func (p *proof) delivered(sub *broker.Subscription) {
	asked, tracked := p.asked[sub]
	if tracked && asked != sub.Cursor() {
		p.due[sub] = sub.Cursor()
	}
	if _, follows := sub.Task(); tracked && sub.Ended() {
		if delete(p.asked, sub); !follows { // a run's end is still to be confirmed
			delete(p.due, sub)
		}
	}
}

// askForProof pings if there is something to confirm. For a text peer that takes
// a WebSocket ping, which blocks, so it is returned to be run after the flush.
func (w *writer) askForProof() (afterFlush func()) {
	c, p := w.conn, &w.proof
	if p.whenSettled != nil && len(p.due) == 0 && !p.waiting.Load() {
		p.whenSettled()
	}
	if len(p.due) == 0 || p.waiting.Swap(true) {
		return nil
	}
	due := p.due
	p.due = map[*broker.Subscription]ulid.ULID{}
	for sub, cursor := range due {
		if _, tracked := p.asked[sub]; tracked {
			p.asked[sub] = cursor
		}
	}
	confirm := func() {
		var left atomic.Int64
		left.Store(int64(len(due)))
		for sub, cursor := range due {
			sub.Confirm(cursor, func(error) { // after a failure the messages merely come again
				if left.Add(-1) == 0 {
					p.waiting.Store(false)
					c.out.push(reply{})
				}
			})
		}
	}
	if w.framed {
		c.pings.expect(confirm)
		w.control(mtw.FramePing)
		return nil
	}
	return func() {
		if c.ws.Ping(context.Background()) == nil { // it ends with the connection
			confirm()
		} else {
			p.waiting.Store(false)
		}
	}
}
