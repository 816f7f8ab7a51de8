package wal

import (
	"fmt"

	"github.com/oklog/ulid/v2"
)

// Batch is a run of records that [Log.Append] stores whole or not at all.
// The zero Batch continues the empty log.
type Batch struct {
	base   Head
	head   Head
	first  ulid.ULID
	frame  []byte
	starts []uint32 // of each entry, within frame
	hasher hasher
}

const (
	// maxBatchSize leaves a frame room to grow in a rewrite, which joins frames
	// and replaces each salt with a longer digest.
	maxBatchSize = maxFrameSize / 2
	// maxKeptFrame bounds the buffer that one large message leaves behind.
	maxKeptFrame = 4 << 20
)

// Reset empties the batch and makes it continue from head.
func (b *Batch) Reset(head Head) {
	if cap(b.frame) > maxKeptFrame {
		b.frame = nil
	}
	b.base, b.head = head, head
	b.frame = append(b.frame[:0], make([]byte, frameHeaderSize)...)
	b.starts = b.starts[:0]
}

// Add appends a record whose body was set with [Record.SetBody] and whose ID
// is the [NextID] of the batch's head. It sets the record's Position.
func (b *Batch) Add(r *Record) {
	r.Position = Position(r.ID)
	if r.Position != b.head.Position()+1 || r.ID.Compare(b.head.ID) <= 0 {
		panic(fmt.Sprintf("wal: record %s does not follow %s", r.ID, b.head.ID))
	}
	if len(b.starts) == 0 {
		b.Reset(b.base)
		b.first = r.ID
	}
	if r.Form == Whole && r.digest == (Hash{}) {
		r.SetBody(r.Salt, r.Body) // it was read from a log, or has no body
	}
	b.head = Head{ID: r.ID, Chain: extendChain(b.head.Chain, b.hasher.hash(r))}
	b.starts = append(b.starts, uint32(len(b.frame)))
	b.frame = r.appendEntry(b.frame, b.hasher.header)
}

// Head is what the log's head will be once the batch is appended.
func (b *Batch) Head() Head { return b.head }

// Len is the number of records.
func (b *Batch) Len() int { return len(b.starts) }

// Size is the number of bytes that the batch takes on disk.
func (b *Batch) Size() int { return len(b.frame) }

func (b *Batch) finish(nonce uint32) []byte {
	frameHeader{
		length: uint32(len(b.frame) - frameHeaderSize),
		count:  uint32(len(b.starts)),
		first:  b.base.Position() + 1,
		chain:  b.head.Chain,
	}.put(b.frame, nonce)
	return b.frame
}
