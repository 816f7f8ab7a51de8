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

// check is given the last position before the oldest segment. A cut is accounted for
// if it lies in an announced range that has no more cuts than were announced.
func (a *cutAudit) check(removed uint64) error {
	var ranges []store.CompactArgs
	for _, c := range a.announced {
		if a.reduced.within(c.First, c.Last) <= c.Reduced && a.expired.within(c.First, c.Last) <= c.Expired {
			ranges = append(ranges, c)
		}
		if c.First == 1 && c.Expired >= removed && c.Expired == c.Last {
			removed = 0
		}
	}
	if removed > 0 {
		return fmt.Errorf("the log up to position %d was removed, but not by retention", removed)
	}
	sort.Slice(ranges, func(i, j int) bool { return ranges[i].First < ranges[j].First })
	covered := uint64(0)
	for _, c := range append(ranges, store.CompactArgs{First: store.Newest}) {
		if c.First > covered+1 && a.reduced.within(covered+1, c.First-1) > 0 {
			return fmt.Errorf("content was removed at or near position %d, but not by erasure or retention", a.reduced.next(covered+1))
		}
		covered = max(covered, c.Last)
	}
	return nil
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
