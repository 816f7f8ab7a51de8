package broker

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"time"

	"github.com/oklog/ulid/v2"

	"github.com/annal-project/annal/store"
	"github.com/annal-project/annal/wal"
)

const (
	defaultConcurrency = 100
	maxConcurrency     = 10_000
	maxSessionWorkers  = 100
)

// WorkerOptions describe a worker.
type WorkerOptions struct {
	Handler
	// Concurrency is how many runs it takes at once, by default 100.
	Concurrency int
	// ID, if set, asks for its unfinished runs back whenever it registers, and fences
	// off any earlier registration with that ID.
	ID string
	// Wake is called, and must not block, when [Worker.Poll] may find more.
	// Leave it nil to use [Worker.Next] instead.
	Wake func(*Worker)

	mdp bool // it is an [MDPClient]
}

// Worker is a session's registration for a handler's runs. It answers through
// [Session.Output]. One goroutine at a time reads it.
type Worker struct {
	session *Session
	opts    WorkerOptions
	owner   string
	since   time.Time
	at      uint64 // the log's position then
	resumed []ulid.ULID
	alarm   alarm
	// rest is what the last poll left of an errand.
	rest *errand

	// Guarded by dispatcher.mu.
	runs     map[ulid.ULID]*openRun
	inbox    []errand
	err      error // why it has ended
	draining bool
}

// Register makes the session a worker. The first poll needs no wake-up.
func (s *Session) Register(opts WorkerOptions) (*Worker, error) {
	w, err := s.register(opts)
	if err != nil {
		return nil, s.Refuse("register", opts.Channel, err)
	}
	right, _ := opts.right() // checked by register
	s.note(store.KindRegister, right, details{"worker": w.owner, "worker_id": opts.ID, "concurrency": w.opts.Concurrency})
	_ = s.broker.catchUp() // so that the other nodes know of it; if they cannot yet, they will
	return w, nil
}

func (p *Principal) checkServe(h Handler) error {
	right, err := h.right()
	if err == nil && (isReserved(right) || !p.Admin && !covers(p.Serve, right)) {
		return Forbidden.Errorf("these credentials may not serve %q", right)
	}
	return err
}

func (s *Session) register(opts WorkerOptions) (*Worker, error) {
	principal, err := s.admit(1)
	if err != nil {
		return nil, err
	}
	if opts.ID != "" {
		err = checkLabel("worker_id", opts.ID)
	}
	if isMDP(opts.Handler) && !opts.mdp {
		err = Forbidden.Errorf("only an MDP client may answer on a channel that begins with %q", mdpSpace)
	}
	if opts.Concurrency < 0 || opts.Concurrency > maxConcurrency {
		err = BadRequest.Errorf("concurrency must be from 1 to %d", maxConcurrency)
	}
	if err = cmp.Or(principal.checkServe(opts.Handler), err, s.keep()); err != nil {
		return nil, err
	}
	if err := s.broker.catchUp(); err != nil { // or it might not be given a run that it had on another node
		return nil, err
	}
	opts.Concurrency = cmp.Or(opts.Concurrency, defaultConcurrency)
	w := &Worker{session: s, opts: opts, at: wal.Position(s.broker.index.Last()), owner: randomID(), runs: map[ulid.ULID]*openRun{}}
	if opts.Wake != nil {
		w.alarm.init(func() { opts.Wake(w) })
	} else {
		w.alarm.init(nil)
	}
	return w, s.broker.calls.register(w)
}

func (d *dispatcher) register(w *Worker) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	s := w.session
	if err := s.Err(); err != nil {
		return err
	}
	if s.workers[w.opts.Handler] == nil && len(s.workers) >= maxSessionWorkers {
		return Limit.Errorf("a connection may register %d times", maxSessionWorkers)
	}
	h := d.handler(w.opts.Handler)
	var inHand map[ulid.ULID]*openRun
	if old := s.workers[w.opts.Handler]; old != nil {
		inHand = maps.Clone(old.runs)
	}
	for _, old := range slices.Clone(h.workers) {
		if old.session == s || w.opts.ID != "" && old.opts.ID == w.opts.ID && old.principal() == w.principal() {
			d.retire(old, errFenced)
		}
	}
	if s.workers == nil {
		s.workers = map[Handler]*Worker{}
	}
	s.workers[w.opts.Handler], h.workers, w.since = w, append(h.workers, w), time.Now()
	w.share()
	away := maps.Clone(h.orphans)
	maps.Copy(away, h.elsewhere)
	for _, id := range slices.SortedFunc(maps.Keys(away), ulid.ULID.Compare) {
		switch run := away[id]; {
		case w.opts.ID != "" && run.workerID == w.opts.ID && run.principal == w.principal():
			d.assign(run, w, true, false)
			w.resumed = append(w.resumed, id)
		case inHand[id] != nil: // the connection never left
			d.assign(run, w, false, false)
			w.resumed = append(w.resumed, id)
			w.send(errand{run: id, unread: true})
		case w.couldHaveHad(run):
			w.send(errand{run: id, unread: true})
		}
	}
	d.dispatch(w.opts.Handler)
	return nil
}

func (w *Worker) principal() string { return w.session.peer.Principal.ID }

