package broker

import (
	"cmp"
	"slices"

	"github.com/annal-project/annal/store"
)

// StartIfServed is [Session.StartAsync] for a caller that would rather not wait for a worker
// to turn up: with none registered, it is refused as [NotFound]. Only a principal that may
// ask the handler learns that. A repeat still finds its first run.
func (s *Session) StartIfServed(t Task, done func(Receipt, error)) {
	if calls := s.broker.calls; calls.attended(t.Handler) || s.broker.catchUp() != nil || calls.attended(t.Handler) {
		s.StartAsync(t, done)
		return
	}
	_, repeat, err := s.broker.index.Get(store.Keys, []byte(keyDigest(s.peer.Principal.ID, t.IdempotencyKey)))
	if repeat {
		s.StartAsync(t, done)
		return
	}
	err = cmp.Or(err, s.checkTask(t), NotFound.Errorf("nobody serves %.255q", t.Agent+t.Channel))
	done(Receipt{}, s.Refuse("task", cmp.Or(t.Channel, t.Chat), s.broker.readFailed(err)))
}

// attended counts a worker that is within its grace period as present.
func (d *dispatcher) attended(key Handler) bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	h := d.handlers[key]
	return h != nil && (len(h.orphans) > 0 || h.servedElsewhere() || slices.ContainsFunc(h.workers, func(w *Worker) bool { return !w.draining }))
}
