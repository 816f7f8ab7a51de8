package replay

import (
	"fmt"
	"slices"
	"sync/atomic"

	"github.com/oklog/ulid/v2"

	"github.com/annal-project/annal/protocol/mtw"
	"github.com/annal-project/annal/store"
	"github.com/annal-project/annal/wal"
)

// One step of a cursor reads at most this much, plus the message that crosses
// the limit. It is all that a peer who has stopped reading holds in memory.
const (
	stepMessages = 256
	stepBytes    = 96 << 10
)

// Cursor follows a channel or pattern. One goroutine calls Next.
type Cursor struct {
	reader  *Reader
	name    string
	pattern *patternScan // nil for a single channel
	wake    func()
	slot    int // in the hub's list, under its lock

	after ulid.ULID
	since uint64
	// seq is that of the channel's next message, or 0 before the first step.
	seq atomic.Uint64
}

// Step is what a cursor found. Gaps come before Messages.
type Step struct {
	Gaps     []*Gap
	Messages []*Message
	// More says to call Next again without waiting to be woken.
	More bool
}

// Follow starts a cursor. wake is called, and must not block, whenever Next may
// find more; the first Next needs no waking.
func (r *Reader) Follow(name string, from Place, wake func()) *Cursor {
	c := &Cursor{reader: r, name: name, wake: wake, after: from.After, since: from.since}
	if mtw.IsPattern(name) {
		c.pattern = &patternScan{scanned: wal.Position(from.After), trimsChecked: from.trimsKnown}
	}
	r.hub.add(c)
	return c
}

// After returns the ID after which the next step will continue.
func (c *Cursor) After() ulid.ULID { return c.after }

// Close stops the waking. Any goroutine may call it.
func (c *Cursor) Close() { c.reader.hub.remove(c) }

// Next moves the cursor on. buffer may be nil.
func (c *Cursor) Next(buffer *Buffer) (step Step, err error) {
	if c.pattern != nil {
		step, err = c.nextOfPattern(buffer)
	} else {
		step, err = c.nextOfChannel(buffer)
	}
	if n := len(step.Messages); n > 0 && err == nil {
		c.after = step.Messages[n-1].ID
		if step.Messages[0].ID.Time() < c.since { // a start in the future
			step.Messages = slices.DeleteFunc(step.Messages, func(m *Message) bool { return m.ID.Time() < c.since })
		}
	}
	return step, err
}

func (c *Cursor) nextOfChannel(buffer *Buffer) (Step, error) {
	position := wal.Position(c.after)
	state, positions, err := c.reader.store.After(c.name, position, stepMessages)
	if err != nil {
		return Step{}, err
	}
	if gap := gapAfter(c.name, state, position, c.since); gap != nil {
		c.after = gap.Cursor
		return Step{Gaps: []*Gap{gap}, More: true}, nil
	}
	messages, overtaken, err := c.reader.loadChannel(buffer, c.name, state, positions, stepBytes)
	if err != nil || overtaken {
		return Step{More: overtaken}, err
	}
	if len(messages) == 0 {
		c.seq.Store(state.Seq + 1)
		return Step{}, nil
	}
	c.seq.Store(messages[len(messages)-1].Seq + 1)
	return Step{Messages: messages, More: messages[len(messages)-1].Position < state.LastPosition()}, nil
}

// loadChannel loads positions that the index gave for a channel. It reports
// whether retention overtook it, in which case the index must be asked again.
func (r *Reader) loadChannel(buffer *Buffer, name string, state store.Channel, positions []uint64, maxBytes int) (messages []*Message, overtaken bool, err error) {
	if messages, err = r.load(buffer, positions, maxBytes); err != nil {
		return nil, false, err
	}
	for _, m := range messages {
		if m.Form == wal.Whole && m.Channel == name {
			continue
		}
		state, err := r.store.Channel(name)
		if err != nil || state.HasExpired(m.Position) {
			return nil, true, err
		}
		if m.Channel != name {
			return nil, false, fmt.Errorf("%w: position %d is not in channel %q", store.ErrDamaged, m.Position, name)
		}
	}
	messages, err = r.amend(messages, name, state, maxBytes)
	return messages, false, err
}
