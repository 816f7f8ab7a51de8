package broker

import (
	"context"
	"encoding/base64"
	"maps"
	"slices"
	"time"

	"github.com/annal-project/annal/store"
)

const (
	// ledgerLife is no longer than an idempotency key lasts, so keys cover whatever a ledger missed.
	ledgerLife = 24 * time.Hour
	// ledgerRenewal is how often a ledger in use is recorded again in full.
	ledgerRenewal = time.Hour
)

// Ledger is a small durable map, in which a door keeps where one peer stands between its
// connections. It lapses as a whole, 23 to 24 hours after its last write.
//
// Its values are kept in record headers, which cannot be erased: they may hold numbers, names
// and the IDs that [Session.Recall] takes, but never content. The caller bounds its size, and
// sees to it that one goroutine of one session uses it at a time.
type Ledger struct {
	session *Session
	name    string
	slots   map[string][]byte
	changed map[string]bool
	expires uint64 // of every stored slot, in Unix milliseconds
}

// OpenLedger returns the principal's ledger for a client key, as earlier sessions left it.
func (s *Session) OpenLedger(ctx context.Context, key string) (*Ledger, error) {
	if err := checkLabel("client_key", key); err != nil {
		return nil, s.Refuse("connect", "", err)
	}
	if err := s.Sync(ctx); err != nil {
		return nil, err
	}
	principal := s.peer.Principal.ID
	l := &Ledger{
		session: s, name: "ledger:" + base64.RawURLEncoding.EncodeToString([]byte(keyDigest(principal, key))),
		slots: map[string][]byte{}, changed: map[string]bool{},
	}
	now := uint64(s.broker.opts.Now().UnixMilli())
	err := s.broker.index.Range(store.Cursors, store.AppendKey(nil, principal, l.name), nil, func(key string, e store.Entry) bool {
		if slot := store.LastKeyPart(key); now < e.Expires {
			l.slots[slot], l.expires = e.Data, e.Expires
		} else { // the log's own time may lag, so it is cleared for good
			l.changed[slot] = true
		}
		return true
	})
	return l, s.broker.readFailed(err)
}

// Slots returns the names of the slots that are set, in order.
func (l *Ledger) Slots() []string { return slices.Sorted(maps.Keys(l.slots)) }

// Get returns a slot's value, or nil.
func (l *Ledger) Get(slot string) []byte { return l.slots[slot] }

// Set keeps a value for the next commit. An empty one clears the slot, whose name must have no NUL.
func (l *Ledger) Set(slot string, value []byte) {
	if slices.Equal(l.slots[slot], value) {
		return
	}
	if l.slots[slot], l.changed[slot] = value, true; len(value) == 0 {
		delete(l.slots, slot)
	}
}

// Commit stores what has been set as one record, and returns once it is durable. With nothing
// set it writes only if the ledger is due for renewal. A write counts as a request against the
// rate limit. After an error the ledger is unusable.
func (l *Ledger) Commit(ctx context.Context) error {
	s := l.session
	if err := s.Err(); err != nil {
		return err
	}
	if fresh := uint64(s.broker.opts.Now().Add(ledgerLife).UnixMilli()); fresh >= l.expires+uint64(ledgerRenewal.Milliseconds()) {
		l.expires = fresh
		for slot := range l.slots {
			l.changed[slot] = true
		}
	}
	if len(l.changed) == 0 {
		return nil
	}
	if _, err := s.admit(1); err != nil {
		return err
	}
	args := store.LedgerArgs{Name: l.name, Expires: l.expires}
	for _, slot := range slices.Sorted(maps.Keys(l.changed)) {
		args.Slots = append(args.Slots, store.LedgerSlot{Name: slot, Value: l.slots[slot]})
	}
	clear(l.changed)
	c := s.detailed(store.KindLedger, "", nil)
	c.record.Args = args.Append(nil)
	_, err := s.submitAndWait(ctx, c)
	return err
}

// Sync returns once all that has been submitted is durable, the records of reads included.
func (s *Session) Sync(ctx context.Context) error {
	_, err := s.submitAndWait(ctx, s.barrier())
	return err
}

// NoteRepeat logs that a door dropped a peer's numbered message as one that it already had.
func (s *Session) NoteRepeat(number uint64) {
	if _, err := s.admit(1); err == nil {
		s.noteIfRoom(store.KindDuplicate, "", func() details { return details{"number": number} })
	}
}
