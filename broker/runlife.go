package broker

import (
	"cmp"
	"context"

	"github.com/oklog/ulid/v2"

	"github.com/annal-project/annal/store"
	"github.com/annal-project/annal/wal"
)

// dropsPerStep is how many runs are taken from the index at a time.
const dropsPerStep = 1024

// dropOldRuns expires each run as a whole, with its channel and its place in the index.
func (m *maintainer) dropOldRuns(ctx context.Context) error {
	if m.opts.Runs.MaxAge == 0 {
		return nil
	}
	newest := lastIDAt(m.opts.Now().Add(-m.opts.Runs.MaxAge))
	for cutoff := newest.Time(); ; {
		var checkedAt uint64
		if m.node != nil { // another node may yet need a run, to find all that an erasure covers
			checkedAt = wal.Position(m.index.Last())
			if unfinished, err := m.unfinishedErasures(); err != nil || len(unfinished) > 0 {
				return err
			}
		}
		var old []ulid.ULID
		err := m.index.EachRun(newest, func(run *store.Run) bool {
			if run.State.Final() && run.EndedAt <= cutoff && (run.Chat == "" || run.Posted) {
				old = append(old, run.ID)
			}
			return len(old) < dropsPerStep
		})
		if err != nil || len(old) == 0 {
			return err
		}
		for _, id := range old {
			name := store.RunChannel(id)
			state, err := m.index.Channel(name)
			if err == nil { // this is for the disk that it notes as freed
				_, err = m.excess(ctx, name, state, RetentionRule{}, store.Newest)
			}
			if err != nil {
				return err
			}
			drop := m.trimCommand(name, store.TrimArgs{Seq: state.Seq, ID: state.LastID, Drop: true}, state.TrimmedSeq)
			drop.causeCheckedAt = checkedAt
			_ = m.queue.put(drop, true)
		}
		if _, err := m.session.submitAndWait(ctx, m.session.barrier()); err != nil {
			return err
		}
		newest = old[len(old)-1]
	}
}

// EraseRun is [Session.Erase] for a run's records and its chat message, for its requester
// or an admin. It cancels the run first. Who, when, which tools and how many tokens remain.
func (s *Session) EraseRun(ctx context.Context, id ulid.ULID) (Erased, error) {
	return s.Erase(ctx, Erasure{Channel: store.RunChannel(id)})
}

func (b *Broker) checkRunErasure(principal *Principal, what Erasure) error {
	run, err := b.runIn(principal, what.Channel)
	switch {
	case err != nil:
		return err
	case run == nil || what.Message != nil:
		return BadRequest.Errorf("a run is erased as a whole, one at a time")
	case !principal.Admin && principal.ID != run.Requester:
		return Forbidden.Errorf("only a run's requester or an admin may erase it")
	}
	return nil
}

// findRuns extends an erasure to the runs that hold copies of its content: the chunks behind
// an agent's chat message, the message made from a run's chunks, and the answers to an
// erased principal's tasks. Those still open are cancelled, so that nothing more is added.
func (m *maintainer) findRuns(ctx context.Context, e *erasure) error {
	e.runs, e.chatMessages = map[string]bool{}, map[ulid.ULID]bool{}
	var open []ulid.ULID
	take := func(run *store.Run, whole bool) {
		if e.runs[store.RunChannel(run.ID)] = whole; run.Chat != "" {
			e.chatMessages[run.ChatMessage()] = true
		}
		if !run.State.Final() || run.Chat != "" && !run.Posted {
			open = append(open, run.ID)
		}
	}
	id, one := store.RunOf(e.order.Channel)
	var err error
	switch {
	case one:
	case !e.Message.IsZero(): // an agent's chat message directly follows its task
		var before wal.Record
		if before, err = m.log.Get(max(wal.Position(e.Message)-1, 1)); before.Kind == store.KindTask && store.ParseTaskArgs(before.Args).Chat != "" {
			id, one = before.ID, true
		}
		e.droppedRuns = before.Form == wal.Expired && m.opts.Runs.MaxAge > 0
	default:
		e.droppedRuns = true
		err = m.index.EachRun(e.order.ID, func(run *store.Run) bool {
			if e.Principal == "" && run.Chat == e.order.Channel || e.Principal == run.Requester {
				take(run, true)
			} else if e.Principal != "" && e.Principal == run.Worker {
				take(run, false)
			}
			return true
		})
	}
	if one && err == nil {
		var run store.Run
		var held bool
		if run, held, err = m.index.Run(id); held {
			take(&run, true)
		}
		if held && run.Chat != "" { // its readers learn of it as a deletion, and are not sent the text first
			deletion := m.chatCommand(store.KindDelete, run.Handler, run.Chat)
			deletion.record.Args = store.MessageArgs{TargetID: run.ChatMessage()}.Append(nil)
			_ = m.queue.put(deletion, true)
		}
		e.runs[store.RunChannel(id)] = true
		e.first = wal.Position(id)
	}
	if err == nil {
		err = m.findInferences(e, take)
	}
	if err != nil || len(e.runs) == 0 {
		return err
	}
	for _, id := range open {
		_ = m.queue.put(m.session.endCommand(id, endCancelled, unlessEnded), true)
	}
	if _, err := m.session.submitAndWait(ctx, m.session.barrier()); err != nil {
		return err
	}
	if err := m.findToolRuns(ctx, e); err != nil {
		return err
	}
	return m.poster.post(ctx, open...)
}

// coversThroughRun has no upper bound, since a run goes on until it is cancelled.
func (m *maintainer) coversThroughRun(e *erasure, r *wal.Record) (bool, error) {
	switch {
	case r.Seq == 0 || r.Form == wal.Expired || r.Kind == store.KindDelete:
		return false, nil
	case !store.IsRunKind(r.Kind):
		return e.chatMessages[cmp.Or(store.ParseMessageArgs(r.Args).TargetID, r.ID)], nil
	}
	if whole, found := e.runs[r.Channel]; found || !e.droppedRuns {
		return whole || found && r.Principal == e.Principal, nil
	}
	// Nothing says any more whose a dropped run was, and it is only waiting to be compacted.
	id, _ := store.RunOf(r.Channel)
	_, held, err := m.index.Run(id)
	return !held && r.Position < e.order.Position, err
}
