package wal

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"slices"

	"github.com/oklog/ulid/v2"
)

// SalvageOptions configure [Salvage].
type SalvageOptions struct {
	FS FS
	// Reached is the ID of a record that the log is known to have held, or zero.
	Reached ulid.ULID
	// Segment is told where a segment should begin, by its name.
	Segment func(name ulid.ULID) error
	// Visit is given every position in order. A lost one is an [Expired] record with no hash.
	Visit    func(r *Record, lost bool) error
	Progress func(done, total int64)
}

// Stretch is a run of positions, and where it begins on disk.
type Stretch struct {
	First, Last uint64
	// File is empty if no file is left that could have held them.
	File   string
	Offset int64
}

// Salvaged describes what is left of a log.
type Salvaged struct {
	// Start is the head before the oldest segment. MarkedFirst is the position that the
	// mark expects after it, or 0.
	Start       Head
	MarkedFirst uint64
	// Last is the highest position that there is any sign of. LastChain is the chain that
	// was stored for it, or zero.
	Last      uint64
	LastChain Hash
	Lost      []Stretch
	// Altered have sound checksums, but are not what the hash chain covers.
	Altered []Stretch
	// Foreign are files from another log.
	Foreign []string
}

const (
	// maxLostRun keeps a false position from filling the disk with stubs.
	maxLostRun = 1 << 28
	// stubsPerSegment is where a run of lost positions begins another segment.
	stubsPerSegment = 1 << 20
)

// Salvage reads every record whose own checksum holds from a closed log, whatever else
// is damaged. It changes nothing, and holds one segment in memory.
func Salvage(ctx context.Context, dir string, opts SalvageOptions) (Salvaged, error) {
	m, err := readMark(opts.FS, dir)
	if err != nil {
		return Salvaged{}, err
	}
	s := &salvager{opts: opts, Salvaged: Salvaged{MarkedFirst: m.first}}
	segments, err := s.list(dir)
	if err != nil {
		return Salvaged{}, err
	}
	reached := uint64(0)
	if sameLog(m.segment, segments[0].id) {
		reached = m.last
	}
	if sameLog(opts.Reached, segments[0].id) {
		reached = max(reached, Position(opts.Reached))
	}
	var done, total int64
	for _, segment := range segments {
		total += segment.size.Load()
	}
	for i, segment := range segments {
		limit := uint64(0)
		if i+1 < len(segments) {
			limit = segments[i+1].first() - 1
		}
		if err := cmp.Or(s.salvage(segment, limit), ctx.Err()); err != nil {
			return Salvaged{}, err
		}
		if done += segment.size.Load(); opts.Progress != nil {
			opts.Progress(done, total)
		}
	}
	err = s.lose(reached, "", 0)
	return s.Salvaged, err
}

type salvager struct {
	Salvaged
	opts   SalvageOptions
	hasher hasher
	// lastID is that of the last record to have one, and name that of the segment begun last.
	lastID, name ulid.ULID
	// chain continues a stored value from just before unchecked, unless a loss came between.
	chain     Hash
	chained   bool
	unchecked Stretch
}

// list returns this log's segments in order. One whose header is damaged has no nonce.
func (s *salvager) list(dir string) ([]*segment, error) {
	all, err := listSegments(s.opts.FS, dir)
	if err != nil {
		return nil, err
	}
	votes, ours := map[[2]byte]int64{}, ulid.ULID{}
	tag := func(id ulid.ULID) [2]byte { return [2]byte(id[12:14]) }
	for _, segment := range all {
		var fault *DamageError
		if err := segment.readEnds(s.opts.FS, false); err != nil && !errors.As(err, &fault) && !isUnreadable(err) {
			return nil, err
		}
		if segment.nonce == 0 && Position(segment.id) > 1 {
			segment.previous.ID = leastID(ulid.ULID{}, segment.id, Position(segment.id)-1)
		}
		if votes[tag(segment.id)] += segment.size.Load(); ours.IsZero() || votes[tag(segment.id)] > votes[tag(ours)] {
			ours = segment.id
		}
	}
	// Of two files for one position, the larger is kept.
	slices.SortStableFunc(all, func(a, b *segment) int {
		return cmp.Or(cmp.Compare(a.first(), b.first()), cmp.Compare(b.size.Load(), a.size.Load()))
	})
	var segments []*segment
	for _, segment := range all {
		if n := len(segments); !sameLog(segment.id, ours) || n > 0 && segments[n-1].first() == segment.first() {
			s.Foreign = append(s.Foreign, filepath.Base(segment.path))
		} else {
			segments = append(segments, segment)
		}
	}
	if len(segments) == 0 {
		return nil, fmt.Errorf("%s holds no segment, so there is nothing to salvage", dir)
	}
	s.Start, s.Last, s.lastID = segments[0].previous, segments[0].first()-1, segments[0].previous.ID
	s.name = leastID(ulid.ULID{}, ours, 0)
	return segments, nil
}