// couldHaveHad reports whether a run is an orphan of a worker that, like this one, has no ID.
// One that was here before that worker was given the run is another, perhaps one that it fenced off.
func (w *Worker) couldHaveHad(run *openRun) bool {
	return run.isOrphan() && w.opts.ID == "" && run.workerID == "" && run.principal == w.principal() &&
		!w.since.Before(run.assignedAt)
}

// hasRoom counts the inbox too, so that a worker which has stopped reading is given no more.
func (w *Worker) hasRoom() bool {
	return !w.draining && len(w.runs) < w.opts.Concurrency && len(w.inbox) < 2*w.opts.Concurrency && w.session.Err() == nil
}

// Handler is what the worker serves.
func (w *Worker) Handler() Handler { return w.opts.Handler }

// Resumed lists the runs that it was given back, oldest first. Any other that it was working on has ended.
func (w *Worker) Resumed() []ulid.ULID { return w.resumed }

// Superseded reports whether its own session has registered for the same handler again.
func (w *Worker) Superseded() bool {
	d := w.session.broker.calls
	d.mu.Lock()
	defer d.mu.Unlock()
	return w.err != nil && w.session.workers[w.opts.Handler] != nil
}

// Drain gives the session's worker no new runs, and lets it finish those it has.
func (s *Session) Drain(h Handler) error {
	d := s.broker.calls
	d.mu.Lock()
	w := s.workers[h]
	if w != nil {
		w.draining = true
		w.share()
		for _, run := range w.newestFirst() {
			if !run.resumed { // or it would arrive after the worker was told that no more will
				d.release(run)
			}
		}
		d.dispatch(h)
	}
	d.mu.Unlock()
	if w == nil {
		return s.Refuse("unregister", h.Channel, NotFound.Errorf("this connection has no such registration"))
	}
	right, _ := h.right() // checked by register
	s.note(store.KindRegister, right, details{"worker": w.owner, "concurrency": 0})
	return nil
}

// Close ends the registration. Its runs wait for it to come back, for the grace period.
func (w *Worker) Close() { w.end(errClosed) }

func (w *Worker) end(why error) {
	d := w.session.broker.calls
	d.mu.Lock()
	defer d.mu.Unlock()
	d.retire(w, why)
	d.dispatch(w.opts.Handler)
}

func (d *dispatcher) retire(w *Worker, why error) {
	if w.err != nil {
		return
	}
	h := d.handler(w.opts.Handler)
	h.workers = slices.DeleteFunc(h.workers, func(other *Worker) bool { return other == w })
	delete(w.session.workers, w.opts.Handler)
	for _, run := range w.newestFirst() {
		d.release(run)
	}
	w.err, w.inbox = why, nil
	w.share()
	w.alarm.ring()
}

// newestFirst is the order in which to give runs back, each to the front of the queue.
func (w *Worker) newestFirst() []*openRun {
	return slices.SortedFunc(maps.Values(w.runs), func(a, b *openRun) int { return b.id.Compare(a.id) })
}

func (s *Session) allWorkers() []*Worker {
	d := s.broker.calls
	d.mu.Lock()
	defer d.mu.Unlock()
	return slices.Collect(maps.Values(s.workers))
}

// ownerFor returns the Source that the session's output to a run must have. Writing to
// an orphan adopts it. For a run that has ended it returns none, and decide says why.
func (d *dispatcher) ownerFor(s *Session, principal *Principal, id ulid.ULID) (string, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	run := d.open[id]
	if run == nil {
		return "", nil
	}
	w, err := d.claimant(s, principal, run)
	if err != nil {
		return "", err
	}
	if run.worker != w {
		if !w.couldHaveHad(run) {
			return "", errFenced
		}
		d.assign(run, w, false, false)
	}
	run.resumed = true
	return w.owner, nil
}

func (d *dispatcher) claimant(s *Session, principal *Principal, run *openRun) (*Worker, error) {
	if run.principal != principal.ID {
		return nil, noSuchRun(run.id)
	}
	w := s.workers[run.handler]
	if w == nil {
		return nil, Fenced.Errorf("this connection is not registered for the run, or another has taken over")
	}
	if principal.Admin {
		return w, nil
	}
	return w, principal.checkServe(run.handler)
}

// Resume takes over a run from any earlier worker of the same principal, and has its task
// and tool results sent again. With restart, the output so far is abandoned instead, and
// readers are told to drop it.
func (s *Session) Resume(ctx context.Context, id ulid.ULID, restart bool) error {
	principal, err := s.admit(1)
	if err == nil {
		err = s.broker.calls.resume(s, principal, id, restart)
	}
	if err != nil {
		return s.Refuse("resume", store.RunChannel(id), err)
	}
	_, err = s.submitAndWait(ctx, s.barrier())
	return err
}

func (d *dispatcher) resume(s *Session, principal *Principal, id ulid.ULID, restart bool) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	run := d.open[id]
	if run == nil {
		return NotFound.Errorf("no open run %s", id)
	}
	w, err := d.claimant(s, principal, run)
	if err == nil {
		run.resumed = true
		d.assign(run, w, !restart, restart)
		d.dispatch(run.handler)
	}
	return err
}
