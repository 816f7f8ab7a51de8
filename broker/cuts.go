package broker

import (
	"fmt"
	"sort"

	"github.com/annal-project/annal/store"
	"github.com/annal-project/annal/wal"
)

// cutAudit checks that the log announced every body and record that it no longer has.
// The hash chain cannot, since it is built to survive their removal.
type cutAudit struct {
	reduced, expired positionSet
	announced        []store.CompactArgs
}

func (a *cutAudit) add(r *wal.Record) {
	if r.Form != wal.Whole {
		a.reduced.add(r.Position)
	}
	if r.Form == wal.Expired {
		a.expired.add(r.Position)
	}
	if r.Kind == store.KindCompact {
		a.announced = append(a.announced, store.ParseCompactArgs(r.Args))
	}
}

// check is given the last position before the oldest segment.
func (a *cutAudit) check(removed uint64) error {
	if removed > a.removalAnnounced() {
		return fmt.Errorf("the log up to position %d was removed, but not by retention", removed)
	}
	if cuts := a.unexplained(); len(cuts) > 0 {
		return fmt.Errorf("content was removed at or near position %d, but not by erasure or retention", cuts[0].First)
	}
	return nil
}

// removalAnnounced returns the position up to which retention may have removed the log.
func (a *cutAudit) removalAnnounced() (through uint64) {
	for _, c := range a.announced {
		if c.First == 1 && c.Expired == c.Last {
			through = max(through, c.Last)
		}
	}
	return through
}

// unexplained returns the stretches whose cuts are not accounted for. A cut is accounted
// for if it lies in an announced range that has no more cuts than were announced.
func (a *cutAudit) unexplained() (cuts []wal.Stretch) {
	var ranges []store.CompactArgs
	for _, c := range a.announced {
		if found := a.count(c.First, c.Last); found.Reduced <= c.Reduced && found.Expired <= c.Expired {
			ranges = append(ranges, c)
		}
	}
	sort.Slice(ranges, func(i, j int) bool { return ranges[i].First < ranges[j].First })
	covered := uint64(0)
	for _, c := range append(ranges, store.CompactArgs{First: store.Newest}) {
		if c.First > covered+1 && a.reduced.within(covered+1, c.First-1) > 0 {
			cuts = append(cuts, wal.Stretch{First: a.reduced.next(covered + 1), Last: a.reduced.previous(c.First - 1)})
		}
		covered = max(covered, c.Last)
	}
	return cuts
}

// count returns the announcement that is true of a range.
func (a *cutAudit) count(first, last uint64) store.CompactArgs {
	return store.CompactArgs{First: first, Last: last, Reduced: a.reduced.within(first, last), Expired: a.expired.within(first, last)}
}

// announcements accounts for every cut in a log whose segments begin at starts. Each
// covers one segment, so that a later rewrite of one leaves the others true.
func (a *cutAudit) announcements(starts []uint64, last uint64) (all []store.CompactArgs) {
	if removed := starts[0] - 1; removed > 0 {
		all = append(all, store.CompactArgs{First: 1, Last: removed, Reduced: removed, Expired: removed})
	}
	for i, first := range starts {
		end := last
		if i+1 < len(starts) {
			end = starts[i+1] - 1
		}
		if c := a.count(first, end); c.Reduced > 0 {
			all = append(all, c)
		}
	}
	return all
}

// positionSet holds rising positions as runs.
type positionSet []positionRun

type positionRun struct {
	first, last uint64
	before      uint64 // positions in earlier runs
}

func (s *positionSet) add(position uint64) {
	if n := len(*s); n > 0 && (*s)[n-1].last+1 == position {
		(*s)[n-1].last++
	} else {
		*s = append(*s, positionRun{position, position, s.upTo(position)})
	}
}

func (s positionSet) upTo(position uint64) uint64 {
	i := sort.Search(len(s), func(i int) bool { return s[i].first > position })
	if i == 0 {
		return 0
	}
	run := s[i-1]
	return run.before + min(run.last, position) - run.first + 1
}

func (s positionSet) within(first, last uint64) uint64 { return s.upTo(last) - s.upTo(first-1) }

// next returns the first position in the set from the given one on. There must be one.
func (s positionSet) next(from uint64) uint64 {
	return max(from, s[sort.Search(len(s), func(i int) bool { return s[i].last >= from })].first)
}

// previous returns the last position in the set up to the given one. There must be one.
func (s positionSet) previous(through uint64) uint64 {
	return min(through, s[sort.Search(len(s), func(i int) bool { return s[i].first > through })-1].last)
}
