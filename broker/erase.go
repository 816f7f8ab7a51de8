package broker

import (
	"cmp"
	"context"
	"slices"
	"strings"
	"time"

	"github.com/oklog/ulid/v2"

	"github.com/annal-project/annal/store"
	"github.com/annal-project/annal/wal"
)

// Erasure says what to erase: everything that a Principal sent, or one Message of a
// Channel with its edits, or with Channel alone all of that channel's messages.
type Erasure struct {
	Channel   string
	Message   *ulid.ULID
	Principal string
	// ExpectedSeq is as in [Publish], for a Message.
	ExpectedSeq *uint64
}

// Erased reports a finished erasure.
type Erased struct {
	// ID is that of the record that ordered it.
	ID ulid.ULID `json:"id"`
	// Records is how many it covered.
	Records uint64 `json:"records"`
}

const (
	// Each erasure rewrites a segment, and may start a new one.
	erasureBurst    = 100
	erasureInterval = 10 * time.Second
	// maxErasures bounds those that one principal has waiting.
	maxErasures = 64
	// messagesPerReport bounds the list in one record of an erasure's progress.
	messagesPerReport = 4096
)

// Erase returns once the content has left every file in the data folder. Headers,
// positions and the hash chain stay. An author may erase its own message; the rest is
// for admins. Once ordered, an erasure is finished even if ctx ends or the process dies.
func (s *Session) Erase(ctx context.Context, what Erasure) (Erased, error) {
	return await(ctx, func(done func(Erased, error)) { s.EraseAsync(what, done) })
}

// EraseAsync is Erase without the wait for the rewriting. done is called exactly once.
func (s *Session) EraseAsync(what Erasure, done func(Erased, error)) {
	err := s.checkErasure(what)
	if err == nil && !s.principal.Load().Admin && !s.account.erasureRate.Allow() {
		err = Limit.Errorf("after %d erasures, a principal may order one every %v", erasureBurst, erasureInterval)
	}
	if err == nil && s.account.erasures.Add(1) > maxErasures {
		s.account.erasures.Add(-1)
		err = Limit.Errorf("a principal may have %d erasures under way", maxErasures)
	}
	if err != nil {
		done(Erased{}, s.Refuse("erase", what.Channel, s.broker.readFailed(err)))
		return
	}
	finish := func(erased Erased, err error) {
		s.account.erasures.Add(-1)
		done(erased, err)
	}
	args := store.EraseArgs{Principal: what.Principal}
	if what.Message != nil {
		args.Message = *what.Message
		// Subscribers learn of it as a deletion. That fails if it has already expired.
		_, err := s.Change(context.Background(), Change{Publish: Publish{Channel: what.Channel, ExpectedSeq: what.ExpectedSeq}, Target: args.Message, Delete: true})
		if err != nil && !NotFound.Is(err) {
			finish(Erased{}, err)
			return
		}
	}
	c := s.detailed(store.KindErase, what.Channel, nil)
	if c.record.Args = args.Append(nil); args == (store.EraseArgs{}) && !isReserved(what.Channel) {
		c.members = []*command{c, s.detailed(store.KindTrim, what.Channel, nil)}
	}
	s.submit(c, func(order Receipt, err error) {
		if err != nil {
			finish(Erased{}, err)
			return
		}
		go func() { finish(s.broker.finishErasure(order.ID)) }()
	})
}

func (s *Session) checkErasure(what Erasure) error {
	principal, err := s.admit(1)
	if err == nil {
		err = s.seeRevocations()
	}
	switch {
	case err != nil:
		return err
	case (what.Principal == "") == (what.Channel == ""), what.Principal != "" && what.Message != nil:
		return BadRequest.Errorf("erase a principal, a channel, or a channel's message")
	case what.Principal != "":
		return cmp.Or(principal.checkAdmin("erase a principal"), checkLabel("the principal", what.Principal))
	case strings.HasPrefix(what.Channel, store.RunPrefix):
		return s.broker.checkRunErasure(principal, what)
	case what.Message == nil:
		return cmp.Or(principal.checkAdmin("erase a channel"), principal.checkWrite(what.Channel))
	}
	if err := principal.checkWrite(what.Channel); err != nil {
		return err
	}
	if err := s.seeWrites(); err != nil {
		return err
	}
	id := *what.Message
	if held, err := s.broker.log.Holds(id); err != nil || !held || id.IsZero() {
		return cmp.Or(err, noSuchMessage(what.Channel, id))
	}
	// The log is asked, not the index: a message that has expired may be on disk still.
	r, err := s.broker.log.Get(wal.Position(id))
	if err != nil || r.Form == wal.Expired && principal.Admin {
		return err
	}
	if r.Kind != store.KindPublish || r.Channel != what.Channel {
		return noSuchMessage(what.Channel, id)
	}
	return checkAuthor(&r, principal.ID, principal.Admin)
}

