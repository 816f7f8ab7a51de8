package replay

import (
	"slices"
	"sync/atomic"

	"github.com/annal-project/annal/wal"
)

const (
	// MaxReusedBody is the longest body that [Reader.Announce] copies rather than keeps.
	MaxReusedBody = 2 << 10

	tailSlots = 16 << 10
	tailBytes = 16 << 20
)

// tail holds the newest records that someone is waiting for, so that live readers
// share one copy and one encoding. One goroutine adds; a miss reads the log.
type tail struct {
	slots  [tailSlots]atomic.Pointer[Message]
	oldest uint64 // no slot holds an earlier position
	bytes  int
	stale  atomic.Uint64 // records up to here may have been erased since
}

func (t *tail) get(position uint64) *Message {
	if m := t.slots[position%tailSlots].Load(); m != nil && m.Position == position && position > t.stale.Load() {
		return m
	}
	return nil
}

// add keeps a record, and if it has several readers their encoding of it too.
func (t *tail) add(r *wal.Record, several bool) {
	shared := &struct {
		Message
		encoded atomic.Pointer[[]byte]
	}{}
	// The writer reuses the memory of a small record, and its arguments.
	kept := *r
	if len(r.Body) <= MaxReusedBody {
		both := slices.Concat(r.Body, r.Args)
		kept.Body, kept.Args = both[:len(r.Body):len(r.Body)], both[len(r.Body):]
	}
	shared.fill(&kept)
	if several {
		shared.envelope = &shared.encoded
	}
	t.replace(r.Position, &shared.Message)
	if r.Position > tailSlots {
		t.oldest = max(t.oldest, r.Position-tailSlots+1)
	}
	for ; t.bytes > tailBytes && t.oldest < r.Position; t.oldest++ {
		t.replace(t.oldest, nil)
	}
}

func (t *tail) replace(position uint64, m *Message) {
	if old := t.slots[position%tailSlots].Swap(m); old != nil {
		t.bytes -= old.Size()
	}
	if m != nil {
		t.bytes += m.Size()
	}
}
