package broker

import (
	"bytes"
	"cmp"
	"context"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/annal-project/annal/protocol/mdp"
	"github.com/annal-project/annal/protocol/mtw"
	"github.com/annal-project/annal/store"
	"github.com/annal-project/annal/wal"
)

const (
	// mdpSpace turns a client's id into the channel that its calls are requests on.
	mdpSpace = "mdp."
	// mdpEvents is the channel of registrations and catalog changes.
	mdpEvents = "_mdp.clients"

	maxMDPClients = 10_000
	// These bound descriptions with their catalogs, as JSON.
	maxMDPDescription  = 512 << 10
	maxMDPDescriptions = 128 << 20
)

func isMDP(h Handler) bool { return strings.HasPrefix(h.Channel, mdpSpace) }

// mdpRegistry is who is connected now. None of it outlasts a connection.
type mdpRegistry struct {
	mu      sync.Mutex
	clients map[string]*MDPClient
	bytes   int
	// In a cluster: the other nodes' clients by id, and the id of each.
	elsewhere map[string]map[peerClient]*mdpListing
	peerIDs   map[peerClient]string
}

// MDPOptions describe a client's connection. Neither function may block.
type MDPOptions struct {
	Connection mdp.Connection
	// Wake is called when [MDPClient.Poll] may find a call.
	Wake func()
	// Replaced is called when another connection has registered the same id.
	Replaced func()
	// Secrets are kept out of what the client stores, like the session's own.
	Secrets []string
}

// MDPClient is a session's registration as a client of the Model Drive Protocol: the one
// worker for the requests on "mdp." and its id.
type MDPClient struct {
	session *Session
	id      string
	opts    MDPOptions
	since   time.Time
	seen    atomic.Int64 // Unix milliseconds
	// at and token are as in [mdpListing].
	at                uint64
	token             string
	replacedElsewhere atomic.Bool
	// described is nil until the registration is durable.
	described atomic.Pointer[mdp.Client]
	closed    atomic.Bool
	size      int // guarded by mdpRegistry.mu

	// mu is held across an fsync, so the commit loop must not take it.
	mu     sync.Mutex
	worker *Worker
	polled []Work
}

// RegisterMDP offers a client's paths, and returns once that is durable. It takes the id
// over from another connection of the same principal, and from no one else.
func (s *Session) RegisterMDP(ctx context.Context, client mdp.Client, opts MDPOptions) (*MDPClient, error) {
	opts.Secrets = append(slices.Clip(opts.Secrets), s.peer.Secret)
	if err := s.broker.catchUp(); err != nil { // to know who has the id on another node
		return nil, s.Refuse("register", "", err)
	}
	c := &MDPClient{session: s, id: client.ID, opts: opts, since: time.Now(), at: wal.Position(s.broker.index.Last()), token: randomID()}
	c.Touch()
	if err := c.register(ctx, client); err != nil {
		c.Close("refused")
		return nil, err
	}
	return c, nil
}

func (c *MDPClient) handler() Handler { return Handler{Channel: mdpSpace + c.id} }

func (c *MDPClient) register(ctx context.Context, client mdp.Client) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	s := c.session
	event, replaced, err := c.prepare("registered", &client)
	if err != nil {
		return err
	}
	if replaced != nil {
		replaced.Close("replaced")
		replaced.opts.Replaced()
	}
	// With an ID that no other has, a worker is never given the runs of one before it.
	c.worker, err = s.Register(WorkerOptions{Handler: c.handler(), ID: randomID(), Wake: func(*Worker) { c.opts.Wake() }, mdp: true})
	if err != nil {
		return err
	}
	return c.commit(ctx, event, &client)
}

// Update replaces the description and the catalog, and returns once that is durable.
func (c *MDPClient) Update(ctx context.Context, client mdp.Client) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if client.ID != c.id || c.closed.Load() {
		return c.session.Refuse("register", mdpSpace+client.ID, Fenced.Errorf("this connection has not registered that id"))
	}
	event, _, err := c.prepare("updated", &client)
	if err != nil {
		return err
	}
	return c.commit(ctx, event, &client)
}

// prepare checks a description, takes credentials out of it and claims its room.
func (c *MDPClient) prepare(change string, client *mdp.Client) (event *command, replaced *MDPClient, err error) {
	s := c.session
	if id := mdp.Encode(c.id); !bytes.Equal(mdp.Withhold(id, c.opts.Secrets...), id) { // first, since the other refusals log the id
		return nil, nil, s.Refuse("register", "", BadRequest.Errorf("the client's id holds its credential"))
	}
	defer func() {
		if err != nil {
			err = s.Refuse("register", c.handler().Channel, err)
		}
	}()
	principal, err := s.admit(1)
	if err != nil {
		return nil, nil, err
	}
	if err := principal.checkServe(c.handler()); err != nil {
		return nil, nil, err
	}
	text := mdp.Withhold(mdp.Encode(client), c.opts.Secrets...)
	if len(text) > maxMDPDescription {
		return nil, nil, TooLarge.Errorf("a client's description and catalog are at most %d bytes", maxMDPDescription)
	}
	*client = mdp.Client{}
	if err := client.UnmarshalJSON(text); err != nil || client.ID != c.id {
		return nil, nil, BadRequest.Errorf("the client's id or a path is not valid, or holds its credential")
	}
	if event, err = c.event(details{"event": change, "client": client, "connection": c.opts.Connection}); err != nil {
		return nil, nil, err
	}
	replaced, err = s.broker.mdp.claim(c, len(text))
	return event, replaced, err
}

