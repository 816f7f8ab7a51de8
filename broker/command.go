package broker

import (
	crand "crypto/rand"
	"math/rand/v2"
	"sync"

	"github.com/oklog/ulid/v2"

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
	record     wal.Record
	cursorRule cursorRule
	trimmedSeq uint64
	args       [8]byte // room for short record.Args

	receipt Receipt
	err     error
	// resentAfter is set on a repeated producer number, to the position of that
	// producer's last record. The receipt is then looked up off the commit loop.
	resentAfter uint64

	session *Session
	done    func(Receipt, error)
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
		return
	}
	c.session.noteOutcome(c)
	c.done(c.receipt, c.err)
	c.session.pending.done()
}
