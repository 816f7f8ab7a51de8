package wal

import (
	"bytes"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"

	"github.com/oklog/ulid/v2"
)

// Builder writes sealed segments outside a running log, and computes their chain.
// Nothing is durable before [Builder.Finish].
type Builder struct {
	fs  FS
	dir string
	// head's ID is made up by leastID while the last record is a stub.
	head Head
	// names are those of the folder's segments, the one being written included.
	names  []ulid.ULID
	hasher hasher

	file File // nil between segments
	out  *segmentWriter
}

// NewBuilder begins a log in dir, whose first record follows start.
func NewBuilder(fsys FS, dir string, start Head) *Builder {
	return &Builder{fs: fsys, dir: dir, head: start}
}

// leastID stands in for an ID that was lost: it is the lowest that a record at the
// position could have, given an earlier record and any ID from the same log.
func leastID(earlier, sameLog ulid.ULID, position uint64) (id ulid.ULID) {
	binary.BigEndian.PutUint64(id[4:], position)
	copy(id[:6], earlier[:6])
	copy(id[12:14], sameLog[12:14])
	return id
}

// Head is the end of what has been added.
func (b *Builder) Head() Head { return b.head }

// Starts returns the first position of each segment.
func (b *Builder) Starts() []uint64 {
	starts := make([]uint64, len(b.names))
	for i, id := range b.names {
		starts[i] = Position(id)
	}
	return starts
}

func (b *Builder) path() string { return filepath.Join(b.dir, segmentName(b.names[len(b.names)-1])) }

// StartSegment begins a segment, named by the ID of the next record.
func (b *Builder) StartSegment(first ulid.ULID) (err error) {
	if err := b.endSegment(); err != nil {
		return err
	}
	b.names = append(b.names, first)
	if b.file, err = b.fs.OpenFile(b.path()+tempSuffix, os.O_RDWR|os.O_CREATE|os.O_TRUNC); err != nil {
		return err
	}
	var nonce [4]byte
	_, _ = rand.Read(nonce[:]) // never fails
	b.out = newSegmentWriter(io.NewOffsetWriter(b.file, 0), segmentHeader{nonce: le.Uint32(nonce[:]) | 1, previous: b.head})
	return nil
}

// Add appends the record for the next position to the segment that was started last.
func (b *Builder) Add(r *Record) error {
	r.Position = b.head.Position() + 1
	id := r.ID
	if r.Form == Expired {
		id = leastID(b.head.ID, b.names[len(b.names)-1], r.Position)
	}
	if Position(id) != r.Position || id.Compare(b.head.ID) <= 0 {
		return fmt.Errorf("record %s does not follow %s", id, b.head.ID)
	}
	b.head = Head{ID: id, Chain: extendChain(b.head.Chain, b.hasher.rehash(r))}
	if b.out.add(r); len(b.out.frame) >= rewrittenFrameSize {
		b.out.endFrame(b.head.Chain)
	}
	return nil
}

func (b *Builder) endSegment() error {
	if b.file == nil {
		return nil
	}
	b.out.endFrame(b.head.Chain)
	_, err := b.out.finish()
	if err == nil {
		err = b.file.Sync()
	}
	if err = errors.Join(err, b.Close()); err != nil {
		return err
	}
	return b.fs.Rename(b.path()+tempSuffix, b.path())
}

// Finish makes the log durable. Its last record must have an ID.
func (b *Builder) Finish() error {
	if err := b.endSegment(); err != nil {
		return err
	}
	m := mark{first: Position(b.names[0]), last: b.head.Position(), segment: b.names[len(b.names)-1]}
	return writeFile(b.fs, filepath.Join(b.dir, markName), bytes.NewReader(m.append(nil)))
}

// Close gives up a segment that is unfinished.
func (b *Builder) Close() error {
	file := b.file
	if b.file = nil; file == nil {
		return nil
	}
	return file.Close()
}

// Cut drops the records after a position from a verified copy of a log, and returns a
// builder that goes on from there. A crash leaves the copy useless.
func Cut(fsys FS, dir string, last uint64) (*Builder, error) {
	segments, err := listSegments(fsys, dir)
	if err != nil {
		return nil, err
	}
	b := NewBuilder(fsys, dir, Head{})
	for _, s := range segments {
		if Position(s.id) <= last {
			b.names = append(b.names, s.id)
		} else if err := fsys.Remove(s.path); err != nil {
			return nil, err
		}
	}
	n := len(b.names)
	if n == 0 {
		return b, nil
	}
	b.names = slices.Delete(b.names, n-1, n)
	if err := b.copyThrough(segments[n-1], last); err != nil {
		return nil, errors.Join(err, b.Close())
	}
	return b, b.endSegment()
}

func (b *Builder) copyThrough(s *segment, last uint64) error {
	if err := s.readEnds(b.fs, false); err != nil {
		return err
	}
	f, err := b.fs.OpenFile(s.path, os.O_RDONLY)
	if err != nil {
		return err
	}
	defer f.Close()
	b.head = s.previous
	err = b.StartSegment(s.id)
	for scanner := newFrameScanner(f, s.path, s.segmentHeader, s.size.Load()); err == nil && scanner.position <= last; {
		if err = scanner.next(); err == nil {
			err = scanner.each(func(r *Record, _ int64) error {
				if r.Position > last {
					return nil
				}
				return b.Add(r)
			})
		}
	}
	return err
}

// SameLog reports whether two IDs have the same log's tag.
func SameLog(a, b ulid.ULID) bool { return sameLog(a, b) }
