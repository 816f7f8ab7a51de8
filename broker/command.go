package broker

import (
	crand "crypto/rand"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"unsafe"

	"github.com/oklog/ulid/v2"

	"github.com/annal-project/annal/replay"
	"github.com/annal-project/annal/store"
	"github.com/annal-project/annal/wal"
)

// Receipt says where a message is. For a duplicate it describes the original.
type Receipt struct {
	// ID and Seq are zero for a duplicate whose original can no longer be found.
	ID        ulid.ULID
	Seq       uint64
	Duplicate bool
}

// command asks for a record. Its first fields are all that decide may read.
type command struct {
	// record is a draft: decide adds the ID, and whatever depends on earlier records.
	record      wal.Record
	cursorRule  cursorRule
	runRule     runRule
	owner       string
	markerRule  markerRule
	byAdmin     bool
	expectedSeq *uint64
	trimmedSeq  uint64
	pins        []store.Pin
	machine     *machineWork
	// causeCheckedAt is set on a record that repeats an earlier one's content, to a position
	// up to which no erasure had reached that one. A cluster's drop of a run has it too.
	causeCheckedAt uint64
	// members are the commands that stand or fall with this one, itself first.
	members []*command
	args    [8]byte // room for short record.Args
	// handoff is for the node that has an MDP call's client.
	handoff []byte

	receipt Receipt
	err     error
	// resentAfter is set on a repeated producer number, to the position of that
	// producer's last record. The receipt is then looked up off the commit loop.
	resentAfter uint64

	// inSequence says that its sender is a producer, whose writes keep their order even without numbers.
	inSequence bool

	session *Session
	done    func(Receipt, error)
	// settled, unlike done, is for the server's own commands, which wait out any outage.
	settled func()
}

// size is about the memory that the command holds.
func (c *command) size() int {
	size := c.record.Size() + len(c.handoff)
	if c.machine != nil {
		size += c.machine.size
	}
	for i := 1; i < len(c.members); i++ {
		size += c.members[i].record.Size() + int(unsafe.Sizeof(*c))
	}
	return size
}

var saltSources = sync.Pool{New: func() any {
	var seed [32]byte
	_, _ = crand.Read(seed[:]) // never fails
	return rand.NewChaCha8(seed)
}}

// setBody salts and hashes the body in the caller's goroutine, off the commit loop.
func (c *command) setBody(body []byte) {
	var salt [16]byte
	source := saltSources.Get().(*rand.ChaCha8)
	_, _ = source.Read(salt[:]) // never fails
	saltSources.Put(source)
	c.record.SetBody(salt, body)
}

func (c *command) finish() {
	if c.done == nil {
		if c.settled != nil {
			c.settled()
		}
		return
	}
	c.session.noteOutcome(c)
	c.done(c.receipt, c.err)
	c.session.pending.done()
	c.recycle()
}

// firstError keeps the first failure among commands that are not waited for one by one.
type firstError struct{ err atomic.Pointer[error] }

func (f *firstError) note(_ Receipt, err error) {
	if err != nil {
		f.err.CompareAndSwap(nil, new(err))
	}
}

func (f *firstError) get() error {
	if err := f.err.Load(); err != nil {
		return *err
	}
	return nil
}

// commands holds those that have been answered, with the space of their bodies.
var commands = sync.Pool{New: func() any { return new(command) }}

// isReusable is true of the two kinds that come in floods. Nothing holds on to them once they are answered.
func (c *command) isReusable() bool {
	kind := c.record.Kind
	return (kind == store.KindPublish || kind == store.KindChunk) && c.members == nil && cap(c.record.Body) <= replay.MaxReusedBody
}

func (c *command) recycle() {
	if body := c.record.Body; c.isReusable() {
		*c = command{}
		c.record.Body = body[:0]
		commands.Put(c)
	}
}
