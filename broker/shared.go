package broker

import "sync"

// Each node shares a map with the others: who is present on it, its workers, its MDP clients
// and the erasures that it has carried out. Changes ride on its entries and never reach the
// log, and the map goes when the node does. A key's first byte says what it is. Frozen.
const (
	sharedSeat    = "p"
	sharedWorker  = "w"
	sharedMDP     = "m"
	sharedErasure = "e"
)

// What a change does. Whatever is not set again between a beginning and an end is gone. Frozen.
const (
	sharedSet byte = iota // or, with no value, delete
	sharedBegin
	sharedEnd
)

// maxSharedBytes is where the changes on one entry end.
const maxSharedBytes = 1 << 20

type sharedChange struct {
	op         byte
	key, value string
}

// shared is this node's own map.
type shared struct {
	poke func()

	mu                 sync.Mutex
	values             map[string]string
	dirty              map[string]struct{}
	begins, ends, asks bool
}

func (s *shared) init(poke func()) {
	s.poke, s.values, s.dirty = poke, map[string]string{}, map[string]struct{}{}
}

// share sets a key, or with no value deletes it. It never blocks, and does nothing for a broker that is alone.
func (b *Broker) share(key, value string) {
	if b.node == nil {
		return
	}
	s := &b.node.shared
	s.mu.Lock()
	if s.values[key], s.dirty[key] = value, struct{}{}; value == "" {
		delete(s.values, key)
	}
	s.mu.Unlock()
	s.poke()
}

func (s *shared) resend() {
	s.mu.Lock()
	s.begins, s.ends = true, true
	for key := range s.values {
		s.dirty[key] = struct{}{}
	}
	s.mu.Unlock()
	s.poke()
}

// ask has the other nodes resend theirs.
func (s *shared) ask() {
	s.mu.Lock()
	s.asks = true
	s.mu.Unlock()
	s.poke()
}

// take returns what the next entry should carry.
func (s *shared) take() (changes []sharedChange, asks bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if asks, s.asks = s.asks, false; s.begins {
		changes, s.begins = append(changes, sharedChange{op: sharedBegin}), false
	}
	size := 0
	for key := range s.dirty {
		if size >= maxSharedBytes {
			s.poke()
			return changes, asks
		}
		delete(s.dirty, key)
		changes, size = append(changes, sharedChange{sharedSet, key, s.values[key]}), size+len(key)+len(s.values[key])
	}
	if s.ends {
		changes, s.ends = append(changes, sharedChange{op: sharedEnd}), false
	}
	return changes, asks
}

// peerState is this node's copy of another's map.
type peerState struct {
	values map[string]string
	stale  map[string]struct{}
	// whole says that nothing was missed, and asked that it has been asked for in full.
	whole, asked bool
}

// sharedListener is told of a key's change. An absent value is empty.
type sharedListener func(key, old, value string)

func (s *peerState) apply(changes []sharedChange, changed sharedListener) {
	for _, change := range changes {
		switch change.op {
		case sharedSet:
			delete(s.stale, change.key)
			s.set(change.key, change.value, changed)
		case sharedBegin:
			s.whole, s.stale = true, make(map[string]struct{}, len(s.values))
			for key := range s.values {
				s.stale[key] = struct{}{}
			}
		case sharedEnd:
			for key := range s.stale {
				s.set(key, "", changed)
			}
			s.stale = nil
		}
	}
}

func (s *peerState) set(key, value string, changed sharedListener) {
	old := s.values[key]
	if old == value || key == "" {
		return
	}
	if s.values == nil {
		s.values = map[string]string{}
	}
	if s.values[key] = value; value == "" {
		delete(s.values, key)
	}
	changed(key, old, value)
}

func (s *peerState) clear(changed sharedListener) {
	for key := range s.values {
		s.set(key, "", changed)
	}
}

// onShared passes another node's changes to whatever keeps that kind. Unknown kinds are
// a newer node's, and safe to ignore.
func (n *node) onShared(from string) sharedListener {
	return func(key, old, value string) {
		switch kind, name := key[:1], key[1:]; kind {
		case sharedSeat:
			n.presence.onPeerSeat(name, old, value)
		case sharedWorker:
			n.calls.onPeerWorker(name, old, value)
		case sharedMDP:
			n.mdp.onPeerClient(from, name, value)
		case sharedErasure:
			n.eraser.onPeerErased(from, name, value != "")
		}
	}
}
