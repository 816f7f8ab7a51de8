package replay

import (
	"errors"
	"runtime"
	"slices"

	"github.com/oklog/ulid/v2"

	"github.com/annal-project/annal/store"
	"github.com/annal-project/annal/wal"
)

// ErrForeignCursor is returned for a cursor that is not in this log.
var ErrForeignCursor = errors.New("cursor is not in this log")

// Reader serves every reader of one log.
type Reader struct {
	log   *wal.Log
	store *store.Store
	hub   hub
	tail  tail
	// budget bounds the reads of the log under way, so that a crowd catching up
	// waits here instead of competing with the commit loop for the processors.
	// It is never held while writing to a peer.
	budget chan struct{}
}

// NewReader reads the log through its index.
func NewReader(log *wal.Log, index *store.Store) *Reader {
	return &Reader{log: log, store: index, budget: make(chan struct{}, max(runtime.GOMAXPROCS(0)/2, 2))}
}

func (r *Reader) spend() (release func()) {
	r.budget <- struct{}{}
	return func() { <-r.budget }
}

// Announce wakes the readers of the channels that a commit changed, and keeps in
// memory the records that they are about to ask for. Only the writer calls it.
func (r *Reader) Announce(records []*wal.Record, channels []string) {
	if len(channels) == 0 {
		return
	}
	r.hub.mu.RLock()
	defer r.hub.mu.RUnlock()
	everything := len(r.hub.patterns) > 0 // a pattern reads the log in order
	if !everything && len(r.hub.channels) == 0 {
		return
	}
	for _, record := range records {
		if readers := len(r.hub.channels[record.Channel]); everything || record.Seq > 0 && readers > 0 {
			r.tail.add(record, everything || readers > 1)
		}
	}
	for _, channel := range channels {
		r.hub.wake(channel, records[0].Position)
	}
}

// Forget stops serving from memory the records up to a position, ahead of an erasure.
func (r *Reader) Forget(through uint64) { r.tail.stale.Store(max(through, r.tail.stale.Load())) }

// Lag returns how many cursors there are, and how many messages the one on a single
// channel that is furthest behind has yet to read.
func (r *Reader) Lag() (cursors int, worst uint64) {
	next := map[string]uint64{}
	r.hub.mu.RLock()
	for _, list := range r.hub.patterns {
		cursors += len(list)
	}
	for name, list := range r.hub.channels {
		cursors += len(list)
		for _, c := range list {
			if seq := c.seq.Load(); seq > 0 && (next[name] == 0 || seq < next[name]) {
				next[name] = seq
			}
		}
	}
	r.hub.mu.RUnlock()
	for name, seq := range next {
		if state, err := r.store.Channel(name); err == nil && state.Seq >= seq {
			worst = max(worst, state.Seq-seq+1)
		}
	}
	return cursors, worst
}

// load returns the records at the given positions, stopping once they come to maxBytes.
// It always takes at least one. b may be nil.
func (r *Reader) load(b *Buffer, positions []uint64, maxBytes int) ([]*Message, error) {
	b = b.ready(len(positions))
	for len(positions) > 0 && maxBytes > 0 {
		m := r.tail.get(positions[0])
		if m == nil {
			break
		}
		b.messages, positions, maxBytes = append(b.messages, m), positions[1:], maxBytes-m.Size()
	}
	if len(positions) == 0 || maxBytes <= 0 {
		return b.messages, nil
	}
	defer r.spend()()
	b.slab = slices.Grow(b.slab, len(positions))
	err := r.log.ReadInto(b.data, positions, func(record *wal.Record) bool {
		b.slab = b.slab[:len(b.slab)+1]
		m := &b.slab[len(b.slab)-1]
		m.fill(record)
		b.messages, maxBytes = append(b.messages, m), maxBytes-record.Size()
		return maxBytes > 0
	})
	return b.messages, err
}

// Holds fails with [ErrForeignCursor] unless id is a cursor that readers could have been given.
func (r *Reader) Holds(id ulid.ULID) error {
	held, err := r.log.Holds(id)
	if err == nil && (!held || id.Compare(r.store.Last()) > 0) {
		return ErrForeignCursor
	}
	return err
}

// Gap says that a channel's messages up to and including Cursor have expired.
type Gap struct {
	Channel  string    `json:"-"`
	FirstSeq uint64    `json:"first_seq"`
	Cursor   ulid.ULID `json:"cursor"`
}

// gapAfter returns the gap, if any, for a reader who wants what follows a
// position and has a time of since or later.
func gapAfter(name string, c store.Channel, position, since uint64) *Gap {
	if c.TrimmedPosition() <= position || c.TrimmedID.Time() < since {
		return nil
	}
	return &Gap{Channel: name, FirstSeq: c.TrimmedSeq + 1, Cursor: c.TrimmedID}
}
