package broker

import (
	"encoding/binary"
	"slices"
	"strings"
	"time"

	"github.com/klauspost/compress/s2"

	"github.com/annal-project/annal/internal/pack"
	"github.com/annal-project/annal/wal"
)

// entryFormat begins every message on the stream. It rises with any change to these
// encodings or to what decide makes of them.
const entryFormat = 1

// What a message on the stream is. The numbers are frozen.
const (
	// messagePart is an entry, or one part of an entry that is too large for a message.
	messagePart byte = iota
	// messageCut is a whole entry, and a place that the stream can be trimmed up to:
	// no entry has parts on both sides of it.
	messageCut
	// messagePadding means nothing.
	messagePadding
)

const (
	// maxPartHeader bounds what precedes an entry's bytes in a message.
	maxPartHeader = 64
	// maxEntrySize is well above a full queue with the largest command on top.
	maxEntrySize = 128 << 20
	// NATS copies each byte many times and writes it six, so commands of this size are worth compressing.
	minCompressed  = 16 << 10
	compressedFlag = 1 << 4
)

// entry is one node's batch, as every node reads it from the stream.
type entry struct {
	// node sends one entry at a time, and number rises with each. It may send one several
	// times, and in a later version without the commands that it has given up on.
	node            string
	number, version uint64
	entryFlags
	now     time.Time
	entropy uint32
	// position and chain are the head of the sender's log, and needs the first message that it wants kept.
	position uint64
	chain    wal.Hash
	needs    uint64
	changes  []sharedChange
	// encoded holds the commands.
	encoded    []byte
	compressed bool

	// These come from its place in the stream: seq is its last message, resume where to
	// begin reading to get all later entries whole, and size its bytes.
	seq, resume uint64
	size        int
	cut         bool
	commands    []*command
}

type entryFlags struct {
	// marks says that it leaves a batch record, which keeps any other copy of it from being applied.
	marks bool
	// joining is a node's first entry, sent before it has caught up, and leaving its last.
	joining, leaving bool
	// asks has every node send all that it shares again.
	asks bool
}

func (e *entry) append(dst []byte, commands []*command) []byte {
	flagsAt := len(dst)
	dst = binary.AppendUvarint(append(dst, pack.Flags(e.marks, e.joining, e.leaving, e.asks)), e.version)
	dst = pack.AppendUints(dst, uint64(max(e.now.UnixMilli(), 0)), uint64(e.entropy), e.needs, e.position, uint64(len(e.changes)))
	dst = wal.AppendField(dst, e.chain[:])
	for _, change := range e.changes {
		dst = pack.AppendStrings(append(dst, change.op), change.key, change.value)
	}
	start := len(dst)
	for _, c := range commands {
		dst = appendCommand(dst, c)
	}
	size := len(dst) - start
	if size < minCompressed {
		return dst
	}
	dst = slices.Grow(dst, s2.MaxEncodedLen(size))
	if packed := s2.Encode(dst[len(dst):cap(dst)], dst[start:]); len(packed) < size {
		dst[flagsAt] |= compressedFlag
		return append(dst[:start], packed...)
	}
	return dst
}

func (e *entry) readCommands() ([]*command, error) {
	if !e.compressed {
		return readCommands(e.encoded)
	}
	if size, err := s2.DecodedLen(e.encoded); err != nil || size > maxEntrySize {
		return nil, errMalformed
	}
	plain, err := s2.Decode(nil, e.encoded)
	if err != nil {
		return nil, errMalformed
	}
	return readCommands(plain)
}

func (e *entry) parse(data []byte) error {
	f := wal.ReadFields(data)
	set := f.Byte()
	if e.compressed = set&compressedFlag != 0; set >= compressedFlag<<1 {
		return errNewer("the flags", set)
	}
	e.entryFlags = entryFlags{marks: set&1 != 0, joining: set&2 != 0, leaving: set&4 != 0, asks: set&8 != 0}
	e.version, e.now, e.entropy, e.needs, e.position = f.Uint(), time.UnixMilli(int64(f.Uint())), uint32(f.Uint()), f.Uint(), f.Uint()
	changes := f.Uint()
	copy(e.chain[:], f.Bytes())
	for ; changes > 0 && f.OK(); changes-- {
		e.changes = append(e.changes, sharedChange{f.Byte(), strings.Clone(f.String()), strings.Clone(f.String())})
	}
	if e.encoded, e.size = f.Rest(), len(data); !f.OK() || len(e.encoded) > 0 && !e.marks {
		return errMalformed
	}
	return nil
}

// part is a message's header. attempt tells one sending of an entry from another.
type part struct {
	kind                          byte
	node                          string
	number, attempt, index, count uint64
}

func (p *part) append(dst []byte) []byte {
	dst = wal.AppendField(append(dst, entryFormat, p.kind), p.node)
	return pack.AppendUints(dst, p.number, p.attempt, p.index, p.count)
}

func parsePart(message []byte) (p part, data []byte, err error) {
	f := wal.ReadFields(message)
	if format := f.Byte(); format > entryFormat {
		return p, nil, errNewer("format", format)
	} else if format < entryFormat {
		return p, nil, errMalformed
	}
	p = part{kind: f.Byte(), node: strings.Clone(f.String()), number: f.Uint(), attempt: f.Uint(), index: f.Uint(), count: f.Uint()}
	if p.kind > messagePadding {
		return p, nil, errNewer("a message of kind", p.kind)
	}
	if !f.OK() || p.index >= p.count {
		return p, nil, errMalformed
	}
	return p, f.Rest(), nil
}

// assembler joins parts into entries. Different nodes' parts interleave, and any may be
// repeated. What it yields depends only on the messages since it was last empty, so a
// node that restarts from there gets the same entries as one that never stopped.
type assembler struct {
	partial map[string]*partialEntry // by node
	since   uint64                   // the message that it has not been empty since
}

type partialEntry struct {
	last   part
	pieces [][]byte
	size   int
}

// add returns the entry that a message completes, if any.
func (a *assembler) add(seq uint64, p part, data []byte) (*entry, error) {
	if len(a.partial) == 0 {
		a.since = seq
	}
	switch {
	case p.kind == messagePadding:
		return nil, nil
	case p.kind == messageCut:
		clear(a.partial) // their senders send them again
	case p.count > 1:
		if data = a.gather(p, data); data == nil {
			return nil, nil
		}
	}
	delete(a.partial, p.node)
	e := &entry{node: p.node, number: p.number, seq: seq, resume: seq, cut: p.kind == messageCut}
	if len(a.partial) > 0 {
		e.resume = a.since
	}
	return e, e.parse(data)
}

func (a *assembler) gather(p part, data []byte) (whole []byte) {
	so := a.partial[p.node]
	switch same := so != nil && so.last.number == p.number && so.last.attempt == p.attempt; {
	case !same && p.index == 0:
		if so = new(partialEntry); a.partial == nil {
			a.partial = map[string]*partialEntry{}
		}
		a.partial[p.node] = so
	case !same || p.index != so.last.index+1 || so.size > maxEntrySize:
		return nil
	}
	if so.last, so.pieces, so.size = p, append(so.pieces, data), so.size+len(data); p.index+1 < p.count {
		return nil
	}
	return slices.Concat(so.pieces...)
}
