package broker

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"strings"

	"github.com/oklog/ulid/v2"

	"github.com/annal-project/annal/store"
	"github.com/annal-project/annal/wal"
)

// salvage reads a damaged log twice: to learn what must go, and to copy the rest.
type salvage struct {
	dir    string
	opts   RepairOptions
	report Repaired

	// The old index, unless it is unreadable or of another log.
	indexed ulid.ULID
	heads   map[string]store.Channel

	// dropped are the sound records of batches that are not whole, in order.
	dropped  []Loss
	channels map[string]*salvagedChannel
	// trims are those that only the old index still knows.
	trims  lateTrims
	cuts   cutAudit
	newest ulid.ULID
}

type salvagedChannel struct {
	// seq is the last one kept, and known the last that there is any sign of.
	seq, known, trimmed uint64
	holes               []MissingSeqs
}

func newSalvage(dir string, opts RepairOptions) *salvage {
	s := &salvage{dir: dir, opts: opts, channels: map[string]*salvagedChannel{}, trims: lateTrims{}}
	s.report.Lost, s.report.Tampered, s.report.Missing = []Loss{}, []Loss{}, []MissingSeqs{}
	s.indexed, s.heads, _ = store.ReadHeads(indexPath(dir)) // the report says what is unknown without them
	return s
}

func (s *salvage) channel(name string) *salvagedChannel {
	c := s.channels[name]
	if c == nil {
		c = new(salvagedChannel)
		s.channels[strings.Clone(name)] = c
	}
	return c
}

func (s *salvage) read(ctx context.Context, segment func(ulid.ULID) error, visit func(*wal.Record, bool) error) (wal.Salvaged, error) {
	return wal.Salvage(ctx, logDir(s.dir), wal.SalvageOptions{FS: s.opts.FS, Reached: s.indexed, Segment: segment, Visit: visit, Progress: s.opts.Progress})
}

// run fills in the report, and writes the repaired log to out unless that is nil.
func (s *salvage) run(ctx context.Context, out wal.FS) error {
	found, err := s.survey(ctx)
	if err != nil {
		return err
	}
	log := wal.NewBuilder(out, logDir(s.dir), found.Start)
	defer log.Close()
	lost, tampered := neighbours{list: s.report.Lost}, neighbours{list: s.report.Tampered}
	dropped := s.dropped
	_, err = s.read(ctx, func(name ulid.ULID) error {
		if s.newest = later(s.newest, name); out == nil {
			return nil
		}
		return log.StartSegment(name)
	}, func(r *wal.Record, _ bool) error {
		s.newest = later(s.newest, r.ID)
		if len(dropped) > 0 && r.Position >= dropped[0].First {
			if r.Position == dropped[0].Last {
				dropped = dropped[1:]
			}
			*r = wal.Record{Position: r.Position, Form: wal.Expired}
		}
		lost.add(r)
		tampered.add(r)
		if s.keep(r); out == nil {
			return nil
		}
		return log.Add(r)
	})
	if err != nil {
		return err
	}
	if s.listMissing(); out == nil {
		return nil
	}
	return s.record(log)
}

func later(a, b ulid.ULID) ulid.ULID {
	if a.Compare(b) > 0 {
		return a
	}
	return b
}

// survey is the first pass.
func (s *salvage) survey(ctx context.Context) (wal.Salvaged, error) {
	var cuts cutAudit
	var batches brokenBatches
	indexFits := true
	found, err := s.read(ctx, nil, func(r *wal.Record, lost bool) error {
		if batches.add(r, lost); !lost {
			cuts.add(r)
		}
		if r.Form == wal.Expired {
			return nil
		}
		indexFits = indexFits && wal.SameLog(r.ID, s.indexed) && r.ID.Compare(s.indexed) == cmp.Compare(r.Position, wal.Position(s.indexed))
		if r.Seq > 0 {
			s.channel(r.Channel).known = r.Seq
		} else if r.Kind == store.KindTrim {
			s.channel(r.Channel).trimmed = store.ParseTrimArgs(r.Args).Seq
		}
		return nil
	})
	if err != nil {
		return found, err
	}
	if !indexFits {
		s.indexed, s.heads = ulid.ULID{}, nil
	}
	for name, head := range s.heads {
		c := s.channel(name)
		if c.known = max(c.known, head.Seq); head.TrimmedSeq > c.trimmed {
			c.trimmed, s.trims[name] = head.TrimmedSeq, &store.TrimArgs{Seq: head.TrimmedSeq, ID: head.TrimmedID}
		}
	}
	s.newest, s.dropped = s.indexed, batches.finish(found.Last)
	s.listLosses(found, &cuts)
	return found, nil
}

