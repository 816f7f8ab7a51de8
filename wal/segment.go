package wal

import (
	"errors"
	"io"
	"os"
	"sync"
	"sync/atomic"

	"github.com/oklog/ulid/v2"
)

// maxOpenSegments bounds the descriptors held for reading sealed segments.
const maxOpenSegments = 256

type segment struct {
	segmentHeader
	path string
	id   ulid.ULID // of its first record

	// live locates the synced entries until the segment is sealed; from then
	// on the table in the file does.
	live  atomic.Pointer[offsets]
	count atomic.Uint64
	size  atomic.Int64

	// mu is shared by readers for the length of a read, and held alone to
	// open, close, replace or remove the file.
	mu      sync.RWMutex
	file    File
	removed bool
}

var errSegmentRemoved = errors.New("segment was removed")

func (s *segment) first() uint64 { return s.previous.Position() + 1 }

// end is the position after the segment's last record.
func (s *segment) end() uint64 { return s.first() + s.count.Load() }

// closeFile needs s.mu held alone.
func (s *segment) closeFile() {
	if s.file != nil {
		_ = s.file.Close() // read-only
		s.file = nil
	}
}

// locate returns the offsets of n entries from position, and one more offset
// that lies at or past the end of the last. It needs s.mu.
func (s *segment) locate(position uint64, n int, dst []uint32) ([]uint32, error) {
	index := int(position - s.first())
	if live := s.live.Load(); live != nil {
		dst = append(dst, live.starts[index:index+n]...)
		if index+n < len(live.starts) {
			return append(dst, live.starts[index+n]), nil
		}
		return append(dst, live.end), nil
	}
	tableAt := s.size.Load() - footerSize(s.count.Load())
	at := tableAt + int64(index)*offsetSize
	table := make([]byte, (n+1)*offsetSize)
	if err := s.readAt(table, at); err != nil {
		return nil, err
	}
	previous := uint32(0)
	for i := 0; i < len(table); i += offsetSize {
		offset := le.Uint32(table[i:])
		if offset <= previous || int64(offset) > tableAt {
			return nil, damage(s.path, at+int64(i), "offset table is not valid")
		}
		dst, previous = append(dst, offset), offset
	}
	return dst, nil
}

func (s *segment) readAt(dst []byte, offset int64) error {
	n, err := s.file.ReadAt(dst, offset)
	if n == len(dst) {
		return nil
	}
	if errors.Is(err, io.EOF) {
		return damage(s.path, offset+int64(n), "segment is cut short")
	}
	return err
}

// openFiles opens segments for reading, and closes the longest open.
type openFiles struct {
	fs FS

	mu     sync.Mutex
	queue  []*segment
	closed bool
}

// acquire returns with s.mu shared and s.file open, unless it fails.
func (o *openFiles) acquire(s *segment) error {
	for {
		s.mu.RLock()
		if s.file != nil {
			return nil
		}
		s.mu.RUnlock()
		if err := o.open(s); err != nil {
			return err
		}
	}
}

func (o *openFiles) open(s *segment) error {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.closed {
		return ErrClosed
	}
	if len(o.queue) >= maxOpenSegments {
		o.closeOldest()
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.removed {
		return errSegmentRemoved
	}
	if s.file != nil {
		return nil
	}
	file, err := o.fs.OpenFile(s.path, os.O_RDONLY)
	if err != nil {
		return err
	}
	s.file, o.queue = file, append(o.queue, s)
	return nil
}

func (o *openFiles) closeOldest() {
	oldest := o.queue[0]
	o.queue = o.queue[1:]
	oldest.mu.Lock()
	oldest.closeFile()
	oldest.mu.Unlock()
}

func (o *openFiles) close() {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.closed = true
	for len(o.queue) > 0 {
		o.closeOldest()
	}
}
