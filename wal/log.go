package wal

import (
	"bytes"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

// defaultSegmentSize is small enough to scan at start-up and to rewrite for an erasure.
const defaultSegmentSize = 32 << 20

// An fdatasync that overwrites allocated blocks need not write the file system's own records.
// So while frames are small, one that reaches the end of the file brings zeros for
// the next ones to overwrite. For large frames the zeros cost more than they save.
const (
	zeroAhead      = 512 << 10
	zeroAheadBelow = 64 << 10
)

var zeros [zeroAhead]byte

// Options configure [Open]. The zero value is ready to use.
type Options struct {
	FS          FS
	Logger      *slog.Logger
	SegmentSize int64
	// OnSync is told how long each frame took to write and sync.
	OnSync func(time.Duration)
}

// Log is an open log.
type Log struct {
	dir   string
	opts  Options
	lock  io.Closer
	files openFiles

	// What readers see. Segments are published before the head that covers them.
	segments atomic.Pointer[[]*segment]
	head     atomic.Pointer[Head]

	// rewriting serialises changes to sealed segments. It is taken before writing.
	rewriting sync.Mutex
	closed    bool

	writing    sync.Mutex
	active     *segment // nil when the last segment is sealed
	activeFile File
	usualFrame int   // a moving average of their sizes
	allocated  int64 // size of activeFile, zeros included
	mark       mark
	markFile   File
	markBuffer []byte
	failure    error
}

// Open opens or creates the log in dir. It cuts off a torn tail, keeping a copy,
// and fails with a [*DamageError] if synced data that it reads has changed. It
// reads the newest segment, and the header and trailer of the others.
func Open(dir string, opts Options) (*Log, error) {
	if opts.FS == nil {
		opts.FS = Disk
	}
	if opts.Logger == nil {
		opts.Logger = slog.New(slog.DiscardHandler)
	}
	if opts.SegmentSize <= 0 {
		opts.SegmentSize = defaultSegmentSize
	}
	opts.SegmentSize = min(opts.SegmentSize, maxSegmentSize)
	if err := opts.FS.MkdirAll(dir); err != nil {
		return nil, err
	}
	lock, err := opts.FS.Lock(filepath.Join(dir, lockName))
	if err != nil {
		return nil, fmt.Errorf("lock %s: %w", dir, err)
	}
	l := &Log{dir: dir, opts: opts, lock: lock, files: openFiles{fs: opts.FS}}
	if err := l.recover(); err != nil {
		return nil, errors.Join(err, l.release())
	}
	return l, nil
}

// Head returns the last synced record's ID and the chain's value there.
func (l *Log) Head() Head { return *l.head.Load() }

// Append writes the batch and returns once it is on stable storage. After one
// failure every later Append fails too: the kernel may have dropped the pages,
// so a later fsync that succeeds proves nothing.
func (l *Log) Append(b *Batch) error {
	l.writing.Lock()
	defer l.writing.Unlock()
	switch {
	case l.failure != nil:
		return l.failure
	case b.base != l.Head():
		return errors.New("batch does not continue the log")
	case b.Size() > maxBatchSize:
		return fmt.Errorf("batch of %d bytes is over the limit of %d", b.Size(), maxBatchSize)
	case b.Len() == 0:
		return nil
	}
	l.failure = l.append(b)
	return l.failure
}

func (l *Log) append(b *Batch) error {
	if l.active != nil && l.active.size.Load()+int64(b.Size()) > l.opts.SegmentSize {
		if err := l.seal(); err != nil {
			return err
		}
	}
	if l.active == nil {
		if err := l.startSegment(b); err != nil {
			return fmt.Errorf("start segment: %w", err)
		}
	}
	s, live := l.active, *l.active.live.Load()
	if err := l.writeFrame(b.finish(s.nonce), int64(live.end)); err != nil {
		return err
	}
	l.mark.last, l.mark.segment = b.head.Position(), s.id
	if err := l.writeMark(); err != nil {
		return err
	}
	for _, start := range b.starts {
		live.starts = append(live.starts, live.end+start)
	}
	live.end += uint32(b.Size())
	s.live.Store(&live)
	s.size.Store(int64(live.end))
	s.count.Store(uint64(len(live.starts)))
	head := b.head
	l.head.Store(&head)
	return nil
}

func (l *Log) writeFrame(frame []byte, at int64) error {
	started := time.Now()
	if _, err := l.activeFile.WriteAt(frame, at); err != nil {
		return err
	}
	l.usualFrame += (len(frame) - l.usualFrame) / 8
	if end := at + int64(len(frame)); end > l.allocated {
		l.allocated = end
		if room := l.opts.SegmentSize - end; room > 0 && l.usualFrame < zeroAheadBelow {
			n, err := l.activeFile.WriteAt(zeros[:min(room, zeroAhead)], end)
			if err != nil {
				return err
			}
			l.allocated += int64(n)
		}
	}
	err := l.activeFile.Sync()
	if l.opts.OnSync != nil {
		l.opts.OnSync(time.Since(started))
	}
	return err
}

func (l *Log) writeMark() error {
	l.markBuffer = l.mark.append(l.markBuffer[:0])
	_, err := l.markFile.WriteAt(l.markBuffer, 0)
	return err
}

func (l *Log) syncMark() error {
	if err := l.writeMark(); err != nil {
		return err
	}
	return l.markFile.Sync()
}

func (l *Log) startSegment(b *Batch) error {
	var nonce [4]byte
	_, _ = rand.Read(nonce[:]) // never fails
	s := &segment{
		segmentHeader: segmentHeader{nonce: le.Uint32(nonce[:]) | 1, previous: b.base},
		path:          filepath.Join(l.dir, segmentName(b.first)),
		id:            b.first,
	}
	if err := writeFile(l.opts.FS, s.path, bytes.NewReader(s.append(nil))); err != nil {
		return err
	}
	file, err := l.opts.FS.OpenFile(s.path, os.O_RDWR)
	if err != nil {
		return err
	}
	s.live.Store(&offsets{end: segmentHeaderSize})
	s.size.Store(segmentHeaderSize)
	segments := append(slices.Clip(*l.segments.Load()), s)
	l.segments.Store(&segments)
	l.active, l.activeFile, l.allocated = s, file, segmentHeaderSize
	return nil
}

// Seal ends the newest segment, so that it can be rewritten or copied.
func (l *Log) Seal() error {
	l.writing.Lock()
	defer l.writing.Unlock()
	if l.failure == nil && l.active != nil {
		l.failure = errors.Join(l.seal(), l.markFile.Sync())
	}
	return l.failure
}

func (l *Log) seal() error {
	s, file := l.active, l.activeFile
	live := s.live.Load()
	footer := live.footer()
	size := int64(live.end) + int64(len(footer))
	_, err := file.WriteAt(footer, int64(live.end))
	if err == nil {
		err = file.Truncate(size)
	}
	if err == nil {
		err = file.Sync()
	}
	if err != nil {
		return fmt.Errorf("seal segment: %w", err)
	}
	s.size.Store(size)
	s.live.Store(nil)
	l.active, l.activeFile = nil, nil
	return file.Close()
}

// Close releases the log. Everything appended is already durable.
func (l *Log) Close() error {
	l.rewriting.Lock()
	defer l.rewriting.Unlock()
	l.writing.Lock()
	defer l.writing.Unlock()
	if l.closed {
		return nil
	}
	var err error
	if l.failure == nil {
		if l.active != nil {
			err = l.activeFile.Truncate(l.active.size.Load())
		}
		err = errors.Join(err, l.markFile.Sync())
	}
	l.failure, l.closed = ErrClosed, true
	return errors.Join(err, l.release())
}

func (l *Log) release() error {
	l.files.close()
	var err error
	for _, file := range []File{l.activeFile, l.markFile} {
		if file != nil {
			err = errors.Join(err, file.Close())
		}
	}
	return errors.Join(err, l.lock.Close())
}
