package webwire

import (
	"cmp"
	"context"
	"errors"
	"os"
	"time"
	"unicode/utf8"

	"github.com/coder/websocket"
	"github.com/oklog/ulid/v2"

	"github.com/annal-project/annal/broker"
	"github.com/annal-project/annal/protocol/webwire"
)

// roundBytes is where a round stops looking for more to send.
const roundBytes = 1 << 20

// source is a subscription, a followed run or a registration that may have more to send.
type source struct {
	poll func()
	// window is the backlog at which it waits.
	window uint64
	// ended says that it has finished or been replaced.
	ended func() bool
}

// mayPoll may be called from any goroutine.
func (w *writer) mayPoll(s source) { w.later(func(w *writer) { w.ready = append(w.ready, s) }) }

type writer struct {
	*conn
	journal *journal
	ready   []source
	// workers are the registrations, and requests the runs in hand.
	workers  map[string]*broker.Worker
	requests map[ulid.ULID]sentRequest
	// heartbeat is the last id that the peer was told of.
	heartbeat uint64

	// The round so far.
	frames [][]byte
	bytes  int
	tokens int
	// err abandons the round and the connection.
	err error
}

// newWriter takes up where a keyed peer stood.
func newWriter(c *conn) (*writer, error) {
	j, err := openJournal(c.session, c.peer.key)
	if err != nil {
		return nil, err
	}
	if last := c.lastID; last != nil {
		if *last < j.Acked || *last > j.Sent {
			return nil, c.session.Refuse("connect", "", broker.Reset.Errorf("this key's last_id is from %d to %d; start again with a new key", j.Acked, j.Sent))
		}
		if err := j.acknowledge(*last); err != nil {
			return nil, err
		}
	}
	c.backlog.Store(j.backlog)
	w := &writer{conn: c, journal: j, workers: map[string]*broker.Worker{}, requests: map[ulid.ULID]sentRequest{}}
	// The epoch is stored before any idempotency key rests on it.
	if err := j.commit(); err != nil {
		return nil, err
	}
	return w, w.restoreServices()
}

func (w *writer) run() error {
	if err := w.resume(); err != nil {
		return err
	}
	idle := time.NewTicker(w.door.opts.PingAfter)
	defer idle.Stop()
	for due := false; ; {
		if err := w.round(due); err != nil {
			return err
		}
		if w.closing.Load() != nil && len(w.inFlight) == 0 {
			w.queue(webwire.Frame{Type: webwire.Disconnect})
			w.send()
			return nil
		}
		select {
		case <-w.wakeUp:
			due = false
		case <-idle.C:
			due = true
		}
	}
}

// resume comes before any job, which might replace a subscription that has yet to be restored.
func (w *writer) resume() error {
	if !w.keyed() {
		return nil
	}
	for _, step := range []func() error{w.resend, w.restoreSubscriptions, w.restoreCalls, w.journal.commit} {
		if err := step(); err != nil {
			return err
		}
	}
	return nil
}

// resend tells a keyed peer what has been received, and sends again what it has not acknowledged.
func (w *writer) resend() error {
	w.queueHeartbeat()
	id := w.journal.Acked
	for _, b := range w.journal.batches {
		for _, p := range b.after(id) {
			f, err := p.recall(w.session)
			if err != nil {
				return err
			}
			id++
			if w.queueAs(id, p, f); w.bytes >= roundBytes && !w.send() {
				return nil
			}
		}
	}
	w.send()
	return nil
}

func (w *writer) round(heartbeatDue bool) error {
	w.mu.Lock()
	jobs := w.jobs
	w.jobs = nil
	w.mu.Unlock()
	if err := w.journal.acknowledge(w.acked.Load()); err != nil {
		return w.session.Refuse("heartbeat", "", err)
	}
	for _, job := range jobs {
		job(w)
	}
	if w.pollSources(); w.err != nil {
		return w.err
	}
	if err := w.journal.commit(); err != nil {
		return err
	}
	w.backlog.Store(w.journal.backlog)
	// A keyed peer's commit has also synced the records of its reads and refusals.
	if w.heartbeats.Load() && (heartbeatDue || w.journal.Received.floor() > w.heartbeat) &&
		(w.keyed() || w.session.Sync(context.Background()) == nil) {
		w.queueHeartbeat()
	}
	for w.send(); w.tokens > 0; w.tokens-- {
		<-w.inFlight
	}
	return nil
}

func (w *writer) pollSources() {
	if w.closing.Load() != nil {
		return
	}
	sources := w.ready
	w.ready = nil
	for _, s := range sources {
		switch {
		case s.ended():
		case w.journal.backlog >= s.window: // until a heartbeat wakes the writer
			w.ready = append(w.ready, s)
		case w.bytes >= roundBytes:
			w.ready = append(w.ready, s)
			w.wake()
		default:
			s.poll()
		}
	}
}

// done counts an inbound frame as received, from this round on.
func (w *writer) done(in inbound) {
	// The reader bounds a keyed peer's gaps. Another's heartbeats just stop rising.
	if w.tokens++; w.keyed() || w.journal.Received.gaps() <= maxGaps {
		w.journal.Received.add(in.id)
	}
}

// answer is done, with a frame for a request and none for a notification.
func (w *writer) answer(in inbound, p plan, f filling) {
	if w.done(in); in.isRequest {
		w.emit(p, f)
	}
}

// abandons reports whether an error ends the connection. The server's own failure is no outcome
// to record for a keyed peer, which will send the frame again.
func (w *writer) abandons(err error) bool {
	if w.err == nil && err != nil && (w.keyed() && isFailure(err) || w.session.Err() != nil) {
		w.err = err
	}
	return w.err != nil
}

func (w *writer) emit(p plan, f filling) uint64 {
	id := w.journal.number(p)
	w.queueAs(id, p, f)
	return id
}

func (w *writer) notify(method string, value any) {
	w.emit(plan{Shape: shapeNotice, Name: method, Value: marshal(value)}, filling{})
}

func (w *writer) queueAs(id uint64, p plan, f filling) {
	frame := p.frame(w.session, f)
	frame.ID = id
	w.queue(frame)
}

func (w *writer) queueHeartbeat() {
	w.heartbeat = w.journal.Received.floor()
	w.queue(webwire.Frame{Type: webwire.Heartbeat, ID: w.heartbeat})
}

func (w *writer) queue(f webwire.Frame) {
	data := f.Append(nil)
	w.frames, w.bytes = append(w.frames, data), w.bytes+len(data)
}

// send reports whether the socket took the frames. If not, nothing later can follow them.
func (w *writer) send() bool {
	var err error
	w.ws.Hold()
	for i := 0; i < len(w.frames) && err == nil; i++ {
		kind := websocket.MessageText
		if w.binary.Load() || !utf8.Valid(w.frames[i]) {
			kind = websocket.MessageBinary
		}
		err = w.ws.Write(context.Background(), kind, w.frames[i])
	}
	w.frames, w.bytes = nil, 0
	if err = cmp.Or(w.ws.Flush(), err); err != nil {
		if errors.Is(err, os.ErrDeadlineExceeded) {
			w.finish(closeTimeout)
		}
		w.finish(closeLost)
		w.ws.Abort()
	}
	return err == nil
}
