package broker

import (
	"container/list"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/oklog/ulid/v2"

	"github.com/annal-project/annal/replay"
	"github.com/annal-project/annal/store"
	"github.com/annal-project/annal/wal"
)

const (
	maxOpenRuns            = 200_000
	maxOpenRunsOfPrincipal = 10_000
)

// dispatcher matches runs with workers and watches their deadlines. It decides nothing:
// it submits commands that hold only if the run is still as it saw it, and tells a worker
// only what has been committed.
//
// The commit loop takes mu, so nothing that holds it may wait for the queue.
type dispatcher struct {
	broker *Broker
	server *Session

	mu       sync.Mutex
	observed uint64 // the last position that workers have been told of
	open     map[ulid.ULID]*openRun
	handlers map[Handler]*handler
	// byRequester finds a principal's open runs by the id that it gave the task.
	byRequester map[string]*requested
}

type requested struct {
	count      int
	byClientID map[string][]*openRun
}

type handler struct {
	queue   list.List // of *openRun, oldest first
	workers []*Worker
	// orphans are the runs whose worker is away.
	orphans map[ulid.ULID]*openRun
	// In a cluster: the other nodes' workers, by owner, and the runs that they have.
	peerWorkers map[string]peerWorker
	elsewhere   map[ulid.ULID]*openRun
}

type openRun struct {
	id                          ulid.ULID
	handler                     Handler
	requester, source, clientID string
	queued                      *list.Element
	timer                       *time.Timer
	mdp                         *mdpCall
	// mdpNode is the node that has an MDP call's client, if that is another.
	mdpNode string

	// holder is as the log has it, or is about to. In a cluster, logged is as the log has
	// it now, and claims counts this node's assignments that are under way.
	holder
	logged    holder
	claims    int
	worker    *Worker // nil while it is queued, an orphan or elsewhere
	elsewhere bool
	// announce says that the worker is to be sent the task once its assignment is
	// committed, and resumed that a worker may have begun on it.
	announce, resumed bool
	// graceEnds is when an orphan is given up.
	assignedAt, orphanedAt, graceEnds time.Time
}

func newDispatcher(b *Broker, server *Session) *dispatcher {
	return &dispatcher{
		broker: b, server: server,
		open: map[ulid.ULID]*openRun{}, handlers: map[Handler]*handler{}, byRequester: map[string]*requested{},
	}
}

// load takes up the runs that were open when the broker last stopped.
func (d *dispatcher) load() error {
	b := d.broker
	var ids []ulid.ULID
	err := b.index.Range(store.OpenRuns, nil, nil, func(_ string, e store.Entry) bool {
		ids = append(ids, e.ID)
		return true
	})
	if err != nil {
		return err
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	d.observed = wal.Position(b.index.Last())
	for _, id := range ids {
		state, _, err := b.index.Run(id)
		if err != nil {
			return err
		}
		if state.State.Final() {
			b.poster.add(id)
			continue
		}
		task, err := b.log.Get(wal.Position(id))
		if err != nil {
			return err
		}
		// Time that the server was down is nobody's fault, so every run gets the grace.
		run := d.add(&task, b.opts.Runs.Grace)
		if state.State == store.Running {
			run.logged = holder{state.Owner, state.Worker, state.WorkerID}
			run.holder, run.resumed = run.logged, true
			d.orphan(run)
		} else {
			run.queued = d.handler(run.handler).queue.PushBack(run)
		}
	}
	return nil
}

func (d *dispatcher) stop() {
	d.mu.Lock()
	defer d.mu.Unlock()
	for _, run := range d.open {
		run.timer.Stop()
	}
}

func (d *dispatcher) checkRoom(p *Principal) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	if len(d.open) >= maxOpenRuns {
		return Limit.Errorf("the server has its %d open runs", maxOpenRuns)
	}
	if mine := d.byRequester[p.ID]; !p.Admin && mine != nil && mine.count >= maxOpenRunsOfPrincipal {
		return Limit.Errorf("a principal may have %d open runs", maxOpenRunsOfPrincipal)
	}
	return nil
}

