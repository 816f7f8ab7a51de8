package wal

import (
	"math"
	"os"
	"path/filepath"
)

// survey is what a log's folder shows without reading any frame.
type survey struct {
	mark mark
	// segments are in order. All but the last are sealed and have their count.
	segments []*segment
	// empty are files after the last segment that a crash left without a record.
	empty []string
}

// surveyLog checks that the segments join up and cover what the mark claims.
// It changes nothing.
func surveyLog(fsys FS, dir string) (sv survey, err error) {
	// The mark is read first: beside a running server, it then claims no more
	// than the files read afterwards hold.
	if sv.mark, err = readMark(fsys, dir); err != nil {
		return sv, err
	}
	if sv.segments, err = listSegments(fsys, dir); err != nil {
		return sv, err
	}
	for n := len(sv.segments); n > 0; n-- {
		last := sv.segments[n-1]
		if err := last.readEnds(fsys, false); err == nil {
			break
		} else if last.size.Load() != 0 || last.id.Compare(sv.mark.segment) <= 0 {
			return sv, err
		}
		sv.segments, sv.empty = sv.segments[:n-1], append(sv.empty, last.path)
	}
	if n := len(sv.segments); sv.mark.last > 0 && (n == 0 || sv.segments[n-1].id.Compare(sv.mark.segment) < 0) {
		return sv, damage(filepath.Join(dir, segmentName(sv.mark.segment)), 0, "segment is missing; it held position %d", sv.mark.last)
	}
	for i, s := range sv.segments[:max(len(sv.segments)-1, 0)] {
		if err := s.readEnds(fsys, true); err != nil {
			return sv, err
		}
		if next := sv.segments[i+1]; s.end() != Position(next.id) {
			return sv, damage(next.path, 0, "segment begins at position %d, but the one before it ends at %d: a segment is missing", Position(next.id), s.end()-1)
		} else if !sameLog(s.id, next.id) {
			return sv, damage(next.path, 0, "segment is not from the same log as %s", filepath.Base(s.path))
		}
	}
	if len(sv.segments) > 0 && sv.mark.first > 0 && sv.segments[0].first() > sv.mark.first {
		oldest := sv.segments[0]
		return sv, damage(oldest.path, 0, "the segments before this one are missing; they held positions %d to %d", sv.mark.first, oldest.first()-1)
	}
	if len(sv.segments) == 1 && sv.segments[0].first() > 1 {
		// Older segments are removed only once a newer one holds a synced record.
		sv.mark.last = max(sv.mark.last, sv.segments[0].first())
	}
	return sv, nil
}

func listSegments(fsys FS, dir string) ([]*segment, error) {
	names, err := fsys.List(dir)
	var segments []*segment
	for _, name := range names {
		if id, ok := parseSegmentName(name); ok {
			segments = append(segments, &segment{path: filepath.Join(dir, name), id: id})
		}
	}
	return segments, err
}

// readEnds fills in the segment from its header and, if sealed, its trailer.
// It leaves size at -1 if it cannot learn it.
func (s *segment) readEnds(fsys FS, sealed bool) error {
	s.size.Store(-1)
	f, err := fsys.OpenFile(s.path, os.O_RDONLY)
	if err != nil {
		return err
	}
	defer f.Close()
	size, err := f.Size()
	if err != nil {
		return err
	}
	s.size.Store(size)
	if size > math.MaxUint32 {
		return damage(s.path, math.MaxUint32, "file is longer than any segment")
	}
	if s.segmentHeader, err = readSegmentHeader(f, s.path, size); err != nil {
		return err
	}
	if s.first() != Position(s.id) {
		return damage(s.path, 0, "segment's name does not match its header")
	}
	if sealed {
		count, err := readTrailer(f, s.path, size)
		s.count.Store(count)
		return err
	}
	return nil
}
