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
	file   File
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
	s := &frameScanner{
		file: f, path: path, nonce: h.nonce, size: size,
		reader:   bufio.NewReaderSize(nil, int(min(size, 256<<10))),
		offsets:  offsets{end: segmentHeaderSize},
		position: h.previous.Position() + 1,
	}
	s.rewind()
	return s
}

// rewind forgets what was read past the last whole frame.
func (s *frameScanner) rewind() {
	at := int64(s.offsets.end)
	s.reader.Reset(io.NewSectionReader(s.file, at, s.size-at))
}

// read fills dst from offset at, where the reader stands. A file can be shorter
// than it was: a running server drops its zeros when it seals or closes it.
func (s *frameScanner) read(dst []byte, at int64) error {
	n, err := io.ReadFull(s.reader, dst)
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		return damage(s.path, at+int64(n), "segment is cut short before position %d", s.position)
	}
	return err
}

// next reads one frame and checks its checksums. It fails with a *DamageError
// where there is no whole frame, which includes the segment's proper end: the
// caller knows how many records there should be.
func (s *frameScanner) next() error {
	at := int64(s.offsets.end)
	var raw [frameHeaderSize]byte
	if err := s.read(raw[:], at); err != nil {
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
	if err := s.read(s.entries, at); err != nil {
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
	data []byte
	used int // length of data without its trailing zeros
	// sealed says that the tail is the segment's footer.
	sealed bool
}

func (t tail) torn() bool { return t.used > 0 }

// scanNewest reads every whole frame of the newest segment, calling onFrame for
// each, and judges what follows. That is damage if the mark or a later frame
// shows it to have been synced, and otherwise a write that never finished.
func (s *frameScanner) scanNewest(m mark, onFrame func() error) (tail, error) {
	for {
		var fault *DamageError
		err := s.next()
		if errors.As(err, &fault) {
			if m.last >= s.position {
				return tail{}, fault
			}
			t, readErr := s.readTail()
			if readErr != nil || !holdsFrame(t.data, s.nonce, s.position) {
				return t, readErr
			}
			// Beside a running server both frames may be newer than the first
			// look. The later one shows that a second look is final.
			s.rewind()
			err = s.next()
		}
		if err == nil {
			err = onFrame()
		}
		if err != nil {
			return tail{}, err
		}
	}
}

func (s *frameScanner) readTail() (tail, error) {
	data := make([]byte, s.size-int64(s.offsets.end))
	n, err := s.file.ReadAt(data, int64(s.offsets.end))
	if err != nil && !errors.Is(err, io.EOF) {
		return tail{}, err
	}
	if n > 0 && bytes.Equal(data[:n], s.offsets.footer()) {
		return tail{sealed: true}, nil
	}
	return tail{data: data[:n], used: len(bytes.TrimRight(data[:n], "\x00"))}, nil
}

// holdsFrame reports whether data has a frame header for a position past the given one.
func holdsFrame(data []byte, nonce uint32, past uint64) bool {
	needle := le.AppendUint32(nil, nonce)
	for {
		at := bytes.Index(data, needle)
		if at < 0 {
			return false
		}
		if header, ok := parseFrameHeader(data[at:], nonce); ok && header.first > past {
			return true
		}
		data = data[at+1:]
	}
}
