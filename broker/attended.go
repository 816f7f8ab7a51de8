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
	c, err := s.taskCommand(t)
	if err == nil && !s.broker.calls.attended(t.Handler) {
		var repeat bool
		if _, repeat, err = s.broker.index.Get(store.Keys, []byte(keyDigest(c.record.Principal, t.IdempotencyKey))); err == nil && !repeat {
			err = NotFound.Errorf("nobody serves %q", t.Agent+t.Channel)
		}
	}
	if err != nil {
		done(Receipt{}, s.Refuse("task", cmp.Or(t.Channel, t.Chat), s.broker.readFailed(err)))
		return
	}
	s.submit(c, done)
}

// attended counts a worker that is within its grace period as present.
func (d *dispatcher) attended(key Handler) bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	h := d.handlers[key]
	return h != nil && (len(h.orphans) > 0 || slices.ContainsFunc(h.workers, func(w *Worker) bool { return !w.draining }))
}
