package broker

import (
	"maps"
	"slices"
	"time"
)

var errIsolated = Unavailable.Errorf("this node has lost touch with its cluster, and would deliver nothing new; try another node")

// beatLoop keeps the node heard. Once it has been out of touch for so long that the others have
// let it go, it sends its connections away to them.
func (n *node) beatLoop() {
	for inTouch := time.Now(); pause(n.running, n.heartbeat()); n.queue.poke() {
		if n.Ready() == nil {
			inTouch = time.Now()
			n.isolated.Store(false)
		} else if time.Since(inTouch) > n.NodeTimeout {
			if !n.isolated.Swap(true) {
				n.logger.Warn("still out of touch with the cluster; closing connections")
			}
			for _, s := range n.accounts.allSessions() {
				if err := s.checkInTouch(); err != nil {
					s.end(err)
				}
			}
		}
	}
}

// checkInTouch refuses a lasting session on an isolated node. The server's own have nowhere else to go.
func (s *Session) checkInTouch() error {
	if n := s.broker.node; n != nil && n.isolated.Load() && n.Ready() != nil && s.peer.Door != DoorServer {
		return errIsolated
	}
	return nil
}

// checkMayReturn refuses even reads on an isolated node that has stopped for good, since it
// would never learn of a revocation or an erasure.
func (b *Broker) checkMayReturn() error {
	if b.node != nil && b.node.isolated.Load() {
		return b.Err()
	}
	return nil
}

func (a *accounts) allSessions() (all []*Session) {
	a.mu.Lock()
	defer a.mu.Unlock()
	for _, acct := range a.byID {
		all = slices.AppendSeq(all, maps.Keys(acct.sessions))
	}
	return all
}
