package broker

import (
	"cmp"
	"context"
	"slices"
	"sort"
	"time"

	"github.com/annal-project/annal/store"
	"github.com/annal-project/annal/wal"
)

const (
	// A segment is rewritten once a quarter of it is dead, or any of it has been for maxLinger.
	maxLinger = 24 * time.Hour
	// The newest segment is not sealed for less than this.
	minSealGain = 1 << 20
	// A segment that is waiting only for time to pass is examined at most this often.
	minRecheck = time.Hour
	// recordOverhead is about what expiring a record frees beyond its variable fields.
	recordOverhead = 8
	// carriedSize is about what recording a pin again costs.
	carriedSize  = 48
	pinsPerCarry = 1024
)

// debt is an estimate of what rewriting a segment would free. It is kept in memory
// only, so each segment that could owe something is examined once after a start.
type debt struct {
	bytes int64
	since time.Time // when bytes became positive
	// recheck is when time alone may have added to it, in Unix milliseconds.
	recheck uint64
	// last is the last position that was examined.
	last uint64
	// needed says that it holds something that stops its removal.
	needed bool
}

func (d *debt) due(s wal.SegmentInfo, now time.Time) bool {
	large := d.bytes >= s.Size/4 && (s.Sealed || d.bytes >= minSealGain)
	return d.bytes > 0 && (large || now.Sub(d.since) >= maxLinger)
}

func (m *maintainer) noteDead(segments []wal.SegmentInfo, r *wal.Record) {
	i := sort.Search(len(segments), func(i int) bool { return segments[i].Last >= r.Position })
	if i < len(segments) {
		m.debts[segments[i].First].add(int64(r.Size())+recordOverhead, m.opts.Now)
	}
}

// add does nothing for a segment that has yet to be examined.
func (d *debt) add(bytes int64, now func() time.Time) {
	if d == nil {
		return
	}
	if d.bytes == 0 {
		d.since = now()
	}
	d.bytes, d.needed = d.bytes+bytes, false
}

// compact frees the disk that expired records take: whole segments from the start of
// the log, and elsewhere all of a record but its hash.
func (m *maintainer) compact(ctx context.Context, thorough bool) error {
	now, horizon := m.opts.Now(), m.index.Trims().Horizon
	for first, bytes := range m.othersTrims.take() {
		m.debts[first].add(bytes, m.opts.Now)
	}
	oldest := true
	for _, s := range m.log.Segments() {
		if s.First > horizon && !m.pastActivityAge(s.ID.Time(), now) {
			break
		}
		d := m.debts[s.First]
		if !thorough && d != nil && !d.due(s, now) && uint64(now.UnixMilli()) < d.recheck &&
			(!s.Sealed || d.last == s.Last && (!oldest || d.needed)) {
			oldest = false
			continue
		}
		removed, err := m.compactSegment(ctx, s, oldest, thorough)
		if err != nil {
			return err
		}
		oldest = removed
	}
	return nil
}

func (m *maintainer) compactSegment(ctx context.Context, s wal.SegmentInfo, oldest, thorough bool) (removed bool, err error) {
	now := m.opts.Now()
	e, err := m.examine(ctx, s, now)
	if err != nil {
		return false, err
	}
	d := &debt{bytes: e.freed, since: now, last: s.Last, needed: e.needed}
	if before := m.debts[s.First]; before != nil && before.bytes > 0 {
		d.since = before.since
	}
	d.recheck = max(e.recheck, uint64(now.Add(min(minRecheck, cmp.Or(m.opts.ActivityAge, minRecheck))).UnixMilli()))
	if !s.Sealed && m.opts.ActivityAge > 0 { // it may yet gain records that will age
		d.recheck = min(d.recheck, uint64(now.Add(m.opts.ActivityAge).UnixMilli()))
	}
	m.debts[s.First] = d
	worthwhile := d.due(s, now) || thorough && d.bytes > 0
	switch {
	case !s.Sealed && worthwhile:
		if s, err = m.sealed(s); err != nil {
			return false, err
		}
		return m.compactSegment(ctx, s, oldest, true)
	case s.Sealed && oldest && !e.needed:
		return true, m.remove(ctx, s, e)
	case worthwhile:
		if err = m.rewrite(ctx, s, e.forms); err == nil {
			d.bytes = 0
		}
	}
	return false, err
}

