package broker

import (
	"math/rand/v2"
	"runtime"
	"sync"
	"time"

	"github.com/annal-project/annal/store"
)

const (
	// Submitting waits while the queue holds this much.
	maxQueuedCommands = 32 << 10
	maxQueuedBytes    = 32 << 20

	// The native door acks a lone publish from the commit loop, which leaves no writer to yield to.
	// So for those, yielding pays only after a batch large enough to be pipelined.
	yieldAbove = 64
	maxYields  = 4
)

// batch is what the order step hands to decide.
type batch struct {
	commands []*command
	now      time.Time
	entropy  uint32
}

// queue is the order step of a single node, and feeds that of a cluster. A batch is all that is waiting, so
// batches grow with the load and a lone writer is never delayed.
type queue struct {
	now func() time.Time

	mu       sync.Mutex
	notEmpty sync.Cond
	notFull  sync.Cond
	commands []*command
	bytes    int
	closed   bool

	// These are for a cluster's node.
	poked, hasRefused bool
	wanted            int // the length that awaitMore is waiting for
	refuses           func(*command) bool
}

func newQueue(now func() time.Time) *queue {
	q := &queue{now: now}
	q.notEmpty.L, q.notFull.L = &q.mu, &q.mu
	return q
}

func (q *queue) full() bool { return len(q.commands) >= maxQueuedCommands || q.bytes >= maxQueuedBytes }

// put adds a command, waiting for room if wait is set, or says why it did not.
func (q *queue) put(c *command, wait bool) (err error) {
	q.mu.Lock()
	for wait && q.full() && !q.closed && q.refuses == nil {
		q.notFull.Wait()
	}
	switch {
	case q.closed:
		err = errStopping
	case q.refuses != nil && (q.full() || q.refuses(c)):
		err = errCutOff
	case q.full():
		err = errQueueFull
	case q.hasRefused && c.needsOrder() && c.session.interrupted.Load():
		err = errInterrupted
	}
	q.addAndUnlock(c, err == nil)
	return err
}

var errQueueFull = Limit.Errorf("the server's queue is full")

// force adds a command even to a full queue. It is for the dispatcher, which the commit
// loop calls, and whose commands are bounded by the open runs.
func (q *queue) force(c *command) {
	q.mu.Lock()
	q.addAndUnlock(c, !q.closed)
}

func (q *queue) addAndUnlock(c *command, accepted bool) {
	if accepted {
		q.commands, q.bytes = append(q.commands, c), q.bytes+c.size()
	}
	awaited := len(q.commands) == 1 || len(q.commands) == q.wanted
	q.mu.Unlock()
	if awaited {
		q.notEmpty.Signal()
	}
}

// poke makes the next take return even with no commands.
func (q *queue) poke() {
	q.mu.Lock()
	q.poked = true
	q.mu.Unlock()
	q.notEmpty.Signal()
}

// turnAway takes some commands out, and refuses their like until admitAll. Nothing waits for room meanwhile.
func (q *queue) turnAway(pick func(*command) bool) (picked []*command) {
	q.mu.Lock()
	q.refuses, q.hasRefused = pick, true
	q.commands, picked = partition(q.commands, pick)
	for _, c := range picked {
		q.bytes -= c.size()
	}
	q.mu.Unlock()
	q.notFull.Broadcast()
	return picked
}

// putBack returns commands to the front, to be taken next.
func (q *queue) putBack(commands []*command) {
	q.mu.Lock()
	defer q.mu.Unlock()
	for _, c := range commands {
		q.bytes += c.size()
	}
	q.commands, q.poked = append(commands, q.commands...), true
}

func (q *queue) admitAll() {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.refuses = nil
}

// awaitMore waits for so many more commands, or for a time.
func (q *queue) awaitMore(count int, limit time.Duration) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.wanted = len(q.commands) + count
	late := false
	timer := time.AfterFunc(limit, func() {
		q.mu.Lock()
		late = true
		q.mu.Unlock()
		q.notEmpty.Signal()
	})
	defer timer.Stop()
	for len(q.commands) < q.wanted && !late && !q.closed {
		q.notEmpty.Wait()
	}
	q.wanted = 0
}

// worthYielding needs mu.
func (q *queue) worthYielding(previous int) bool {
	if previous <= 1 || len(q.commands) == 0 {
		return false
	}
	next := &q.commands[0].record
	return previous > yieldAbove || next.Door != DoorMTW || next.Kind != store.KindPublish
}

// take waits for the next batch, and keeps the space of the previous one. It
// reports false once the queue is closed and drained.
func (q *queue) take(previous batch) (next batch, open bool) {
	clear(previous.commands)
	q.mu.Lock()
	for len(q.commands) == 0 && !q.closed && !q.poked {
		q.notEmpty.Wait()
	}
	// Under load, let the goroutines that are ready to run add theirs first. With none,
	// yielding costs nothing and the queue does not grow, so this never waits for a peer.
	for seen, turns := 0, 0; q.worthYielding(len(previous.commands)) && seen < len(q.commands) && turns < maxYields; turns++ {
		seen = len(q.commands)
		q.mu.Unlock()
		runtime.Gosched()
		q.mu.Lock()
	}
	commands, open := q.commands, len(q.commands) > 0 || !q.closed
	q.commands, q.bytes, q.poked = previous.commands[:0], 0, false
	q.mu.Unlock()
	q.notFull.Broadcast()
	return batch{commands: commands, now: q.now(), entropy: rand.Uint32()}, open
}

func (q *queue) close() {
	q.mu.Lock()
	q.closed = true
	q.mu.Unlock()
	q.notEmpty.Signal()
	q.notFull.Broadcast()
}