// FindRun returns the run that a peer means by ref: an open run whose task it gave that
// ClientID, preferably on this session, or else the run with that ULID.
func (s *Session) FindRun(ref string) (ulid.ULID, error) {
	id, err := s.findRun(ref)
	if err != nil && s.broker.node != nil && s.broker.catchUp() == nil {
		return s.findRun(ref)
	}
	return id, err
}

func (s *Session) findRun(ref string) (ulid.ULID, error) {
	d := s.broker.calls
	d.mu.Lock()
	defer d.mu.Unlock()
	var runs []*openRun
	if mine := d.byRequester[s.peer.Principal.ID]; mine != nil {
		runs = mine.byClientID[ref]
	}
	for _, run := range slices.Backward(runs) {
		if run.source == s.id {
			return run.id, nil
		}
	}
	if len(runs) == 1 {
		return runs[0].id, nil
	}
	id, err := ulid.ParseStrict(ref)
	if err != nil {
		return id, NotFound.Errorf("%.64q is neither a run's ULID nor the id of one open task", ref)
	}
	return id, nil
}

// observe is given each committed record of a run, other than plain output.
func (d *dispatcher) observe(r *wal.Record) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.observed = r.Position; r.Kind == store.KindTask {
		run := d.add(r, shortestSilence(store.ParseTaskArgs(r.Args)))
		run.queued = d.handler(run.handler).queue.PushBack(run)
		d.dispatch(run.handler)
		return
	}
	id, _ := store.RunOf(r.Channel)
	run, args := d.open[id], store.ParseRunArgs(r.Args)
	if run == nil {
		return
	}
	news := errand{run: id, after: r.Position - 1, through: r.Position}
	switch r.Kind {
	case store.KindAssign:
		if run.announce && run.worker != nil && r.Source == run.owner && args.State == store.Running {
			run.announce = false
			run.worker.send(errand{run: id, through: r.Position, task: true, resumed: run.resumed})
		}
		if d.broker.node != nil {
			d.observeAssignment(run, r, args)
		}
	case store.KindToolResult:
		if !run.announce { // else the task will bring it along
			d.tell(run, news)
		}
	case store.KindEnd:
		if args.Index == 0 && run.resumed { // else the worker said so itself, or knows of no such run
			d.tell(run, news)
		}
		d.remove(run)
		d.broker.poster.add(id)
	}
}

func (d *dispatcher) tell(run *openRun, news errand) {
	if run.worker == nil {
		for _, w := range d.mayReturnAs(run) {
			w.send(news)
		}
	} else {
		run.worker.send(news)
	}
}

// mayReturnAs lists the workers that could be an orphan's own, come back without an ID.
// Nothing tells them apart, so each hears of the run and the first to write has it.
func (d *dispatcher) mayReturnAs(run *openRun) (workers []*Worker) {
	for _, w := range d.handler(run.handler).workers {
		if w.couldHaveHad(run) && !w.since.Before(run.orphanedAt) {
			workers = append(workers, w)
		}
	}
	return workers
}

func (d *dispatcher) handler(key Handler) *handler {
	if d.handlers[key] == nil {
		d.handlers[key] = &handler{orphans: map[ulid.ULID]*openRun{}, elsewhere: map[ulid.ULID]*openRun{}, peerWorkers: map[string]peerWorker{}}
	}
	return d.handlers[key]
}

func (d *dispatcher) add(task *wal.Record, firstCheck time.Duration) *openRun {
	run := &openRun{
		id: task.ID, handler: handlerOf(store.ParseTaskArgs(slices.Clone(task.Args))),
		requester: strings.Clone(task.Principal), source: strings.Clone(task.Source),
		clientID: strings.Clone(replay.ParseContent(task.Body).ClientID),
	}
	run.timer = time.AfterFunc(firstCheck, func() { d.check(run) })
	d.open[run.id] = run
	mine := d.byRequester[run.requester]
	if mine == nil {
		mine = &requested{byClientID: map[string][]*openRun{}}
		d.byRequester[run.requester] = mine
	}
	if mine.count++; run.clientID != "" {
		mine.byClientID[run.clientID] = append(mine.byClientID[run.clientID], run)
	}
	return run
}