// decideErase empties a channel that is being erased, in the same frame.
func (d *decider) decideErase(c *command) {
	d.append(c)
	if state := d.tx.Channel(c.record.Channel); c.members != nil && state.Seq > state.TrimmedSeq {
		trim := c.members[1]
		trim.record.Args = store.TrimArgs{Seq: state.Seq, ID: state.LastID}.Append(nil)
		d.append(trim)
	}
}

func (b *Broker) finishErasure(id ulid.ULID) (Erased, error) {
	erased := Erased{ID: id}
	err := b.maintain(b.running, func(ctx context.Context, m *maintainer) (err error) {
		// A sweep may have done it meanwhile. Going over it again changes nothing, and counts.
		erased.Records, err = m.erase(ctx, id)
		return err
	})
	if err == nil && b.node != nil {
		err = b.node.eraser.await(b.running, id)
	}
	return erased, err
}

// finishErasures carries out those that were ordered and cut short.
func (m *maintainer) finishErasures(ctx context.Context) error {
	ids, err := m.unfinishedErasures()
	for i := 0; i < len(ids) && err == nil; i++ {
		if m.node == nil || !m.node.eraser.hasCarriedOut(ids[i]) {
			_, err = m.erase(ctx, ids[i])
		}
	}
	return err
}

// unfinishedErasures lists, in order, those that the log or this node has not seen the end of.
func (b *Broker) unfinishedErasures() ([]ulid.ULID, error) {
	ids, owedErr := b.owedErasures()
	err := b.index.Range(store.Erasures, nil, nil, func(_ string, e store.Entry) bool {
		ids = append(ids, e.ID)
		return true
	})
	slices.SortFunc(ids, ulid.ULID.Compare)
	return slices.Compact(ids), cmp.Or(owedErr, err)
}

func (b *Broker) erasurePending(id ulid.ULID) (bool, error) {
	_, pending, err := b.index.Get(store.Erasures, store.AppendKey(nil, id.String()))
	return pending, err
}

func (s *Session) erasedCommand(id ulid.ULID, records uint64) *command {
	c := s.detailed(store.KindErased, "", nil)
	c.record.Args = store.ErasedArgs{Erasure: id, Done: true, Records: records}.Append(nil)
	return c
}

// decideErased logs an erasure's end once, however many nodes report it.
func (d *decider) decideErased(c *command) {
	args := store.ParseErasedArgs(c.record.Args)
	if _, pending := d.get(store.Erasures, args.Erasure.String()); pending || !args.Done {
		d.append(c)
	}
}

// erasure is one order being carried out.
type erasure struct {
	order wal.Record
	store.EraseArgs
	// only, if set, holds every position that the order can cover.
	only []uint64
	// first is the lowest position that it can cover.
	first uint64

	// runs are channels to erase whole, or if false only the principal's part of.
	runs         map[string]bool
	chatMessages map[ulid.ULID]bool
	// droppedRuns says to erase what is left of any run that has expired.
	droppedRuns bool
}

func (e *erasure) covers(r *wal.Record) bool {
	switch {
	case r.Position >= e.order.Position || r.Form == wal.Expired:
		return false
	case r.Kind == store.KindMachine: // others' instances depend on it
		return false
	case e.Principal != "":
		return r.Principal == e.Principal
	case r.Seq == 0 || r.Channel != e.order.Channel:
		return false
	}
	return e.Message.IsZero() || r.ID == e.Message || r.Kind == store.KindEdit && store.ParseMessageArgs(r.Args).TargetID == e.Message
}