// sealed returns a segment as it is once it takes no more records.
func (m *maintainer) sealed(s wal.SegmentInfo) (wal.SegmentInfo, error) {
	if s.Sealed {
		return s, nil
	}
	if err := m.log.Seal(); err != nil {
		m.fail(err)
		return s, m.Err()
	}
	segments := m.log.Segments()
	s = segments[slices.IndexFunc(segments, func(other wal.SegmentInfo) bool { return other.First == s.First })]
	// Its last records may be synced but not yet indexed. This waits for them.
	_, err := m.session.submitAndWait(m.running, m.session.barrier())
	return s, err
}

func (m *maintainer) pastActivityAge(millis uint64, now time.Time) bool {
	return m.opts.ActivityAge > 0 && int64(millis) < now.Add(-m.opts.ActivityAge).UnixMilli()
}

// rewrite cuts a sealed segment's records down to the given forms.
func (m *maintainer) rewrite(ctx context.Context, s wal.SegmentInfo, forms []wal.Form) error {
	args := store.CompactArgs{First: s.First, Last: s.Last}
	for _, form := range forms {
		if form != wal.Whole {
			args.Reduced++
		}
		if form == wal.Expired {
			args.Expired++
		}
	}
	if err := m.record(ctx, store.KindCompact, args.Append(nil)); err != nil {
		return err
	}
	return m.log.Rewrite(s.First, func(r *wal.Record) (wal.Form, error) { return forms[r.Position-s.First], ctx.Err() })
}

// remove deletes the oldest segment, once what rests on it is recorded again.
func (m *maintainer) remove(ctx context.Context, s wal.SegmentInfo, e *examination) error {
	var failure firstError
	for _, channel := range e.trims {
		state, err := m.index.Channel(channel)
		if err != nil {
			return err
		}
		again := store.TrimArgs{Seq: state.TrimmedSeq, ID: state.TrimmedID}
		m.session.submit(m.trimCommand(channel, again, state.TrimmedSeq), failure.note)
	}
	// A cluster's node may fail these and then recover, so a later success says nothing of them.
	if m.session.Settle(); failure.get() != nil {
		return failure.get()
	}
	for pins := range slices.Chunk(e.pins, pinsPerCarry) {
		c := m.session.detailed(store.KindCarry, "", nil)
		c.pins = pins
		if _, err := m.session.submitAndWait(ctx, c); err != nil {
			return err
		}
	}
	if err := m.record(ctx, store.KindCompact, store.CompactArgs{First: 1, Last: s.Last, Reduced: s.Last, Expired: s.Last}.Append(nil)); err != nil {
		return err
	}
	// An index that ended inside the segment would have to be rebuilt.
	if wal.Position(m.index.Last())-m.index.Backlog() < s.Last {
		if err := m.index.Checkpoint(); err != nil {
			return err
		}
	}
	delete(m.debts, s.First)
	return m.log.RemoveThrough(s.Last)
}

func (m *maintainer) record(ctx context.Context, kind wal.Kind, args []byte) error {
	c := m.session.detailed(kind, "", nil)
	c.record.Args = args
	_, err := m.session.submitAndWait(ctx, c)
	return err
}

// decideCarry records entries as they stand now, which may be later than when they were listed.
func (d *decider) decideCarry(c *command) {
	for _, pin := range c.pins {
		if e, live := d.tx.Get(pin.Table, pin.Key, d.now()); live {
			c.record.Args = store.AppendCarried(c.record.Args, pin.Table, pin.Key, e)
		}
	}
	if len(c.record.Args) > 0 {
		d.append(c)
	}
}
