package rcp

import (
	"strconv"
	"sync/atomic"
	"time"

	"github.com/annal-project/annal/broker"
	"github.com/annal-project/annal/broker/machine"
	"github.com/annal-project/annal/protocol/rcp"
)

// Upstream's clients drop the events that come right behind a watch's reply, and those
// that overrun a small buffer. So a watch begins after a pause, and a replay is paced.
const (
	watchPause  = 25 * time.Millisecond
	replayPause = 5 * time.Millisecond
	// replayBurst counts events, not steps: one instance may have few among its machine's many.
	replayBurst = 64
	// maxList is above any limit of the broker's on a list, so that its refusal is the one heard.
	maxList = 1024
)

type watch struct {
	id         string
	out        *outbox
	watcher    *broker.Watcher
	includeCtx bool
	// queued says that a poll is coming, so that waking need not ask for one.
	queued    atomic.Bool
	replaying bool // the writer's, as is unpaced
	unpaced   int  // events since the last pause
}

// wakeAfter needs queued to be set.
func (w *watch) wakeAfter(pause time.Duration) {
	time.AfterFunc(pause, func() {
		w.queued.Store(false)
		w.out.wakeWatch(w)
	})
}

func (c *conn) startWatch(r *reply, p *rcp.Params, what broker.Watch) (*watch, error) {
	w := &watch{out: &c.out, includeCtx: p.Bool("include_ctx", true)}
	what.From, what.Wake = p.Offset("from_offset"), func() { c.out.wakeWatch(w) }
	w.replaying = what.From != nil
	w.queued.Store(true) // until the reply has gone
	err := c.checked("watch", p)
	if err == nil {
		w.watcher, err = c.session.Watch(what)
	}
	if err != nil {
		return nil, err
	}
	c.lastWatch++
	w.id = "sub-" + strconv.FormatUint(c.lastWatch, 10)
	c.watches[w.id], r.watch = w, w
	return w, nil
}

func (c *conn) watchInstance(r *reply, p *rcp.Params) ([]byte, error) {
	id := p.Need("instance_id").Text("instance_id")
	w, err := c.startWatch(r, p, broker.Watch{Instance: &id})
	if err != nil {
		return nil, err
	}
	return rcp.Object{}.Text("subscription_id", w.id).Text("instance_id", id).
		Text("current_state", w.watcher.State).Uint("current_wal_offset", w.watcher.Offset).End(), nil
}

func (c *conn) watchAll(r *reply, p *rcp.Params) ([]byte, error) {
	w, err := c.startWatch(r, p, broker.Watch{
		Machines: p.Texts("machines", maxList), Events: p.Texts("events", maxList),
		FromStates: p.Texts("from_states", maxList), ToStates: p.Texts("to_states", maxList),
	})
	if err != nil {
		return nil, err
	}
	return rcp.Object{}.Text("subscription_id", w.id).Uint("wal_offset", w.watcher.Offset).End(), nil
}

func (c *conn) unwatch(_ *reply, p *rcp.Params) ([]byte, error) {
	id := p.Need("subscription_id").Text("subscription_id")
	err := c.checked("unwatch", p)
	w := c.watches[id]
	if err == nil && w == nil {
		err = c.session.Inquire("unwatch")
	} else if err == nil {
		delete(c.watches, id)
		w.watcher.Close()
	}
	return rcp.Object{}.Text("subscription_id", id).Bool("removed", w != nil).End(), err
}

// poll takes one step, so that replies and other watches get their turns.
func (w *writer) poll(watch *watch) {
	if w.broken {
		return
	}
	watch.queued.Store(false)
	found, more, err := watch.watcher.Poll()
	if err != nil { // RCP cannot say so, and silence would pass for no events
		w.finish()
		return
	}
	for i := range found {
		w.message = watch.event(w.message, &found[i])
		w.send(w.framing, w.message)
	}
	watch.unpaced += len(found)
	switch watch.replaying = watch.replaying && more; {
	case watch.replaying && watch.unpaced >= replayBurst:
		watch.unpaced = 0
		if !watch.queued.Swap(true) {
			watch.wakeAfter(replayPause)
		}
	case more:
		w.out.wakeWatch(watch)
	}
}

func (w *watch) event(buffer []byte, t *broker.Transition) []byte {
	payload := t.Payload
	if !machine.IsObject(payload) { // clients discard an event with any other
		payload = null
	}
	o := rcp.Object(buffer[:0]).Text("type", "event").Text("subscription_id", w.id).Text("instance_id", t.Instance).
		Text("machine", t.Machine).Uint("version", uint64(t.Version)).Uint("wal_offset", t.Offset).
		Text("from_state", t.From).Text("to_state", t.To).Text("event", t.Event).Raw("payload", payload)
	if w.includeCtx {
		o = o.Raw("ctx", t.Context)
	}
	return o.End()
}