func (e *erasure) reaches(s wal.SegmentInfo) bool {
	if e.only != nil {
		return slices.ContainsFunc(e.only, func(position uint64) bool { return s.First <= position && position <= s.Last })
	}
	return (s.First < e.order.Position || len(e.runs) > 0) && (s.Last >= e.first || e.droppedRuns)
}

func (m *maintainer) erase(ctx context.Context, id ulid.ULID) (records uint64, err error) {
	e := &erasure{}
	if e.order, err = m.log.Get(wal.Position(id)); err != nil {
		return 0, err
	}
	if e.order.Kind != store.KindErase { // it has expired, with all before it
		return 0, m.settleErasure(id)
	}
	e.EraseArgs = store.ParseEraseArgs(e.order.Args)
	e.first = wal.Position(e.Message)
	if err := m.findRuns(ctx, e); err != nil {
		return 0, err
	}
	if !e.Message.IsZero() && len(e.runs) == 0 && !e.droppedRuns {
		versions, err := m.reader.Versions(e.order.Channel, e.Message)
		state, stateErr := m.index.Channel(e.order.Channel)
		if err = cmp.Or(err, stateErr); err != nil {
			return 0, err
		}
		if wal.Position(e.Message) > state.TrimmedPosition() {
			e.only = versions
		}
	}
	m.reader.Forget(wal.Position(m.index.Last()))
	for _, s := range m.log.Segments() {
		if !e.reaches(s) {
			continue
		}
		count, err := m.eraseIn(ctx, s, e)
		if records += count; err != nil {
			return records, err
		}
		delete(m.debts, s.First) // a channel's erasure also trims it
	}
	if err := m.log.RemoveTornCopies(); err != nil {
		return records, err
	}
	if err := m.settleErasure(id); err != nil {
		return records, err
	}
	pending, err := m.erasurePending(id)
	if m.node != nil {
		m.node.eraser.carriedOut(id, records)
	} else if pending {
		_, err = m.session.submitAndWait(ctx, m.session.erasedCommand(id, records))
	}
	return records, err
}

func (m *maintainer) eraseIn(ctx context.Context, s wal.SegmentInfo, e *erasure) (records uint64, err error) {
	var forms []wal.Form
	var messages []store.Location
	changed := false
	err = m.eachRecord(ctx, s, func(r *wal.Record) error {
		form := r.Form
		covered, err := m.coversThroughRun(e, r)
		if !covered && err == nil {
			covered, err = m.coversThroughInstance(e, r)
		}
		if covered || e.covers(r) {
			if records++; form == wal.Whole {
				form, changed = wal.Erased, true
				if (covered || e.Principal != "") && r.Kind == store.KindPublish {
					messages = append(messages, store.Location{Channel: strings.Clone(r.Channel), Position: r.Position})
				}
			}
		}
		if form != r.Form && r.Kind == store.KindEdit && e.Principal != "" && err == nil {
			messages, err = m.appendIfCurrent(messages, r)
		}
		forms = append(forms, form)
		return err
	})
	if err != nil || !changed {
		return records, err
	}
	if s, err = m.sealed(s); err != nil {
		return records, err
	}
	forms = append(forms, make([]wal.Form, int(s.Last-s.First+1)-len(forms))...)
	// The report comes first, so that every erased message is listed in one.
	for part := range slices.Chunk(messages, messagesPerReport) {
		if err := m.record(ctx, store.KindErased, store.ErasedArgs{Erasure: e.order.ID, Messages: part}.Append(nil)); err != nil {
			return records, err
		}
	}
	return records, m.rewrite(ctx, s, forms)
}

// appendIfCurrent adds the message whose current text an edit holds, since erasing the
// edit leaves that message nothing to show.
func (m *maintainer) appendIfCurrent(messages []store.Location, edit *wal.Record) ([]store.Location, error) {
	target := wal.Position(store.ParseMessageArgs(edit.Args).TargetID)
	change, _, err := m.index.Get(store.Changes, store.PositionKey(nil, edit.Channel, target))
	if change.ID == edit.ID {
		messages = append(messages, store.Location{Channel: strings.Clone(edit.Channel), Position: target})
	}
	return messages, err
}
