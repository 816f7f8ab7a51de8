package broker

import (
	"cmp"
	"encoding/json"
	"slices"
	"strings"
	"time"

	"github.com/annal-project/annal/store"
	"github.com/annal-project/annal/wal"
)

// In a cluster every dispatcher sees every run, and gives runs only to its own workers. Each
// assignment holds only if the run's owner is still the one expected, so the log picks one
// of the nodes that try, and the others then fall in with it.

// holder is who has a run.
type holder struct{ owner, principal, workerID string }

// peerWorker is a worker on another node. Its exported fields are what that node shares.
type peerWorker struct {
	Handler       Handler
	Principal, ID string
	// At is the log's position when it registered, which orders registrations on different nodes.
	At       uint64
	Draining bool

	since time.Time
}

// share needs dispatcher.mu.
func (w *Worker) share() {
	b := w.session.broker
	if b.node == nil {
		return
	}
	var value []byte
	if w.err == nil {
		value, _ = json.Marshal(peerWorker{Handler: w.opts.Handler, Principal: w.principal(), ID: w.opts.ID, At: w.at, Draining: w.draining}) // plain fields
	}
	b.share(sharedWorker+w.owner, string(value))
}

func (d *dispatcher) onPeerWorker(owner, old, value string) {
	var worker peerWorker
	if json.Unmarshal([]byte(cmp.Or(value, old)), &worker) != nil {
		return
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	h := d.handler(worker.Handler)
	defer d.dispatch(worker.Handler)
	if value == "" {
		delete(h.peerWorkers, owner)
		for _, run := range h.elsewhere {
			if run.owner == owner {
				d.strand(run)
			}
		}
		return
	}
	if worker.since = time.Now(); old != "" {
		worker.since = h.peerWorkers[owner].since
	}
	h.peerWorkers[owner] = worker
	for _, run := range h.orphans {
		if run.owner == owner {
			d.leaveElsewhere(run)
		}
	}
	for _, w := range slices.Clone(h.workers) {
		if worker.ID != "" && w.opts.ID == worker.ID && w.principal() == worker.Principal &&
			cmp.Or(cmp.Compare(w.at, worker.At), strings.Compare(w.owner, owner)) < 0 {
			d.retire(w, errFenced)
		}
	}
}

// expectAssignment counts an assignment until it is known whether it held.
func (d *dispatcher) expectAssignment(run *openRun, c *command) {
	run.claims++
	c.settled = func() {
		d.mu.Lock()
		defer d.mu.Unlock()
		// On a node that has stopped, another try would fail at once, for ever.
		if run.claims--; d.open[run.id] == run && d.broker.Err() == nil {
			d.reconcile(run)
		}
	}
}

func (d *dispatcher) observeAssignment(run *openRun, r *wal.Record, args store.RunArgs) {
	if run.logged = (holder{}); args.State == store.Running {
		run.logged = holder{strings.Clone(r.Source), strings.Clone(r.Principal), strings.Clone(args.WorkerID)}
	}
	d.reconcile(run)
}

// reconcile makes a run what the log says, once this node has nothing more under way for it.
func (d *dispatcher) reconcile(run *openRun) {
	if run.claims > 0 || run.owner == run.logged.owner {
		return
	}
	d.detach(run)
	run.holder, run.announce, run.resumed, run.assignedAt = run.logged, false, run.logged.owner != "", time.Now()
	h := d.handler(run.handler)
	if _, known := h.peerWorkers[run.owner]; known {
		d.leaveElsewhere(run)
	} else if run.owner == "" {
		run.queued = h.queue.PushFront(run)
	} else {
		d.strand(run)
	}
	d.dispatch(run.handler)
}

func (d *dispatcher) leaveElsewhere(run *openRun) {
	d.detach(run)
	run.elsewhere, d.handler(run.handler).elsewhere[run.id] = true, run
}

// strand takes a run whose worker has left another node. It may be back here already.
func (d *dispatcher) strand(run *openRun) {
	d.orphan(run)
	run.orphanedAt = run.assignedAt // this node hears of a departure late, perhaps after the return
	run.timer.Reset(0)
	for _, w := range d.handler(run.handler).workers {
		if w.opts.ID != "" && w.opts.ID == run.workerID && w.principal() == run.principal {
			d.assign(run, w, true, false)
			return
		} else if w.couldHaveHad(run) {
			w.send(errand{run: run.id, unread: true})
		}
	}
}

// mayBeBackElsewhere is [dispatcher.mayReturnAs] for the other nodes' workers.
func (d *dispatcher) mayBeBackElsewhere(run *openRun) bool {
	for _, w := range d.handler(run.handler).peerWorkers {
		if w.ID == "" && run.workerID == "" && w.Principal == run.principal && !w.since.Before(run.assignedAt) {
			return true
		}
	}
	return false
}

func (h *handler) servedElsewhere() bool {
	for _, w := range h.peerWorkers {
		if !w.Draining {
			return true
		}
	}
	return false
}
