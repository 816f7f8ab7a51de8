package broker

import (
	"cmp"
	"encoding/binary"
	"slices"
	"sync/atomic"

	"github.com/annal-project/annal/protocol/mtw"
	"github.com/annal-project/annal/replay"
	"github.com/annal-project/annal/store"
	"github.com/annal-project/annal/wal"
)

const (
	// maxWatchFilter bounds each list of a [Watch].
	maxWatchFilter = 64
	maxPosition    = 1<<48 - 1
)

// Watch selects transitions: those of one Instance, or else of every machine that may be
// read. A transition must be in each list that is not empty.
type Watch struct {
	Instance                               *string
	Machines, Events, FromStates, ToStates []string
	// From is the first log position wanted. Without it, only new transitions come.
	From *uint64
	// Wake is called, and must not block, when [Watcher.Poll] may find more.
	Wake func()
}

// Transition is an applied event. Payload and Context are JSON, and must not be changed.
type Transition struct {
	Machine, Instance, Event, From, To string
	Version                            uint32
	Offset                             uint64
	Payload, Context                   []byte
}

// Watcher is a cursor on the log, so one that is slow loses nothing and holds nothing.
// It counts as a subscription until it is closed, which closing its session does not do.
type Watcher struct {
	// Offset is the latest change, and State the instance's, when the watch began.
	Offset uint64
	State  string

	session *Session
	watch   Watch
	channel string
	cursor  *replay.Cursor
	closed  atomic.Bool
}

// Watch starts a watcher. Its first Poll needs no waking.
func (s *Session) Watch(watch Watch) (*Watcher, error) {
	w := &Watcher{session: s, watch: watch, channel: allMachines}
	after, err := w.locate()
	if err != nil {
		return nil, s.Refuse("watch", "", s.broker.readFailed(err))
	}
	var from replay.Place // a cursor reads only the position in this ID
	binary.BigEndian.PutUint64(from.After[4:], min(after, maxPosition))
	w.cursor = s.broker.reader.Follow(w.channel, from, watch.Wake)
	w.count(1)
	s.note(store.KindSubscribe, w.channel, details{"watch": true, "after": after})
	return w, nil
}

func (w *Watcher) count(change int64) {
	w.session.counted.Add(change)
	w.session.account.subscriptions.Add(change)
}

// locate returns the position after which the watch begins.
func (w *Watcher) locate() (after uint64, err error) {
	s, b, watch := w.session, w.session.broker, &w.watch
	principal, err := s.admit(1)
	if err == nil {
		err = cmp.Or(w.check(principal), s.keep())
	}
	if err == nil {
		err = s.seeWrites()
	}
	if err != nil {
		return 0, err
	}
	var earliest uint64
	if watch.Instance != nil {
		var instance store.Instance
		instance, err = liveInstance(b.index.Machines(), principal, *watch.Instance)
		w.channel, w.Offset, w.State, after, earliest = instance.Channel, instance.Last, instance.State, instance.Last, instance.First
	} else {
		after = wal.Position(b.index.Last())
		if w.Offset, err = b.latestMachineRecord(principal); len(watch.Machines) == 1 && err == nil {
			w.channel, err = principal.checkMachine(watch.Machines[0], readMachine)
		}
	}
	if watch.From != nil {
		after = max(max(*watch.From, 1)-1, earliest)
	}
	return after, err
}

func (w *Watcher) check(principal *Principal) error {
	s, watch := w.session, &w.watch
	for _, list := range [][]string{watch.Machines, watch.Events, watch.FromStates, watch.ToStates} {
		if len(list) > maxWatchFilter || slices.ContainsFunc(list, func(name string) bool { return len(name) > maxLabelLen }) {
			return BadRequest.Errorf("a filter lists at most %d names of up to %d bytes", maxWatchFilter, maxLabelLen)
		}
	}
	switch perSession, perPrincipal := s.broker.opts.MaxSubscriptions, s.broker.accounts.limits.Subscriptions; {
	case watch.Wake == nil:
		return BadRequest.Errorf("a watch needs a Wake function")
	case watch.Instance == nil && len(principal.readable(allMachines)) == 0:
		return Forbidden.Errorf("these credentials may not read any machine")
	case s.counted.Load() >= int64(perSession):
		return Limit.Errorf("a connection may have %d watches and subscriptions", perSession)
	case !principal.Admin && s.account.subscriptions.Load() >= int64(perPrincipal):
		return Limit.Errorf("a principal may have %d watches and subscriptions", perPrincipal)
	}
	return nil
}

// Poll returns the next transitions in order, and whether to call again without being
// woken. Rights are those that the session has now. One goroutine calls it.
func (w *Watcher) Poll() (found []Transition, more bool, err error) {
	if w.closed.Load() {
		return nil, false, nil
	}
	step, err := w.cursor.Next(nil)
	if err = cmp.Or(w.session.Err(), w.session.broker.readFailed(err)); err != nil {
		return nil, false, err
	}
	principal, view := w.session.principal.Load(), w.session.broker.readMachines()
	for _, m := range step.Messages {
		args := store.ParseMachineArgs(m.Args)
		t := Transition{Machine: machineOf(m.Channel), Instance: args.Instance, Event: args.Event, From: args.From, To: args.State, Version: args.Version, Offset: m.Position}
		if m.Kind != store.KindTransition || !w.watch.selects(&t) || !principal.mayRead(m.Channel) {
			continue
		}
		for key, value := range mtw.Members(view.entryShown(&m.Record)) {
			switch string(key) {
			case "payload":
				t.Payload = value
			case "ctx":
				t.Context = value
			}
		}
		found = append(found, t)
	}
	if view.Err != nil {
		return nil, false, w.session.broker.readFailed(view.Err)
	}
	return found, step.More, nil
}

func (w *Watch) selects(t *Transition) bool {
	in := func(list []string, name string) bool { return len(list) == 0 || slices.Contains(list, name) }
	return (w.Instance == nil || *w.Instance == t.Instance) &&
		in(w.Machines, t.Machine) && in(w.Events, t.Event) && in(w.FromStates, t.From) && in(w.ToStates, t.To)
}

// Close ends the watch. Any goroutine may call it.
func (w *Watcher) Close() {
	if w.closed.Swap(true) {
		return
	}
	w.cursor.Close()
	if w.count(-1); w.session.Err() == nil {
		w.session.note(store.KindUnsubscribe, w.channel, details{"watch": true})
	}
}