func (d *dispatcher) remove(run *openRun) {
	run.timer.Stop()
	delete(d.open, run.id)
	mine := d.byRequester[run.requester]
	if same := slices.DeleteFunc(mine.byClientID[run.clientID], func(other *openRun) bool { return other == run }); len(same) > 0 {
		mine.byClientID[run.clientID] = same
	} else {
		delete(mine.byClientID, run.clientID)
	}
	if mine.count--; mine.count == 0 {
		delete(d.byRequester, run.requester)
	}
	d.detach(run)
	d.dispatch(run.handler)
}

// detach takes a run out of the queue, the orphans or its worker's hands.
func (d *dispatcher) detach(run *openRun) {
	h := d.handler(run.handler)
	delete(h.elsewhere, run.id)
	if delete(h.orphans, run.id); run.queued != nil {
		h.queue.Remove(run.queued)
	}
	if run.worker != nil {
		delete(run.worker.runs, run.id)
	}
	run.queued, run.worker, run.elsewhere = nil, nil, false
}

// dispatch gives waiting runs to the least busy workers that have room.
func (d *dispatcher) dispatch(key Handler) {
	h := d.handler(key)
	for h.queue.Len() > 0 {
		best := -1
		for i, w := range h.workers {
			if w.hasRoom() && (best < 0 || len(w.runs) < len(h.workers[best].runs)) {
				best = i
			}
		}
		if best < 0 {
			return
		}
		w := h.workers[best]
		h.workers = append(slices.Delete(h.workers, best, best+1), w) // equals take turns
		d.assign(h.queue.Front().Value.(*openRun), w, true, false)
	}
	if len(h.workers)+len(h.orphans)+len(h.peerWorkers)+len(h.elsewhere) == 0 {
		delete(d.handlers, key)
	}
}

// assign makes w the only one that may write to the run.
func (d *dispatcher) assign(run *openRun, w *Worker, announce, restart bool) {
	d.recordOwner(run, w, store.RunDetails{State: store.Running, WorkerID: w.opts.ID, Restart: restart})
	d.detach(run)
	run.holder = holder{w.owner, w.principal(), w.opts.ID}
	run.worker, run.announce, run.assignedAt, w.runs[run.id] = w, announce, time.Now(), run
}

func (d *dispatcher) recordOwner(run *openRun, w *Worker, details store.RunDetails) {
	c := w.session.detailed(store.KindAssign, store.RunChannel(run.id), nil)
	c.record.Source, c.record.Args = w.owner, store.RunArgs{RunDetails: details}.Append(nil)
	if c.runRule, c.owner = ifOwnedBy, run.owner; d.broker.node != nil {
		d.expectAssignment(run, c)
	}
	d.broker.queue.force(c)
}

// release lets go of a departing worker's run. Only one that no worker has been sent
// goes back in the queue: any other may already have had its effects.
func (d *dispatcher) release(run *openRun) {
	if run.resumed {
		d.orphan(run)
		run.timer.Reset(0)
		return
	}
	d.recordOwner(run, run.worker, store.RunDetails{State: store.Queued})
	d.detach(run)
	run.holder, run.announce = holder{}, false
	run.queued = d.handler(run.handler).queue.PushFront(run)
}

func (run *openRun) isOrphan() bool { return run.worker == nil && run.queued == nil && !run.elsewhere }

func (d *dispatcher) orphan(run *openRun) {
	d.detach(run)
	run.orphanedAt, run.announce = time.Now(), false
	run.graceEnds = run.orphanedAt.Add(d.broker.opts.Runs.Grace)
	d.handler(run.handler).orphans[run.id] = run
}
