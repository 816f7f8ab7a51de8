package broker

import (
	"cmp"
	"context"
	"crypto/rand"
	"crypto/sha256"
	"encoding/base64"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/annal-project/annal/store"
	"github.com/annal-project/annal/wal"
)

// Door says how a peer reached the broker.
type Door = wal.Door

// The doors. The numbers are stored, and frozen.
const (
	DoorEmbedded Door = 0
	DoorServer   Door = 1 // the server's own decisions
	DoorMTW      Door = 2
	DoorHTTP     Door = 3
	DoorRCP      Door = 4
	DoorMIST     Door = 5
	DoorWebwire  Door = 6
	DoorMDP      Door = 7
	DoorMCP      Door = 8
)

var doorNames = map[Door]string{
	DoorEmbedded: "embedded", DoorServer: "server", DoorMTW: "mtw", DoorHTTP: "http",
	DoorRCP: "rcp", DoorMIST: "mist", DoorWebwire: "webwire", DoorMDP: "mdp", DoorMCP: "mcp",
}

// Peer describes the other end of a session.
type Peer struct {
	Principal Principal
	Door      Door
	// Address and UserAgent are only recorded.
	Address, UserAgent string
	// ClientKey makes subscriptions outlive the session; see [Session.Restore].
	ClientKey string
	// Secret is its credential, given only so that it is dropped from any metadata that repeats it.
	Secret string
	// OnEnd is called, and must not block, if the broker ends a lasting session:
	// its token expired, or an admin kicked or revoked it.
	OnEnd func(why error)
}

// Session is one peer's use of the broker. It is safe for concurrent use.
type Session struct {
	broker *Broker
	peer   Peer
	id     string
	// connected says that its beginning was logged, and so will its end be.
	connected bool
	account   *account
	principal atomic.Pointer[Principal] // peer.Principal, or its latest renewal
	secret    atomic.Pointer[string]    // the latest renewal's
	ended     atomic.Pointer[error]
	// standing ends with a connected session, and cuts short its waits.
	standing    context.Context
	stopWaiting context.CancelFunc
	counted     atomic.Int64 // subscriptions, less those that follow its own tasks
	pending     pendingCount
	producer    atomic.Pointer[string] // the last one it published as
	// interrupted says that a write which later ones must follow may have been lost.
	interrupted atomic.Bool
	keepsOrder  atomic.Bool

	workers map[Handler]*Worker // guarded by dispatcher.mu

	mu            sync.Mutex
	subscriptions map[string]*Subscription
	kept, closed  bool
	keptAt        int64 // Unix milliseconds; set before the accounts know the session
	expiry        *time.Timer
}

// Attach starts a session for a single request. It logs nothing of its own.
// Every session must be closed.
func (b *Broker) Attach(peer Peer) (*Session, error) {
	if b.closed.Load() {
		return nil, errStopping
	}
	if err := cmp.Or(b.checkMayReturn(), checkLabel("a user's name", peer.Principal.ID)); err != nil {
		return nil, err
	}
	if name := peer.Principal.ID; name == serverPrincipal || strings.HasPrefix(name, agentPrincipal) && peer.Door != DoorServer {
		return nil, Forbidden.Errorf("the name %s is the server's own", name)
	}
	s := &Session{broker: b, peer: peer, id: randomID()}
	if peer.ClientKey != "" {
		if err := checkLabel("client_key", peer.ClientKey); err != nil {
			return nil, err
		}
		digest := sha256.Sum256([]byte(peer.Principal.ID + "\x00" + peer.ClientKey))
		s.id = base64.RawURLEncoding.EncodeToString(digest[:idSize])
	}
	if err := b.checkStanding(&s.peer.Principal); err != nil {
		return nil, s.Refuse("connect", "", err)
	}
	s.principal.Store(&s.peer.Principal)
	s.account = b.accounts.acquire(peer.Principal.ID)
	return s, nil
}

// Connect starts a lasting session, whose beginning and end are logged.
func (b *Broker) Connect(peer Peer) (*Session, error) {
	s, err := b.Attach(peer)
	if err != nil {
		return nil, err
	}
	s.standing, s.stopWaiting = context.WithCancel(b.running)
	if _, err = s.admit(1); err == nil {
		err = s.keep()
	}
	if err != nil {
		s.Close("")
		return nil, s.Refuse("connect", "", err)
	}
	s.connected = true
	s.note(store.KindConnect, "", s.origin(details{}))
	return s, nil
}