// salvage reads a segment that ends at limit or before, or with limit 0 the newest.
func (s *salvager) salvage(segment *segment, limit uint64) error {
	data, err := readFile(s.opts.FS, segment.path)
	if err != nil {
		return err
	}
	file, first := filepath.Base(segment.path), segment.first()
	if err := s.lose(first-1, "", 0); err != nil {
		return err
	}
	m := remains{data: data, nonce: segment.nonce, limit: cmp.Or(limit, first+maxSegmentSize/uint64(stubSize))}
	if m.nonce != 0 {
		s.checkChain(segment.previous.Chain, file)
	} else if m.nonce = guessNonce(data); first == 1 {
		s.checkChain(Hash{}, file)
	}
	last, count := limit, sealedCount(data) // with no trailer, the file may have held all up to the next
	if count > 0 {
		m.limit = min(m.limit, first+count-1)
		last = m.limit
	}
	m.scan(first)
	last = max(last, m.frameLast)
	if len(m.entries) == 0 && last < first {
		return nil
	}
	name := segment.id
	if len(m.entries) > 0 && m.entries[0].position == first {
		var r Record
		_, _ = r.decodeEntry(data[m.entries[0].start:], first) // scan has checked it
		name = cmp.Or(r.ID, name)
	}
	if err := s.begin(name); err != nil {
		return err
	}
	at := min(segmentHeaderSize, len(data))
	passTo := func(position uint64) error {
		if s.Last >= position {
			return nil
		}
		if _, ok := parseFrameHeader(data[at:], m.nonce); ok {
			at += frameHeaderSize
		}
		err := s.lose(position, file, int64(at))
		if chain, stored := m.chains[position]; stored {
			s.checkChain(chain, file)
		}
		return err
	}
	var r Record
	for _, e := range m.entries {
		if err := passTo(e.position - 1); err != nil {
			return err
		}
		_, _ = r.decodeEntry(data[e.start:], e.position) // as above
		if err := s.keep(&r, file, int64(e.start)); err != nil {
			return err
		}
		if chain, stored := m.chains[e.position]; stored {
			s.checkChain(chain, file)
		}
		at = e.end
	}
	return passTo(last)
}

// begin starts a segment at the next position, under the given name if that fits.
func (s *salvager) begin(name ulid.ULID) error {
	if Position(name) != s.Last+1 || name.Compare(s.lastID) <= 0 {
		name = leastID(s.lastID, s.name, s.Last+1)
	}
	if name.Time() < s.name.Time() { // files sort by name
		name = leastID(s.name, s.name, s.Last+1)
	}
	if s.name = name; s.opts.Segment == nil {
		return nil
	}
	return s.opts.Segment(name)
}

func (s *salvager) keep(r *Record, file string, offset int64) error {
	if r.Form != Expired && (r.ID.Compare(s.lastID) <= 0 || r.ID.Compare(s.name) < 0 || !sameLog(r.ID, s.name)) {
		s.Altered = extend(s.Altered, Stretch{r.Position, r.Position, file, offset})
		return s.lose(r.Position, file, offset) // no log can hold it here
	}
	if s.unchecked.First == 0 {
		s.unchecked = Stretch{First: r.Position, File: file, Offset: offset}
	}
	s.Last, s.LastChain, s.lastID = r.Position, Hash{}, cmp.Or(r.ID, s.lastID)
	s.chain = extendChain(s.chain, s.hasher.rehash(r))
	return s.opts.Visit(r, false)
}

// checkChain is given a stored value of the chain at s.Last.
func (s *salvager) checkChain(stored Hash, file string) {
	if s.chained && stored != s.chain {
		if s.unchecked.First == 0 { // two segments disagree about where they join
			s.unchecked = Stretch{First: max(s.Last, 1), File: file}
		}
		s.unchecked.Last = max(s.Last, s.unchecked.First)
		s.Altered = extend(s.Altered, s.unchecked)
	}
	s.chain, s.LastChain, s.chained, s.unchecked = stored, stored, true, Stretch{}
}

// lose gives up the positions from the next one to last.
func (s *salvager) lose(last uint64, file string, offset int64) error {
	if last <= s.Last {
		return nil
	}
	if last-s.Last > maxLostRun {
		return fmt.Errorf("positions %d to %d are missing, over the limit of %d in a row", s.Last+1, last, maxLostRun)
	}
	s.Lost = extend(s.Lost, Stretch{s.Last + 1, last, file, offset})
	s.chained, s.LastChain = false, Hash{}
	for first := s.Last + 1; s.Last < last; s.Last++ {
		if n := s.Last + 1 - first; n%stubsPerSegment == 0 && (n > 0 || file == "") {
			if err := s.begin(ulid.ULID{}); err != nil {
				return err
			}
		}
		if err := s.opts.Visit(&Record{Position: s.Last + 1, Form: Expired}, true); err != nil {
			return err
		}
	}
	return nil
}

func extend(list []Stretch, next Stretch) []Stretch {
	if n := len(list); n > 0 && list[n-1].Last+1 >= next.First && list[n-1].File == next.File {
		list[n-1].Last = next.Last
		return list
	}
	return append(list, next)
}
