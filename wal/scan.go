package wal

import (
	"bufio"
	"bytes"
	"errors"
	"io"
	"slices"
)

// frameScanner reads a segment's frames in order, without its offset table.
type frameScanner struct {
	path   string
	nonce  uint32
	size   int64
	reader *bufio.Reader

	// offsets covers the frames read so far, and position follows them.
	offsets  offsets
	position uint64
	// header and entries are those of the latest frame, until the next call.
	header  frameHeader
	entries []byte
}

func newFrameScanner(f File, path string, h segmentHeader, size int64) *frameScanner {
	return &frameScanner{
		path: path, nonce: h.nonce, size: size,
		reader:   bufio.NewReaderSize(io.NewSectionReader(f, segmentHeaderSize, size-segmentHeaderSize), 256<<10),
		offsets:  offsets{end: segmentHeaderSize},
		position: h.previous.Position() + 1,
	}
}

// next reads one frame and checks its checksums. It fails with a *DamageError
// where there is no whole frame, which includes the segment's proper end: the
// caller knows how many records there should be.
func (s *frameScanner) next() error {
	at := int64(s.offsets.end)
	if s.size-at < frameHeaderSize {
		return damage(s.path, s.size, "segment is cut short before position %d", s.position)
	}
	var raw [frameHeaderSize]byte
	if _, err := io.ReadFull(s.reader, raw[:]); err != nil {
		return err
	}
	header, ok := parseFrameHeader(raw[:], s.nonce)
	if !ok || header.first != s.position {
		return damage(s.path, at, "no valid frame header for position %d", s.position)
	}
	at += frameHeaderSize
	if s.size-at < int64(header.length) {
		return damage(s.path, s.size, "segment is cut short inside the frame at position %d", s.position)
	}
	s.entries = slices.Grow(s.entries[:0], int(header.length))[:header.length]
	if _, err := io.ReadFull(s.reader, s.entries); err != nil {
		return err
	}
	starts, used := s.offsets.starts, 0
	for i := range uint64(header.count) {
		_, size, err := checkEntry(s.entries[used:], s.position+i)
		if err != nil {
			return damage(s.path, at+int64(used), "position %d: %v", s.position+i, err)
		}
		starts = append(starts, uint32(at)+uint32(used))
		used += size
	}
	if used != len(s.entries) {
		return damage(s.path, at+int64(used), "frame is longer than its records")
	}
	s.header, s.position = header, s.position+uint64(header.count)
	s.offsets = offsets{starts: starts, end: uint32(at) + header.length}
	return nil
}

// each decodes the records of the latest frame. They are valid during the call.
func (s *frameScanner) each(visit func(r *Record, offset int64) error) error {
	starts := s.offsets.starts[len(s.offsets.starts)-int(s.header.count):]
	var r Record
	for i, start := range starts {
		if _, err := r.decodeEntry(s.entries[start-starts[0]:], s.header.first+uint64(i)); err != nil {
			return damage(s.path, int64(start), "%v", err)
		}
		if err := visit(&r, int64(start)); err != nil {
			return err
		}
	}
	return nil
}

// tail is what follows the last whole frame of the newest segment.
type tail struct {
	data  []byte // without its trailing zeros, unless it is a footer
	fault *DamageError
	// sealed says that the tail is the segment's footer.
	sealed bool
}

func (t tail) torn() bool { return len(t.data) > 0 && !t.sealed }

// scanNewest reads every whole frame of the newest segment, calling onFrame for
// each, and judges what follows. That is damage if the mark or a later frame
// shows it to have been synced, and otherwise a write that never finished.
func (s *frameScanner) scanNewest(f File, m mark, onFrame func() error) (t tail, err error) {
	for {
		if err := s.next(); errors.As(err, &t.fault) {
			break
		} else if err != nil {
			return t, err
		}
		if err := onFrame(); err != nil {
			return t, err
		}
	}
	if m.last >= s.position {
		return t, t.fault
	}
	t.data = make([]byte, s.size-int64(s.offsets.end))
	if _, err := f.ReadAt(t.data, int64(s.offsets.end)); err != nil && !errors.Is(err, io.EOF) {
		return t, err
	}
	if t.sealed = len(t.data) > 0 && bytes.Equal(t.data, s.offsets.footer()); t.sealed {
		return t, nil
	}
	if at, _ := findFrame(t.data, s.nonce, s.position); at >= 0 {
		return t, t.fault
	}
	t.data = bytes.TrimRight(t.data, "\x00")
	return t, nil
}

// findFrame returns the offset in data of the first frame header for a position
// past the given one, or -1.
func findFrame(data []byte, nonce uint32, past uint64) (int, frameHeader) {
	needle := le.AppendUint32(nil, nonce)
	for at := 0; ; at++ {
		found := bytes.Index(data[at:], needle)
		if found < 0 {
			return -1, frameHeader{}
		}
		at += found
		if header, ok := parseFrameHeader(data[at:], nonce); ok && header.first > past {
			return at, header
		}
	}
}
