package replay

import (
	"time"

	"github.com/oklog/ulid/v2"

	"github.com/annal-project/annal/protocol/mtw"
	"github.com/annal-project/annal/wal"
)

// Place is where reading begins. The zero Place is the start of the log.
type Place struct {
	After ulid.ULID
	// since is the time that was asked for, if any. Messages before it are
	// neither wanted nor missed.
	since uint64
	// trimsKnown is the last trim record that chose the place, and so leaves no gap.
	trimsKnown uint64
}

// Since returns the place before the first record at or after a time.
func (r *Reader) Since(t time.Time) (Place, error) {
	defer r.spend()()
	since, last := uint64(max(t.UnixMilli(), 0)), r.store.Last()
	id, err := r.log.Before(since)
	if id.Compare(last) > 0 { // synced, but not yet shown to readers
		id = last
	}
	return Place{After: id, since: since}, err
}

// BeforeLast returns the place before the last count messages, up to the record
// end, of the given channels and patterns.
func (r *Reader) BeforeLast(names []string, count int, end ulid.ULID) (Place, error) {
	if count == 0 {
		return Place{After: end}, nil
	}
	for {
		// A trim under way could leave the place before a gap that nobody asked to cross.
		trims := r.store.Trims()
		place, err := r.beforeLast(names, count, end)
		if err != nil || r.store.Trims() == trims {
			place.trimsKnown = trims.Latest
			return place, err
		}
	}
}

func (r *Reader) beforeLast(names []string, count int, end ulid.ULID) (Place, error) {
	if len(names) != 1 || mtw.IsPattern(names[0]) {
		positions, err := r.lastOfPatterns(names, wal.Position(end), count+1)
		if err != nil || len(positions) == 0 {
			return Place{After: end}, err
		}
		place, err := r.placeAt(positions[0])
		if err == nil && len(positions) <= count { // nothing earlier matches, so any earlier place will do
			place.After, err = r.log.Before(place.After.Time())
		}
		return place, err
	}
	for through := wal.Position(end); ; {
		limit := min(count, 4096) + 1
		state, positions, err := r.store.Through(names[0], through, limit)
		if err != nil || len(positions) < limit {
			return Place{After: state.TrimmedID}, err
		}
		if through, count = positions[0], count-(limit-1); count == 0 {
			return r.placeAt(through)
		}
	}
}

func (r *Reader) placeAt(position uint64) (Place, error) {
	record, err := r.log.Get(position)
	return Place{After: record.ID}, err
}
