package broker

import (
	"cmp"
	"crypto/ecdh"
	"crypto/hpke"
	"encoding/json"
	"strings"
	"sync"
	"time"

	"github.com/oklog/ulid/v2"

	"github.com/annal-project/annal/protocol/mdp"
	"github.com/annal-project/annal/wal"
)

// mdpListing is a connected client, as its node shares it.
type mdpListing struct {
	Client     mdp.Client
	Connection mdp.Connection
	Principal  string
	Since      time.Time
	// At and Token order registrations of one id on different nodes, and Token names this one.
	At    uint64
	Token string
	// Key is the node's, for sealing what a call must not store.
	Key []byte
}

// prevails says which of two registrations of an id stands: a principal's later one, but never another's.
func (l *mdpListing) prevails(other *mdpListing) bool {
	later := cmp.Or(cmp.Compare(l.At, other.At), strings.Compare(l.Token, other.Token)) > 0
	return later == (l.Principal == other.Principal)
}

// handoff is what a call takes to its client's node. The stream is on disk, so the
// credentials are sealed to a key that only that process has.
type handoff struct {
	Client, Token string
	Private       mdp.Call
	Params        map[string]string
}

// handoffKey is never stored.
var handoffKey = sync.OnceValue(func() hpke.PrivateKey {
	key, err := handoffKEM.GenerateKey()
	if err != nil {
		panic(err) // the system's random source never fails
	}
	return key
})

var handoffKEM = hpke.DHKEM(ecdh.X25519())

func (c *MDPClient) listing(client *mdp.Client) *mdpListing {
	return &mdpListing{
		Client: *client, Connection: c.opts.Connection, Principal: c.session.peer.Principal.ID, Since: c.since, At: c.at, Token: c.token,
	}
}

// share lists the client for the other nodes, or with nil withdraws it.
func (c *MDPClient) share(client *mdp.Client) {
	b := c.session.broker
	if b.node == nil {
		return
	}
	var value []byte
	if client != nil {
		listing := c.listing(client)
		listing.Key = handoffKey().PublicKey().Bytes()
		value = mdp.Encode(listing)
	}
	b.share(sharedMDP+c.token, string(value))
}

// peerClient names a registration on another node.
type peerClient struct{ node, token string }

func (r *mdpRegistry) onPeerClient(node, token, value string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	key, listing := peerClient{node, token}, new(mdpListing)
	if r.peerIDs == nil {
		r.peerIDs, r.elsewhere = map[peerClient]string{}, map[string]map[peerClient]*mdpListing{}
	}
	if id, known := r.peerIDs[key]; known {
		if delete(r.elsewhere[id], key); len(r.elsewhere[id]) == 0 {
			delete(r.elsewhere, id)
		}
		delete(r.peerIDs, key)
	}
	if json.Unmarshal([]byte(value), listing) != nil {
		return
	}
	id := listing.Client.ID
	if r.peerIDs[key] = id; r.elsewhere[id] == nil {
		r.elsewhere[id] = map[peerClient]*mdpListing{}
	}
	r.elsewhere[id][key] = listing
	if c := r.clients[id]; c != nil && listing.prevails(c.listing(&listing.Client)) && !c.replacedElsewhere.Swap(true) {
		go func() { // closing waits for the commit loop, which this is
			c.Close("replaced")
			c.opts.Replaced()
		}()
	}
}

// listedElsewhere needs r.mu.
func (r *mdpRegistry) listedElsewhere(id string) (node string, best *mdpListing) {
	for key, listing := range r.elsewhere[id] {
		if best == nil || listing.prevails(best) {
			node, best = key.node, listing
		}
	}
	return node, best
}

func sealHandoff(node string, to *mdpListing, call *mdpCall) ([]byte, error) {
	key, err := handoffKEM.NewPublicKey(to.Key)
	var sealed []byte
	if err == nil {
		sealed, err = hpke.Seal(key, hpke.HKDFSHA256(), hpke.ChaCha20Poly1305(), []byte(node), mdp.Encode(handoff{to.Client.ID, to.Token, call.private, call.params}))
	}
	if err != nil {
		return nil, Internal.Errorf("the call cannot be sealed for the client's node: %v", err)
	}
	return append(wal.AppendField(nil, node), sealed...), nil
}

// placeCall notes which node alone can deliver a committed task, should it be an MDP call.
func (n *node) placeCall(c *command, sender string) {
	f, to := wal.ReadFields(c.handoff), sender
	if c.handoff != nil {
		to = strings.Clone(f.String())
	}
	switch {
	case to != n.id:
		n.calls.handOff(c.receipt.ID, to, n.peers.caughtUp && n.peers.hasDropped(to))
	case c.handoff != nil:
		n.takeHandoff(c.receipt.ID, f.Rest())
	case c.session == nil: // it was given up on, and its credentials with it
		n.calls.handOff(c.receipt.ID, to, true)
	}
}

// takeHandoff attaches a call from another node to its client here.
func (n *node) takeHandoff(run ulid.ULID, sealed []byte) {
	var call *mdpCall
	var h handoff
	opened, err := hpke.Open(handoffKey(), hpke.HKDFSHA256(), hpke.ChaCha20Poly1305(), []byte(n.id), sealed)
	if err == nil && json.Unmarshal(opened, &h) == nil {
		n.mdp.mu.Lock()
		if client := n.mdp.clients[h.Client]; client != nil && client.token == h.Token {
			call = &mdpCall{client: client, private: h.Private, params: h.Params}
		}
		n.mdp.mu.Unlock()
	}
	n.calls.attach(run, call)
}

func (d *dispatcher) handOff(id ulid.ULID, node string, gone bool) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if run := d.open[id]; run != nil && isMDP(run.handler) {
		if run.mdpNode = node; gone {
			d.disconnect(run)
		}
	}
}

func (d *dispatcher) endCallsHandedTo(node string) {
	d.mu.Lock()
	defer d.mu.Unlock()
	for _, run := range d.open {
		if run.mdpNode == node {
			d.disconnect(run)
		}
	}
}
