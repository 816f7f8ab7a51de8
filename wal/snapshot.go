package wal

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"math"
	"os"
	"path/filepath"
)

// Name is the name of the segment's file.
func (s SegmentInfo) Name() string { return segmentName(s.ID) }

// Snapshot returns a durable head and the segments that lead up to it. Appends do not
// change what it describes; the caller must hold off rewrites and removals.
func (l *Log) Snapshot() (Head, []SegmentInfo) {
	l.writing.Lock()
	defer l.writing.Unlock()
	segments := l.Segments()
	if n := len(segments); n > 0 && segments[n-1].Last < segments[n-1].First { // its first write failed
		segments = segments[:n-1]
	}
	return l.Head(), segments
}

// CopySegment writes a segment as it was in a [Log.Snapshot].
func (l *Log) CopySegment(w io.Writer, s SegmentInfo) error {
	path := filepath.Join(l.dir, s.Name())
	f, err := l.opts.FS.OpenFile(path, os.O_RDONLY)
	if err != nil {
		return err
	}
	defer f.Close()
	n, err := io.Copy(w, io.NewSectionReader(f, 0, s.Size))
	if err == nil && n < s.Size {
		return damage(path, n, "segment is cut short")
	}
	return err
}

// StreamVerifier is [Verify] for the segments of a snapshot, read once and in order.
// It allows no torn tail, and holds one frame in memory.
type StreamVerifier struct {
	v        verifier
	unsealed bool
}

// NewStreamVerifier takes the Visit of [VerifyOptions].
func NewStreamVerifier(visit func(r *Record, chain Hash) error) *StreamVerifier {
	return &StreamVerifier{v: verifier{opts: VerifyOptions{Visit: visit}}}
}

// Summary describes the segments checked so far.
func (c *StreamVerifier) Summary() Summary { return c.v.Summary }

// IsSegmentName reports whether a name is exactly one that a segment's file could have.
func IsSegmentName(name string) bool {
	id, ok := parseSegmentName(name)
	return ok && name == segmentName(id)
}

// Check reads the next segment, all size bytes of it.
func (c *StreamVerifier) Check(name string, size int64, r io.Reader) error {
	id, ok := parseSegmentName(name)
	if !ok || size > math.MaxUint32 {
		return fmt.Errorf("%.80q, of %d bytes, cannot be a segment", name, size)
	}
	s, v := &segment{path: name, id: id}, &c.v
	var err error
	if s.segmentHeader, err = readSegmentHeader(streamStart{Reader: r}, name, size); err != nil {
		return err
	}
	if v.Segments++; v.Segments == 1 {
		v.Start, v.Head = s.previous, s.previous
	}
	switch {
	case s.first() != Position(id):
		return damage(name, 0, "segment's name does not match its header")
	case c.unsealed || s.previous.Chain != v.Head.Chain || s.previous.Position() != v.Head.Position() || s.previous.ID.Compare(v.Head.ID) < 0:
		return damage(name, 0, "segment does not continue the one before it")
	}
	v.Head = s.previous
	scanner := newFrameScanner(nil, name, s.segmentHeader, size)
	scanner.reader.Reset(r)
	for more := true; more; {
		if err := scanner.next(); err != nil {
			return err
		}
		if err := v.checkFrame(s, scanner); err != nil {
			return err
		}
		// A footer begins with an even offset, and the nonce is odd.
		ahead, _ := scanner.reader.Peek(4) // a failure shows at the next read
		more = len(ahead) == 4 && le.Uint32(ahead) == s.nonce
	}
	if v.Head.Position() != scanner.position-1 { // a repair can leave a stub last
		v.Head.ID = leastID(v.Head.ID, id, scanner.position-1)
	}
	at, want := int64(scanner.offsets.end), scanner.offsets.footer()
	if c.unsealed = at == size; c.unsealed {
		return nil
	}
	got := make([]byte, len(want))
	if size-at == int64(len(want)) {
		if err := scanner.read(got, at); err != nil {
			return err
		}
	}
	if !bytes.Equal(got, want) {
		return damage(name, at, "neither a frame nor the offset table follows position %d", scanner.position-1)
	}
	return nil
}

// streamStart lets a segment's header be read from a stream.
type streamStart struct {
	File
	io.Reader
}

func (s streamStart) ReadAt(dst []byte, offset int64) (int, error) {
	if offset != 0 {
		return 0, errors.ErrUnsupported
	}
	return io.ReadFull(s.Reader, dst)
}
