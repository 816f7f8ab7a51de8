package broker

import (
	"github.com/oklog/ulid/v2"

	"github.com/annal-project/annal/wal"
)

// Recall returns a message as it stands now, so that a door can deliver it again. An ID is not
// a credential: rights are checked afresh, and a message that may not be read is [NotFound].
// It leaves no record, as no delivery does.
func (s *Session) Recall(id ulid.ULID) (*Message, error) {
	if err := s.Err(); err != nil {
		return nil, err
	}
	m, err := s.broker.recall(s.principal.Load(), id)
	if m == nil && (err == nil || NotFound.Is(err)) {
		err = NotFound.Errorf("the message has expired, or may no longer be read")
	}
	return m, s.broker.readFailed(err)
}

func (b *Broker) recall(principal *Principal, id ulid.ULID) (found *Message, err error) {
	if err := b.reach(id); err != nil {
		return nil, err
	}
	if held, err := b.log.Holds(id); err != nil || !held || id.IsZero() {
		return nil, err
	}
	position := wal.Position(id)
	r, err := b.log.Get(position)
	if err != nil || r.Seq == 0 {
		return nil, err
	}
	if run, err := b.runIn(principal, r.Channel); err != nil || run == nil && !principal.mayRead(r.Channel) {
		return nil, err
	}
	err = b.reader.Each(r.Channel, position-1, position, func(m *Message) bool {
		found = m
		return false
	})
	return found, err
}
