package wal

import (
	"errors"
	"fmt"
	"slices"
	"sort"

	"github.com/oklog/ulid/v2"
)

const (
	// Wanted records this close share one read of the offset table...
	maxTableGap  = 256
	maxTableSpan = 16 << 10
	// ...and those this many bytes apart share one read of the segment.
	maxReadGap  = 4 << 10
	maxReadSize = 256 << 10
)

// First returns the oldest position that a segment still covers.
func (l *Log) First() uint64 {
	if segments := *l.segments.Load(); len(segments) > 0 {
		return segments[0].first()
	}
	return 1
}

// Read passes visit the records at the given rising positions until it returns
// false. A position that retention has removed gives an [Expired] record. visit
// may copy the record but not keep the pointer, and must not call the log.
func (l *Log) Read(positions []uint64, visit func(*Record) bool) error {
	return l.ReadInto(nil, positions, visit)
}

// ReadInto is [Log.Read] into the capacity of space, as far as that goes. The records are
// valid until space is used again.
func (l *Log) ReadInto(space []byte, positions []uint64, visit func(*Record) bool) error {
	last := l.Head().Position()
	for _, position := range positions {
		if position == 0 || position > last {
			return fmt.Errorf("position %d is not in the log, which ends at %d", position, last)
		}
	}
	rd := reader{visit: visit, space: space[:cap(space)]}
	for len(positions) > 0 && !rd.stopped {
		n, err := l.readSome(positions, &rd)
		if errors.Is(err, errSegmentRemoved) {
			rd.record = Record{Position: positions[0], Form: Expired}
			n, rd.stopped = 1, !visit(&rd.record)
		} else if err != nil {
			return err
		}
		positions = positions[n:]
	}
	return nil
}

type reader struct {
	visit   func(*Record) bool
	stopped bool
	record  Record
	table   []uint32
	space   []byte
}

func (rd *reader) take(size int) (data []byte) {
	if size > len(rd.space) {
		return make([]byte, size)
	}
	data, rd.space = rd.space[:size:size], rd.space[size:]
	return data
}

// readSome reads the leading positions that lie close together in one segment.
func (l *Log) readSome(positions []uint64, rd *reader) (int, error) {
	segments := *l.segments.Load()
	base := positions[0]
	i := sort.Search(len(segments), func(i int) bool { return segments[i].first() > base })
	if i == 0 {
		return 0, errSegmentRemoved
	}
	s := segments[i-1]
	n, end := 1, min(s.end(), base+maxTableSpan)
	for n < len(positions) && positions[n] < end && positions[n]-positions[n-1] <= maxTableGap {
		n++
	}
	if err := l.files.acquire(s); err != nil {
		return 0, err
	}
	defer s.mu.RUnlock()
	span := int(positions[n-1]-base) + 1
	table, err := s.locate(base, span, slices.Grow(rd.table[:0], span+1))
	if err != nil {
		return 0, err
	}
	rd.table = table
	for wanted := positions[:n]; len(wanted) > 0; {
		from, to, count := table[wanted[0]-base], table[wanted[0]-base+1], 1
		for ; count < len(wanted); count++ {
			next := wanted[count] - base
			if table[next]-to > maxReadGap || table[next+1]-from > maxReadSize {
				break
			}
			to = table[next+1]
		}
		data := rd.take(int(to - from))
		if err := s.readAt(data, int64(from)); err != nil {
			return 0, err
		}
		for _, position := range wanted[:count] {
			at := table[position-base]
			if _, err := rd.record.decodeEntry(data[at-from:], position); err != nil {
				return 0, damage(s.path, int64(at), "position %d: %v", position, err)
			}
			if rd.stopped = !rd.visit(&rd.record); rd.stopped {
				return n, nil
			}
		}
		wanted = wanted[count:]
	}
	return n, nil
}

// Get returns the record at a position.
func (l *Log) Get(position uint64) (record Record, err error) {
	err = l.Read([]uint64{position}, func(r *Record) bool {
		record = *r
		return false
	})
	return record, err
}

// Scan is [Log.Read] for every position from first to last that a segment covers.
func (l *Log) Scan(first, last uint64, visit func(*Record) bool) error {
	var positions []uint64
	going := true
	// Stretches grow, so that a scan that stops early has read little.
	for stretch := uint64(16); going; stretch = min(stretch*4, 4096) {
		if first = max(first, l.First()); first > last {
			break
		}
		positions = slices.Grow(positions[:0], int(min(stretch, last-first+1)))
		for ; first <= last && uint64(len(positions)) < stretch; first++ {
			positions = append(positions, first)
		}
		err := l.Read(positions, func(r *Record) bool {
			going = visit(r)
			return going
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// Holds reports whether id names a record of this log, even an expired one. The
// zero ID, which stands before the first record, belongs to every log.
func (l *Log) Holds(id ulid.ULID) (bool, error) {
	head, position := l.Head(), Position(id)
	if id.IsZero() || id == head.ID {
		return true, nil
	}
	if position == 0 || position > head.Position() || id.Compare(head.ID) > 0 || !sameLog(id, head.ID) {
		return false, nil
	}
	// An expired record has no ID to compare. But a restore begins a new segment, so an
	// ID from the history that it cut off is older than the segment at its position.
	segments := *l.segments.Load()
	if i := sort.Search(len(segments), func(i int) bool { return segments[i].first() > position }); i > 0 && id.Time() < segments[i-1].id.Time() {
		return false, nil
	}
	r, err := l.Get(position)
	return err == nil && (r.Form == Expired || r.ID == id), err
}

// Before returns the ID of a record such that every record after it that is
// still held has a time of millis or later, and none up to it has. That is the
// zero ID if no record is earlier.
func (l *Log) Before(millis uint64) (ulid.ULID, error) {
	head := l.Head()
	if head.ID.Time() < millis {
		return head.ID, nil
	}
	segments := *l.segments.Load()
	i := sort.Search(len(segments), func(i int) bool { return segments[i].id.Time() >= millis })
	if i == 0 {
		return ulid.ULID{}, nil
	}
	s := segments[i-1]
	found := s.id
	for low, high := s.first()+1, min(s.end()-1, head.Position()); low <= high; {
		middle := low + (high-low)/2
		var id ulid.ULID // of the first record from middle on that has one
		err := l.Scan(middle, high, func(r *Record) bool {
			id = r.ID
			return r.Form == Expired
		})
		if err != nil {
			return found, err
		}
		if id.IsZero() || id.Time() >= millis {
			high = middle - 1
		} else {
			found, low = id, Position(id)+1
		}
	}
	return found, nil
}