func (s *salvage) listLosses(found wal.Salvaged, cuts *cutAudit) {
	report := &s.report
	removed := cuts.removalAnnounced()
	if len(found.Lost) > 0 && found.MarkedFirst > 0 { // the announcement may be among them
		removed = max(removed, found.MarkedFirst-1)
	}
	if start := found.Start.Position(); start > removed {
		found.Lost = append(found.Lost, wal.Stretch{First: removed + 1, Last: start})
	}
	add := func(list *[]Loss, cause string, stretches []wal.Stretch) {
		for _, s := range stretches {
			loss := Loss{First: s.First, Last: s.Last, Cause: cause, File: s.File, Offset: s.Offset}
			if cause == "damaged" && s.File == "" {
				loss.Cause = "missing"
			}
			*list = append(*list, loss)
		}
		slices.SortFunc(*list, func(a, b Loss) int { return cmp.Compare(a.First, b.First) })
	}
	report.Lost = append(report.Lost, s.dropped...)
	add(&report.Lost, "damaged", found.Lost)
	add(&report.Tampered, "altered", found.Altered)
	// An announcement follows what it announces, and a lost one proves nothing.
	add(&report.Tampered, "blanked", slices.DeleteFunc(cuts.unexplained(), func(cut wal.Stretch) bool {
		return slices.ContainsFunc(found.Lost, func(lost wal.Stretch) bool { return lost.Last > cut.First })
	}))
	for _, loss := range report.Lost {
		report.LostRecords += loss.Last - loss.First + 1
		report.Unattributed = report.Unattributed || loss.Cause != "batch" && loss.Last > wal.Position(s.indexed)
	}
	report.Kept, report.Foreign = found.Last-report.LostRecords, found.Foreign
	if found.LastChain != (wal.Hash{}) {
		report.OldHead = formatHead(found.Last, found.LastChain)
	}
}

// keep is given each record as the repaired log will have it.
func (s *salvage) keep(r *wal.Record) {
	s.report.Detached = r.Kind == store.KindBatch || s.report.Detached && r.Kind != store.KindRecover
	s.cuts.add(r)
	if s.trims.count(r); r.Seq > 0 {
		c := s.channel(r.Channel)
		c.skipTo(r.Seq - 1)
		c.seq = r.Seq
	}
}

// skipTo notes that the messages after the last one kept are missing, up to seq.
func (c *salvagedChannel) skipTo(seq uint64) {
	if first := max(c.seq, c.trimmed) + 1; first <= seq {
		c.holes = append(c.holes, MissingSeqs{First: first, Last: seq})
	}
}

func (s *salvage) listMissing() {
	for _, name := range slices.Sorted(maps.Keys(s.channels)) {
		c := s.channels[name]
		c.skipTo(c.known)
		for _, hole := range c.holes {
			hole.Channel = name
			s.report.Missing = append(s.report.Missing, hole)
		}
	}
}

// brokenBatches finds what is left of the atomic batches that lost a record.
type brokenBatches struct {
	lastLost uint64
	// The batch being read has, as far as is known, the positions from first to end.
	first, end uint64
	members    []uint64
	dropped    []Loss
}

func (b *brokenBatches) add(r *wal.Record, lost bool) {
	if r.Position > b.end {
		b.finish(b.end)
	}
	if lost {
		b.lastLost = r.Position
	}
	if r.Kind != store.KindPublish && !store.IsMachineKind(r.Kind) {
		return
	}
	args := store.ParseMessageArgs(r.Args)
	if len(b.members) == 0 {
		if b.first, b.end = r.Position, r.Position+args.Following; args.Continues {
			b.first--
		}
	}
	b.members = append(b.members, r.Position)
}

// finish judges the current batch in a log that has been read up to last.
func (b *brokenBatches) finish(last uint64) []Loss {
	if b.lastLost >= b.first || b.end > last {
		for _, position := range b.members {
			if n := len(b.dropped); n > 0 && b.dropped[n-1].Last+1 == position {
				b.dropped[n-1].Last++
			} else {
				b.dropped = append(b.dropped, Loss{First: position, Last: position, Cause: "batch"})
			}
		}
	}
	b.members = b.members[:0]
	return b.dropped
}

// neighbours fills in the records on each side of some losses, which are in order.
type neighbours struct {
	list          []Loss
	last          ulid.ULID
	begun, passed int
}

func neighbour(id ulid.ULID) *Neighbour {
	if id.IsZero() {
		return nil
	}
	return &Neighbour{ID: id, Time: id.Timestamp().UTC()}
}

func (n *neighbours) add(r *wal.Record) {
	for ; n.begun < len(n.list) && n.list[n.begun].First <= r.Position; n.begun++ {
		n.list[n.begun].After = neighbour(n.last)
	}
	if r.Form == wal.Expired {
		return
	}
	for n.last = r.ID; n.passed < n.begun && n.list[n.passed].Last < r.Position; n.passed++ {
		n.list[n.passed].Before = neighbour(r.ID)
	}
}