// ID names the session in presence and in the log. Sessions with the same
// principal and client key have the same ID.
func (s *Session) ID() string { return s.id }

// Close ends the session's subscriptions. What it has published is still committed.
func (s *Session) Close(reason string) {
	s.mu.Lock()
	subscriptions, wasClosed := s.subscriptions, s.closed
	s.subscriptions, s.closed = nil, true
	s.mu.Unlock()
	if wasClosed {
		return
	}
	s.end(errClosed)
	for _, w := range s.allWorkers() {
		w.Close()
	}
	s.mu.Lock()
	s.armExpiry(nil)
	s.mu.Unlock()
	s.broker.accounts.release(s)
	for _, sub := range subscriptions {
		sub.end()
	}
	if s.connected {
		s.note(store.KindDisconnect, "", details{"reason": reason})
	}
}

// KeepOrder is for a peer that sends again whatever was not confirmed. Once a cluster has failed one
// of its messages, changes, batches, tasks or tool results, the next ends the session instead of overtaking it.
func (s *Session) KeepOrder() { s.keepsOrder.Store(true) }

// Settle waits until nothing that the session has submitted is unanswered.
func (s *Session) Settle() { s.pending.wait() }

// seeWrites waits until what the session has submitted so far is committed, and in a
// cluster whatever another node has acknowledged. That may include the session's own revocation.
func (s *Session) seeWrites() error {
	if s.pending.count.Load() > 0 || s.broker.node != nil {
		_, _ = s.submitAndWait(context.Background(), s.barrier()) // if writing has failed, reads go on
	}
	if s.broker.node == nil {
		return nil
	}
	return cmp.Or(s.Err(), s.broker.checkStanding(s.principal.Load()))
}

func (s *Session) useProducer(producer string) error {
	if last := s.producer.Load(); last != nil && *last == producer {
		return nil
	}
	if err := checkLabel("the producer of a numbered message", producer); err != nil {
		return err
	}
	s.producer.Store(new(producer))
	return nil
}

// sent reports whether a record came from this session.
func (s *Session) sent(r *wal.Record) bool {
	if r.Principal != s.peer.Principal.ID {
		return false
	}
	producer := s.producer.Load()
	return r.Source == s.id || producer != nil && r.Source == *producer
}

func (s *Session) command(kind wal.Kind, channel string) *command {
	c := commands.Get().(*command)
	r := &c.record
	c.session, r.Kind, r.Door, r.Channel, r.Principal, r.Source = s, kind, s.peer.Door, channel, s.peer.Principal.ID, s.id
	return c
}

func (s *Session) submit(c *command, done func(Receipt, error)) {
	c.done = done
	s.pending.add()
	if err := s.broker.queue.put(c, true); err != nil {
		c.fail(err)
	}
}

func (s *Session) submitAndWait(ctx context.Context, c *command) (Receipt, error) {
	return await(ctx, func(done func(Receipt, error)) { s.submit(c, done) })
}

// barrier is answered once everything submitted before it has been committed.
func (s *Session) barrier() *command { return s.command(kindBarrier, "") }

func await[T any](ctx context.Context, start func(done func(T, error))) (value T, err error) {
	type outcome struct {
		value T
		err   error
	}
	result := make(chan outcome, 1)
	start(func(value T, err error) { result <- outcome{value, err} })
	select {
	case o := <-result:
		return o.value, o.err
	case <-ctx.Done():
		return value, ctx.Err()
	}
}

// pendingCount is a wait group that may be added to while it is waited on.
type pendingCount struct {
	count atomic.Int64
	mu    sync.Mutex
	idle  chan struct{} // closed when count next reaches zero
}

func (p *pendingCount) add() { p.count.Add(1) }

func (p *pendingCount) done() {
	if p.count.Add(-1) > 0 {
		return
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.idle != nil && p.count.Load() == 0 {
		close(p.idle)
		p.idle = nil
	}
}

func (p *pendingCount) wait() {
	p.mu.Lock()
	if p.count.Load() == 0 {
		p.mu.Unlock()
		return
	}
	if p.idle == nil {
		p.idle = make(chan struct{})
	}
	idle := p.idle
	p.mu.Unlock()
	<-idle
}

// idSize is small, because every record from a session carries its ID.
const idSize = 8

func randomID() string {
	var id [idSize]byte
	_, _ = rand.Read(id[:]) // never fails
	return base64.RawURLEncoding.EncodeToString(id[:])
}
