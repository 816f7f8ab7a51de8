package broker

import (
	"context"
	"slices"

	"github.com/oklog/ulid/v2"

	"github.com/annal-project/annal/store"
	"github.com/annal-project/annal/wal"
)

// PublishReply stores the answer that a door has made to a request in the channel asked.
// It takes the right to publish there, not in p's own channel. The record is the asker's,
// so that erasing the asker erases it too.
func (s *Session) PublishReply(ctx context.Context, asked string, request ulid.ULID, p Publish) (Receipt, error) {
	var c *command
	principal, err := s.admit(1)
	if err == nil {
		err = principal.checkWrite(asked)
	}
	if err == nil {
		c, err = s.messageCommand(&Principal{Publish: []string{p.Channel}, Service: true}, store.KindPublish, &p, store.MessageArgs{TargetID: request})
	}
	if err == nil {
		err = s.broker.readFailed(s.broker.checkCause(c, request))
	}
	if err != nil {
		return Receipt{}, s.Refuse("publish", p.Channel, err)
	}
	return s.submitAndWait(ctx, c)
}

// StoredUnder returns what the principal stored under an idempotency key: a receipt, which is
// zero if there is nothing, and the message as it now stands, unless it is gone.
func (s *Session) StoredUnder(key string) (Receipt, *Message, error) {
	if err := s.Err(); err != nil {
		return Receipt{}, nil, err
	}
	b := s.broker
	entry, found, err := b.index.Get(store.Keys, []byte(keyDigest(s.peer.Principal.ID, key)))
	if err != nil || !found {
		return Receipt{}, nil, b.readFailed(err)
	}
	var m *Message
	r, err := b.log.Get(wal.Position(entry.ID))
	if err == nil && r.Form == wal.Whole {
		m, err = b.messageAt(r.Channel, r.Position)
	}
	return Receipt{ID: entry.ID, Seq: entry.Number, Duplicate: true}, m, b.readFailed(err)
}

// ServedAgents returns the names of the agents that have a worker now, in order.
func (b *Broker) ServedAgents() (names []string) {
	b.calls.mu.Lock()
	for key, h := range b.calls.handlers {
		if key.Agent != "" && len(h.workers)+len(h.peerWorkers) > 0 {
			names = append(names, key.Agent)
		}
	}
	b.calls.mu.Unlock()
	slices.Sort(names)
	return names
}
