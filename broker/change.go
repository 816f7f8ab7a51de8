package broker

import (
	"context"

	"github.com/oklog/ulid/v2"

	"github.com/annal-project/annal/protocol/mtw"
	"github.com/annal-project/annal/store"
	"github.com/annal-project/annal/wal"
)

// Change edits or deletes a message, by its author or an admin. It is stored as a new
// record in the channel, so subscribers get it and the log keeps every version.
type Change struct {
	// Publish has the channel, the options and, for an edit, the new payload.
	// Metadata replaces the message's own, unless it is empty.
	Publish
	Target ulid.ULID
	// Delete withholds the message from readers. Deleting again is a duplicate.
	Delete bool
}

// Change stores an edit or deletion and returns once it is durable.
func (s *Session) Change(ctx context.Context, change Change) (Receipt, error) {
	return await(ctx, func(done func(Receipt, error)) { s.ChangeAsync(change, done) })
}

// ChangeAsync is to Change as [Session.PublishAsync] is to Publish.
func (s *Session) ChangeAsync(change Change, done func(Receipt, error)) {
	kind := store.KindEdit
	if change.Delete {
		kind, change.Payload, change.Metadata = store.KindDelete, mtw.Payload{}, nil
	}
	s.submitMessage(kind, &change.Publish, store.MessageArgs{TargetID: change.Target}, done)
}

func (d *decider) decideChange(c *command) {
	if d.repeats(c) || !d.expected(c, d.tx.Channel(c.record.Channel).Seq) {
		return
	}
	r, args := &c.record, store.ParseMessageArgs(c.record.Args)
	target := d.message(r.Channel, args.TargetID)
	if target == nil || target.Kind != store.KindPublish {
		c.err = noSuchMessage(r.Channel, args.TargetID)
		return
	}
	if c.err = checkAuthor(target, r.Principal, c.byAdmin); c.err != nil {
		return
	}
	d.key = store.PositionKey(d.key[:0], r.Channel, target.Position)
	if change, _ := d.tx.Get(store.Changes, d.key, d.now()); change.Number != store.Deleted {
		args.TargetSeq = target.Seq
		r.Seq, r.Args = d.tx.Channel(r.Channel).Seq+1, args.Append(nil)
		d.append(c)
	} else if r.Kind == store.KindDelete {
		c.receipt = Receipt{ID: change.ID, Seq: d.recordAt(wal.Position(change.ID)).Seq, Duplicate: true}
	} else {
		c.err = NotFound.Errorf("message %s was deleted", args.TargetID)
	}
}

func checkAuthor(message *wal.Record, principal string, admin bool) error {
	if !admin && message.Principal != principal {
		return Forbidden.Errorf("only its author or an admin may change a message")
	}
	return nil
}

func noSuchMessage(channel string, id ulid.ULID) error {
	return NotFound.Errorf("%q has no message %s", channel, id)
}

// message returns a record of the channel that has not expired, or nil.
func (d *decider) message(channel string, id ulid.ULID) *wal.Record {
	state, position := d.tx.Channel(channel), wal.Position(id)
	if position <= state.TrimmedPosition() || position > state.LastPosition() {
		return nil
	}
	if r := d.recordAt(position); r.ID == id && r.Channel == channel && r.Seq > 0 {
		return r
	}
	return nil
}
