package wal

import (
	"bufio"
	"cmp"
	"fmt"
	"io"
	"os"
	"slices"

	"github.com/oklog/ulid/v2"
)

// SegmentInfo describes one segment.
type SegmentInfo struct {
	ID          ulid.ULID // of its first record
	First, Last uint64
	Size        int64
	Sealed      bool
}

// Segments lists the segments, oldest first.
func (l *Log) Segments() []SegmentInfo {
	segments := *l.segments.Load()
	infos := make([]SegmentInfo, len(segments))
	for i, s := range segments {
		infos[i] = SegmentInfo{Sealed: s.live.Load() == nil, ID: s.id, First: s.first()}
		infos[i].Last, infos[i].Size = s.end()-1, s.size.Load()
	}
	return infos
}

// rewrittenFrameSize is where a rewrite starts a new frame. A sealed segment is
// replaced whole, so its frames no longer need to be those that were committed.
const rewrittenFrameSize = 256 << 10

// Rewrite replaces the sealed segment that begins at position first with a copy
// in which each record is cut down to the form that choose returns; a record
// never regains a form. Positions and the chain stay as they were, and a crash
// leaves the old file or the new. choose must not call the log.
func (l *Log) Rewrite(first uint64, choose func(*Record) (Form, error)) error {
	l.rewriting.Lock()
	defer l.rewriting.Unlock()
	if l.closed {
		return ErrClosed
	}
	segments := *l.segments.Load()
	i := slices.IndexFunc(segments, func(s *segment) bool { return s.first() == first })
	if i < 0 || segments[i].live.Load() != nil {
		return fmt.Errorf("no sealed segment begins at position %d", first)
	}
	s := segments[i]
	var size int64
	temp, err := writeTemp(l.opts.FS, s.path, func(w io.Writer) (err error) {
		size, err = l.copyReduced(s, w, choose)
		return err
	})
	if err == nil {
		s.mu.Lock()
		s.closeFile()
		if err = l.opts.FS.Rename(temp, s.path); err == nil {
			s.size.Store(size)
		}
		s.mu.Unlock()
		if err != nil {
			_ = l.opts.FS.Remove(temp) // Open removes it otherwise
		}
	}
	if err == nil {
		err = l.opts.FS.SyncDir(l.dir)
	}
	if err != nil {
		return fmt.Errorf("rewrite %s: %w", s.path, err)
	}
	return nil
}

func (l *Log) copyReduced(s *segment, w io.Writer, choose func(*Record) (Form, error)) (int64, error) {
	file, err := l.opts.FS.OpenFile(s.path, os.O_RDONLY)
	if err != nil {
		return 0, err
	}
	defer file.Close()
	scanner := newFrameScanner(file, s.path, s.segmentHeader, s.size.Load())
	out := newSegmentWriter(w, s.segmentHeader)
	var h hasher
	for scanner.position < s.end() {
		if err := scanner.next(); err != nil {
			return 0, err
		}
		err := scanner.each(func(r *Record, _ int64) error {
			form, err := choose(r)
			if err != nil {
				return err
			}
			if form > Expired {
				return fmt.Errorf("position %d: there is no form %d", r.Position, form)
			}
			if r.Position == s.end()-1 {
				form = min(form, Erased) // recovery continues from this record's ID
			}
			if form > r.Form {
				if hash := h.rehash(r); form == Expired {
					r.digest = hash
				}
				r.Form = form
			}
			out.add(r)
			return nil
		})
		if err != nil {
			return 0, err
		}
		if len(out.frame) >= rewrittenFrameSize || scanner.position == s.end() {
			out.endFrame(scanner.header.chain)
		}
	}
	return out.finish()
}

// segmentWriter streams a whole sealed segment.
type segmentWriter struct {
	out     *bufio.Writer // keeps the first error for finish
	nonce   uint32
	offsets offsets
	first   uint64
	count   uint32
	frame   []byte
	header  []byte
}

func newSegmentWriter(w io.Writer, h segmentHeader) *segmentWriter {
	s := &segmentWriter{
		out: bufio.NewWriter(w), nonce: h.nonce, first: h.previous.Position() + 1,
		offsets: offsets{end: segmentHeaderSize}, frame: make([]byte, frameHeaderSize),
	}
	_, _ = s.out.Write(h.append(nil))
	return s
}

func (s *segmentWriter) add(r *Record) {
	if s.header = s.header[:0]; r.Form != Expired {
		s.header = r.appendHeader(s.header)
	}
	s.offsets.starts = append(s.offsets.starts, s.offsets.end+uint32(len(s.frame)))
	s.frame = r.appendEntry(s.frame, s.header)
	s.count++
}

func (s *segmentWriter) endFrame(chain Hash) {
	if s.count == 0 {
		return
	}
	frameHeader{length: uint32(len(s.frame) - frameHeaderSize), count: s.count, first: s.first, chain: chain}.put(s.frame, s.nonce)
	_, _ = s.out.Write(s.frame)
	s.offsets.end += uint32(len(s.frame))
	s.first, s.count, s.frame = s.first+uint64(s.count), 0, s.frame[:frameHeaderSize]
}

func (s *segmentWriter) finish() (size int64, err error) {
	footer := s.offsets.footer()
	_, _ = s.out.Write(footer)
	return int64(s.offsets.end) + int64(len(footer)), s.out.Flush()
}

// RemoveThrough deletes the segments that end at or before a position. The
// newest segment always stays, because it says where the log goes on.
func (l *Log) RemoveThrough(position uint64) error {
	l.rewriting.Lock()
	defer l.rewriting.Unlock()
	gone, err := l.detachThrough(position)
	for _, s := range gone {
		s.mu.Lock()
		s.closeFile()
		s.removed = true
		s.mu.Unlock()
		// Oldest first and one at a time, so that a crash leaves no hole.
		if err == nil {
			err = l.removeFiles([]string{s.path})
		}
	}
	if err != nil {
		// A file left behind would open a hole when the next one is removed.
		l.writing.Lock()
		l.failure = cmp.Or(l.failure, err)
		l.writing.Unlock()
	}
	return err
}

func (l *Log) detachThrough(position uint64) ([]*segment, error) {
	l.writing.Lock()
	defer l.writing.Unlock()
	segments, n := *l.segments.Load(), 0
	for n < len(segments)-1 && segments[n].end()-1 <= position {
		n++
	}
	if n == 0 || l.failure != nil {
		return nil, l.failure
	}
	l.mark.first = segments[n].first()
	if err := l.syncMark(); err != nil {
		return nil, err
	}
	kept := slices.Clone(segments[n:])
	l.segments.Store(&kept)
	return segments[:n], nil
}

// RemoveTornCopies deletes the copies that recovery kept of torn tails. They
// cannot be parsed, so an erasure has to take them all.
func (l *Log) RemoveTornCopies() error {
	l.rewriting.Lock()
	defer l.rewriting.Unlock()
	if l.closed {
		return ErrClosed
	}
	paths, err := l.filesEnding(tornSuffix)
	if err != nil {
		return err
	}
	// Even with none left: an earlier call may have failed to sync the folder.
	return l.removeFiles(paths)
}
