package broker

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/annal-project/annal/wal"
)

const (
	// keptHeads is how many batches another node may be behind for its head to be compared.
	keptHeads = 4096
	// keptDropped bounds the nodes that are remembered after they have gone.
	keptDropped = 1024
)

// peers is what this node has heard of the others. It has no say in what is decided, so
// nodes need not agree on it. Only the commit loop changes it.
type peers struct {
	node    *node
	changed changeSignal
	// heads are this log's own after its latest batches, oldest first.
	heads []wal.Head
	// caughtUp says that this node's first entry has come back. What came before is history.
	caughtUp bool
	// dropped has the last number of each node that has gone, so that a late copy does not revive it.
	dropped map[string]uint64

	mu   sync.Mutex
	byID map[string]*peer
}

type peer struct {
	id      string
	number  uint64
	heardAt time.Time
	// joining says that it serves nobody yet.
	joining         bool
	position, needs uint64
	chain           wal.Hash
	// agrees is whether the last head of its that could be compared is in this log, if any could.
	agrees *bool
	// live says that it has been heard since this node caught up. Any other may be long gone, or this node's earlier life.
	live  bool
	state peerState
}

func (p *peers) init(n *node) {
	p.node, p.heads, p.byID, p.dropped = n, []wal.Head{n.log.Head()}, map[string]*peer{}, map[string]uint64{}
}

// hear is given each entry once it is committed.
func (p *peers) hear(next arrival) {
	n := p.node
	if last := p.heads[len(p.heads)-1]; next.head != last {
		p.heads = append(p.heads[max(len(p.heads)-keptHeads, 0):], next.head)
	}
	if next.node == n.id {
		if next.out != nil {
			p.hearSelf(next)
		}
		return
	}
	other, isNew := p.update(next.entry)
	if other == nil {
		return
	}
	if p.caughtUp {
		if next.asks {
			n.shared.resend()
		}
		if next.cut {
			n.queue.poke() // the sender is waiting to hear that this node has it
		}
		if other.state.apply(next.changes, n.onShared(other.id)); !other.state.whole && !other.state.asked {
			other.state.asked = true
			n.shared.ask()
		}
		if isNew {
			n.logger.Info("another node is in the cluster", "node", other.id)
			n.trimmer.hold.taken()
		}
		p.checkAgreement()
	}
	if next.leaving {
		p.drop(other, "another node has left the cluster")
	}
}

// update returns nil for an entry that it has had before.
func (p *peers) update(e *entry) (other *peer, isNew bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if other = p.byID[e.node]; other == nil {
		if e.number <= p.dropped[e.node] {
			return nil, false
		}
		delete(p.dropped, e.node)
		other = &peer{id: e.node, joining: true}
		p.byID[e.node] = other
	}
	if e.number <= other.number {
		return nil, false
	}
	isNew, other.live = other.joining && !e.joining, p.caughtUp
	other.number, other.heardAt, other.joining, other.position, other.chain, other.needs = e.number, time.Now(), e.joining, e.position, e.chain, e.needs
	// All that a node shares follows its first entry, and this node's own first entry asked the rest.
	other.state.whole, other.state.asked = other.state.whole || e.joining && p.caughtUp, other.state.asked || !p.caughtUp
	if !e.joining && e.position >= p.heads[0].Position() {
		i, found := slices.BinarySearchFunc(p.heads, e.position, func(h wal.Head, position uint64) int { return cmp.Compare(h.Position(), position) })
		agrees := found && p.heads[i].Chain == e.chain
		if !agrees && (other.agrees == nil || *other.agrees) {
			p.node.logger.Warn("another node's log differs from this one's", "node", other.id, "head", formatHead(e.position, e.chain))
		}
		other.agrees = &agrees
	}
	return other, isNew
}

// hearSelf is when to judge the others' silence: all that they sent before this entry has been read.
func (p *peers) hearSelf(next arrival) {
	n := p.node
	if next.joining {
		p.caughtUp = true
		return
	}
	if n.steadyFor() <= n.NodeTimeout {
		return
	}
	for _, other := range p.byID {
		if next.out.sentAt.Sub(other.heardAt) > n.NodeTimeout {
			p.drop(other, "another node has gone silent; its presence and runs expire")
		}
	}
}

func (p *peers) drop(other *peer, message string) {
	p.mu.Lock()
	delete(p.byID, other.id)
	p.mu.Unlock()
	if len(p.dropped) == keptDropped {
		clear(p.dropped)
	}
	p.dropped[other.id] = other.number
	if other.state.clear(p.node.onShared(other.id)); p.caughtUp {
		p.node.logger.Info(message, "node", other.id)
		p.node.calls.endCallsHandedTo(other.id)
	}
}

func (p *peers) hasDropped(node string) bool { return p.dropped[node] > 0 }

// checkAgreement stops a node whose log no other node shares. One that differs cannot then stop the rest.
func (p *peers) checkAgreement() {
	if !p.node.hasJoined() {
		return
	}
	if err := p.disagreement(!p.node.knowsPeers()); err != nil {
		p.node.broken = true
		p.node.halt(err)
	}
}

// disagreement judges by the live nodes. While some may have yet to be heard, an agreement from history counts too.
func (p *peers) disagreement(trustHistory bool) (err error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, other := range p.byID {
		switch {
		case other.agrees == nil:
		case *other.agrees && (other.live || trustHistory):
			return nil
		case !*other.agrees && other.live:
			err = fmt.Errorf("%w: node %s has the head %s, which is not in this log, and no other node agrees with this one",
				ErrDisagrees, other.id, formatHead(other.position, other.chain))
		}
	}
	return err
}

// all reports whether a condition holds of every other node.
func (p *peers) all(holds func(*peer) bool) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, other := range p.byID {
		if !holds(other) {
			return false
		}
	}
	return true
}

func (p *peers) list() []PeerStatus {
	p.mu.Lock()
	defer p.mu.Unlock()
	list := []PeerStatus{}
	for _, id := range slices.Sorted(maps.Keys(p.byID)) {
		if other := p.byID[id]; !other.joining { // or it may be one that was refused
			list = append(list, PeerStatus{Node: id, Head: formatHead(other.position, other.chain), HeardAt: other.heardAt.UTC()})
		}
	}
	return list
}
