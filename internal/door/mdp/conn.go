package mdp

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"net/http"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"github.com/coder/websocket"
	"golang.org/x/time/rate"

	"github.com/annal-project/annal/broker"
	"github.com/annal-project/annal/internal/door"
	"github.com/annal-project/annal/internal/wsio"
	"github.com/annal-project/annal/protocol/mdp"
)

const (
	// maxStrangerMessage has to hold a catalog, since most clients prove themselves only as they register.
	maxStrangerMessage = 256 << 10
	// envelopeRoom is what a message may add to the largest result.
	envelopeRoom = 16 << 10
	// maxKeepAlives bounds the pings and pongs that wait for a client; more are dropped.
	maxKeepAlives = 16
	// A connection's registrations and catalog changes wait for this rate.
	changesPerSecond, changeBurst = 10, 100

	silentHeartbeats = 3
	drainCheck       = 10 * time.Millisecond
	statusReplaced   = websocket.StatusCode(4000)
)

var errNormal = websocket.CloseError{Code: websocket.StatusNormalClosure, Reason: "normal"}

// conn is a client's connection or loop session.
type conn struct {
	door *Door
	// id is a loop session's only credential.
	id      string
	mode    string
	secure  bool
	peer    broker.Peer
	offered offer

	// ctx ends with the connection, and its cause says why. stop does not block.
	ctx        context.Context
	stop       context.CancelCauseFunc
	proved     chan struct{}
	wake       chan struct{}
	keepAlives chan *mdp.Message
	changes    *rate.Limiter
	heard      atomic.Pointer[time.Time]
	draining   atomic.Bool
	socket     atomic.Pointer[wsio.Conn]
	endPoll    atomic.Pointer[context.CancelFunc]

	// mu is held while a message is handled, and to change these.
	mu      sync.Mutex
	session atomic.Pointer[broker.Session]
	client  atomic.Pointer[broker.MDPClient]
}

// accept starts a connection, admitted already if its request was enough.
func (d *Door) accept(r *http.Request, mode string) (*conn, error) {
	c := &conn{
		door: d, id: rand.Text(), mode: mode, secure: r.TLS != nil, peer: door.PeerOf(r, broker.DoorMDP), offered: d.offerOf(r),
		proved: make(chan struct{}), wake: make(chan struct{}, 1), keepAlives: make(chan *mdp.Message, maxKeepAlives),
		changes: rate.NewLimiter(changesPerSecond, changeBurst),
	}
	c.ctx, c.stop = context.WithCancelCause(context.Background())
	c.touch()
	principal, err := d.opts.Gate.Admit(c.offered.Credentials)
	switch {
	case err == nil:
		err = c.start(principal, c.offered.Token)
	case c.offered.Token == "":
		err = nil // its registration may have some
	default:
		d.opts.Broker.CountRefusal(err)
	}
	if err == nil {
		err = d.add(c)
	}
	if err != nil {
		c.stop(err)
		c.close()
	}
	return c, err
}

func (c *conn) start(principal broker.Principal, secret string) error {
	peer := c.peer
	peer.Principal, peer.Secret, peer.OnEnd = principal, secret, c.stop
	session, err := c.door.opts.Broker.Connect(peer)
	if err == nil {
		c.session.Store(session)
		close(c.proved)
	}
	return err
}

func (c *conn) awaitProof() {
	select {
	case <-c.proved:
	case <-c.ctx.Done():
	case <-time.After(c.door.opts.AuthTimeout):
		c.stop(c.counted(broker.Unauthorized.Errorf("not admitted in time")))
	}
}

// live keeps up the heartbeat, and cleans up once the connection has ended.
func (c *conn) live() {
	defer c.close()
	heartbeat := time.NewTicker(c.door.opts.Heartbeat)
	defer heartbeat.Stop()
	for {
		select {
		case <-c.ctx.Done():
			return
		case now := <-heartbeat.C:
			if now.Sub(*c.heard.Load()) > silentHeartbeats*c.door.opts.Heartbeat {
				c.stop(websocket.CloseError{Code: websocket.StatusNormalClosure, Reason: "silent"})
			}
			c.keepAlive(mdp.Ping, json.Number(strconv.FormatInt(now.UnixMilli(), 10)))
		}
	}
}

func (c *conn) close() {
	c.mu.Lock()
	reason := reasonOf(context.Cause(c.ctx))
	c.unregister(reason)
	if session := c.session.Load(); session != nil {
		session.Close(reason)
	}
	c.mu.Unlock()
	if ws := c.socket.Load(); ws != nil {
		closeSocket(ws, context.Cause(c.ctx))
	}
}

// reasonOf gives fixed words, fit for the log.
func reasonOf(why error) string {
	if closing, ok := errors.AsType[websocket.CloseError](why); ok {
		return closing.Reason
	}
	return broker.AsError(why).Reason
}

