package replay

import (
	"encoding/binary"

	"github.com/oklog/ulid/v2"

	"github.com/annal-project/annal/store"
	"github.com/annal-project/annal/wal"
)

// amend replaces each of a channel's messages, in place, with its current version,
// so that no reader is given text that was deleted. An edit can be far larger than
// its message, so the slice returned may be shorter: it ends where maxBytes of
// edits have been read.
func (r *Reader) amend(messages []*Message, name string, state store.Channel, maxBytes int) ([]*Message, error) {
	if len(messages) == 0 || messages[0].Position > state.LastChange {
		return messages, nil
	}
	changes := map[uint64]store.Entry{}
	err := r.eachChange(name, messages[0].Position, messages[len(messages)-1].Position, func(position uint64, e store.Entry) {
		changes[position] = e
	})
	for i, m := range messages {
		if err != nil || maxBytes <= 0 {
			return messages[:i], err
		}
		if change, found := changes[m.Position]; found {
			messages[i], err = r.amended(m, change, state)
			maxBytes -= len(messages[i].Payload.Data) + len(messages[i].Metadata)
		}
	}
	return messages, err
}

func (r *Reader) amended(m *Message, change store.Entry, state store.Channel) (*Message, error) {
	current := &Message{Record: m.Record, Content: Content{ClientID: m.ClientID}, Deleted: true}
	current.Body = nil
	switch {
	case m.Deleted || m.Kind == store.KindDelete:
		return m, nil
	case change.Number == store.Edited:
		edit, err := r.log.Get(wal.Position(change.ID))
		if err == nil && edit.Form == wal.Whole {
			content := ParseContent(edit.Body)
			current.Payload, current.Metadata, current.EditID, current.Deleted = content.Payload, content.Metadata, change.ID, false
			if len(content.Metadata) == 0 {
				current.Metadata = m.Metadata
			}
		}
		return current, err
	case change.Number == store.IsEvent && !state.HasExpired(wal.Position(change.ID)): // an edit goes with the message that it edits
		target, found, err := r.store.Get(store.Changes, store.PositionKey(nil, m.Channel, wal.Position(change.ID)))
		if err != nil || found && target.Number != store.Deleted {
			return m, err
		}
	}
	return current, nil
}

func (r *Reader) eachChange(name string, first, last uint64, visit func(position uint64, e store.Entry)) error {
	return r.store.Range(store.Changes, store.AppendKey(nil, name), store.PositionKey(nil, name, first), func(key string, e store.Entry) bool {
		position := binary.BigEndian.Uint64([]byte(key[len(key)-8:]))
		if position <= last {
			visit(position, e)
		}
		return position < last
	})
}

// Unread counts the messages after a read marker, less those deleted or expired.
// Edits and deletions take a seq but are not messages.
func (r *Reader) Unread(name string, state store.Channel, marker store.Entry) (uint64, error) {
	unread := state.Seq - min(state.Seq, max(marker.Number, state.TrimmedSeq))
	first := max(wal.Position(marker.ID), state.TrimmedPosition()) + 1
	if unread == 0 || state.LastChange < first {
		return unread, nil
	}
	err := r.eachChange(name, first, state.LastPosition(), func(_ uint64, e store.Entry) {
		if e.Number != store.Edited && unread > 0 {
			unread--
		}
	})
	return unread, err
}

// Versions returns the positions of a message that has not expired, and of its edits.
func (r *Reader) Versions(name string, message ulid.ULID) ([]uint64, error) {
	positions := []uint64{wal.Position(message)}
	err := r.eachChange(name, positions[0], store.Newest, func(position uint64, e store.Entry) {
		if e.Number == store.IsEvent && e.ID == message {
			positions = append(positions, position)
		}
	})
	return positions, err
}