func (c *MDPClient) commit(ctx context.Context, event *command, client *mdp.Client) error {
	c.share(client)
	_, err := c.session.submitAndWait(ctx, event)
	if err == nil {
		c.described.Store(client)
	} else {
		c.share(c.described.Load())
	}
	return err
}

func (c *MDPClient) event(d details) (*command, error) {
	d["clientId"] = c.id
	data := mdp.Encode(d)
	event, err := c.session.contentCommand(store.KindPublish, &Publish{Channel: mdpEvents, Payload: mtw.Payload{Kind: mtw.KindJSON, Data: data}})
	if err == nil {
		event.record.Args = store.MessageArgs{Size: uint64(len(data))}.Append(nil)
	}
	return event, err
}

func (r *mdpRegistry) claim(c *MDPClient, size int) (replaced *MDPClient, err error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	holder, bytes := r.clients[c.id], r.bytes+size
	if holder != nil {
		bytes -= holder.size
	}
	_, listed := r.listedElsewhere(c.id)
	switch {
	case holder != c && c.size > 0:
		return nil, errFenced
	case holder != nil && holder.session.Err() == nil && holder.session.peer.Principal.ID != c.session.peer.Principal.ID,
		holder == nil && listed != nil && listed.Principal != c.session.peer.Principal.ID:
		return nil, Forbidden.Errorf("another principal is connected with that id")
	case holder == nil && len(r.clients) >= maxMDPClients || bytes > maxMDPDescriptions:
		return nil, Limit.Errorf("the server holds %d clients, and %d bytes of their catalogs", maxMDPClients, maxMDPDescriptions)
	case r.clients == nil:
		r.clients = map[string]*MDPClient{}
	}
	if r.clients[c.id], r.bytes, c.size = c, bytes, size; holder == c {
		return nil, nil
	}
	return holder, nil
}

func (r *mdpRegistry) release(c *MDPClient) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.clients[c.id] == c {
		delete(r.clients, c.id)
		r.bytes -= c.size
	}
}

func (c *MDPClient) online() bool {
	return c != nil && c.described.Load() != nil && !c.closed.Load() && !c.replacedElsewhere.Load() && c.session.Err() == nil
}

// Description is the client as it was last stored.
func (c *MDPClient) Description() mdp.Client { return *c.described.Load() }

// Touch notes a sign of life.
func (c *MDPClient) Touch() { c.seen.Store(time.Now().UnixMilli()) }

// Close ends the registration, and its unanswered calls with it. Call it before [Session.Close].
func (c *MDPClient) Close(reason string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.closed.Swap(true) {
		return
	}
	b := c.session.broker
	b.calls.endCallsTo(c)
	if c.polled = nil; c.worker != nil {
		c.worker.Close()
	}
	if c.share(nil); c.described.Load() != nil && b.failure.Load() == nil && !c.replacedElsewhere.Load() {
		if event, err := c.event(details{"event": "unregistered", "reason": reason}); err == nil {
			_ = b.queue.put(event, true)
		}
	}
	b.mdp.release(c) // last, so that a successor's record follows this one's
}

// MDPInfo describes a connected client. Do not change its catalog.
type MDPInfo struct {
	Client                  mdp.Client
	Connection              mdp.Connection
	ConnectedAt, LastSeenAt time.Time
}

// MDPClients lists the connected clients that the principal may call, by id.
func (s *Session) MDPClients() ([]MDPInfo, error) {
	return read(s, "", details{"action": "mdp_clients"}, func(principal *Principal) (all []MDPInfo, _ error) {
		r := &s.broker.mdp
		r.mu.Lock()
		defer r.mu.Unlock()
		for _, c := range r.clients {
			if c.online() && (principal.Admin || covers(principal.Publish, c.handler().Channel)) {
				all = append(all, MDPInfo{c.Description(), c.opts.Connection, c.since, time.UnixMilli(c.seen.Load())})
			}
		}
		for id := range r.elsewhere {
			if _, l := r.listedElsewhere(id); !r.clients[id].online() && (principal.Admin || covers(principal.Publish, mdpSpace+id)) {
				all = append(all, MDPInfo{l.Client, l.Connection, l.Since, time.Now()}) // its own node drops it once it goes quiet
			}
		}
		slices.SortFunc(all, func(a, b MDPInfo) int { return cmp.Compare(a.Client.ID, b.Client.ID) })
		return all, nil
	})
}

// NoteHandshake logs a request that a door answers from what it knows itself, such as its list of tools.
func (s *Session) NoteHandshake(action string) error {
	_, err := read(s, "", details{"action": action}, func(*Principal) (struct{}, error) { return struct{}{}, nil })
	return err
}