func (c *conn) drain(ctx context.Context) {
	c.draining.Store(true)
	for client := c.client.Load(); client != nil && client.Busy() && ctx.Err() == nil && c.ctx.Err() == nil; {
		time.Sleep(drainCheck)
	}
}

func (c *conn) touch() {
	c.heard.Store(new(time.Now()))
	if client := c.client.Load(); client != nil {
		client.Touch()
	}
}

func (c *conn) ring() {
	select {
	case c.wake <- struct{}{}:
	default:
	}
}

func (c *conn) keepAlive(kind mdp.Type, timestamp json.Number) {
	select {
	case c.keepAlives <- &mdp.Message{Type: kind, Timestamp: timestamp}:
	default:
	}
}

func (c *conn) counted(err error) error {
	c.door.opts.Broker.CountRefusal(err)
	return err
}

func (c *conn) messageLimit() int {
	if c.session.Load() == nil {
		return maxStrangerMessage
	}
	return c.door.opts.MaxMessageSize + envelopeRoom
}

// next waits for a message to the client. It returns nil once ctx or the connection has ended.
func (c *conn) next(ctx context.Context) *mdp.Message {
	for ctx.Err() == nil && c.ctx.Err() == nil {
		if client := c.client.Load(); client != nil && len(c.keepAlives) == 0 && !c.draining.Load() {
			call, err := client.Poll()
			if err != nil {
				c.stop(err)
			} else if call != nil {
				return call
			}
		}
		select {
		case m := <-c.keepAlives:
			return m
		case <-c.wake:
		case <-ctx.Done():
		case <-c.ctx.Done():
		}
	}
	c.ring() // in case this took the wake-up of a poll that has replaced it
	return nil
}

// handle returns once the message has taken effect. An error has ended the connection,
// which is the protocol's only way to refuse.
func (c *conn) handle(m *mdp.Message) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.ctx.Err() != nil {
		return broker.NotFound.Errorf("the session has ended")
	}
	c.touch()
	err := c.apply(m)
	if err != nil {
		c.stop(err)
	}
	return err
}

func (c *conn) apply(m *mdp.Message) error {
	switch m.Type {
	case mdp.Ping:
		c.keepAlive(mdp.Pong, m.Timestamp)
		return nil
	case mdp.Pong:
		return nil
	case mdp.RegisterClient:
		return c.register(m)
	}
	session, client := c.session.Load(), c.client.Load()
	if session == nil {
		return c.counted(broker.Unauthorized.Errorf("register first, with a token or an API key in auth.token"))
	}
	own := client != nil && client.Description().ID == m.ClientID
	notOwn := broker.BadRequest.Errorf("this connection has not registered that client")
	switch {
	case m.Type == mdp.CallClient:
		return session.Refuse("task", "", broker.BadRequest.Errorf("only a server sends callClient"))
	case m.Type == mdp.UpdateClientCatalog && !own:
		return session.Refuse("register", "", notOwn)
	case m.Type == mdp.UpdateClientCatalog:
		description := client.Description()
		description.Paths = m.Paths
		_ = c.changes.Wait(c.ctx) // it fails only as the connection ends
		return client.Update(context.Background(), description)
	case m.Type == mdp.UnregisterClient && own:
		c.unregister("unregistered")
	case m.Type == mdp.CallClientResult && client != nil:
		// A client is not told when its call times out, so a late result is no fault.
		if err := client.Answer(context.Background(), m.RequestID, mdp.Result{OK: *m.OK, Data: m.Data, Error: m.Error}); broker.Unavailable.Is(err) || broker.OutcomeUnknown.Is(err) {
			return err
		}
	default:
		_ = session.Refuse(string(m.Type), "", notOwn) // logged, and otherwise ignored
	}
	return nil
}

func (c *conn) register(m *mdp.Message) error {
	if c.session.Load() == nil {
		credentials := c.offered.with(m.Auth)
		principal, err := c.door.opts.Gate.Admit(credentials)
		if err != nil {
			return c.counted(err)
		}
		if err := c.start(principal, credentials.Token); err != nil {
			return err
		}
	}
	_ = c.changes.Wait(c.ctx) // it fails only as the connection ends
	if client := c.client.Load(); client != nil && client.Description().ID == m.Client.ID {
		return client.Update(context.Background(), *m.Client)
	}
	c.unregister("renamed")
	client, err := c.session.Load().RegisterMDP(context.Background(), *m.Client, broker.MDPOptions{
		Connection: mdp.Connection{Mode: c.mode, Secure: c.secure, AuthSource: c.offered.source(m.Auth)},
		Secrets:    mdp.Call{Auth: m.Auth}.Secrets(), Wake: c.ring,
		Replaced: func() { c.stop(websocket.CloseError{Code: statusReplaced, Reason: "replaced"}) },
	})
	c.client.Store(client)
	c.ring()
	return err
}

func (c *conn) unregister(reason string) {
	if client := c.client.Swap(nil); client != nil {
		client.Close(reason)
	}
}
