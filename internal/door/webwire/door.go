// Package webwire is the door for the webwire protocol over WebSocket.
//
// A connection has two goroutines. The reader turns frames into calls to the broker. The writer
// alone numbers frames, and works in rounds: it gathers what is ready, records the round in the
// peer's ledger if the peer has a key, and only then sends it. A round is one record, so an inbound
// frame counts as received exactly when its answer has its id. A frame whose effect was stored but
// whose round was not comes again, and finds that effect under the same idempotency key.
package webwire

import (
	"context"
	"errors"
	"net/http"
	"strings"
	"sync"
	"time"

	"github.com/coder/websocket"

	"github.com/annal-project/annal/broker"
	"github.com/annal-project/annal/internal/door"
	"github.com/annal-project/annal/internal/wsio"
)

// Options configure a [Door].
type Options struct {
	Broker *broker.Broker
	Gate   door.Gate
	// A peer is pinged after PingAfter of silence, and closed PongWait later.
	PingAfter, PongWait time.Duration
	WriteTimeout        time.Duration
}

// Door serves webwire connections. The server has checked their origin.
type Door struct {
	opts Options

	mu       sync.Mutex
	conns    map[*conn]struct{}
	holders  map[peerKey]*conn // the latest connection with each key
	stopping bool
	open     sync.WaitGroup
}

type peerKey struct{ principal, key string }

// New returns a door.
func New(opts Options) *Door {
	return &Door{opts: opts, conns: map[*conn]struct{}{}, holders: map[peerKey]*conn{}}
}

// ServeHTTP admits a peer before the upgrade, so that a stranger never holds a WebSocket.
func (d *Door) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	c, err := d.admit(r)
	if err != nil {
		door.WriteProblem(w, err)
		return
	}
	if c.ws, err = wsio.Accept(w, r, &websocket.AcceptOptions{InsecureSkipVerify: true}, d.opts.WriteTimeout); err != nil {
		c.session.Close("bad_handshake") // Accept has answered
		return
	}
	if !d.start(c) {
		c.ws.Abort()
		c.session.Close(closeShutdown.reason)
	}
}

func (d *Door) admit(r *http.Request) (*conn, error) {
	credentials := credentialsOf(r)
	principal, err := d.opts.Gate.Admit(credentials)
	if err != nil {
		d.opts.Broker.CountRefusal(err)
		return nil, err
	}
	query := r.URL.Query()
	c := newConn(d, peerKey{principal.ID, query.Get("client_key")})
	peer := door.PeerOf(r, broker.DoorWebwire)
	peer.Principal, peer.Secret, peer.OnEnd = principal, credentials.Token, c.fail
	if c.session, err = d.opts.Broker.Connect(peer); err != nil {
		return nil, err
	}
	params := door.NewParams(map[string]string{"last_id": query.Get("last_id")})
	switch c.lastID = params.Seq("last_id"); {
	case r.Method != http.MethodGet || !strings.EqualFold(r.Header.Get("Upgrade"), "websocket"):
		err = errors.New("this route takes WebSocket connections that speak webwire")
	case c.lastID != nil && !c.keyed():
		err = errors.New("last_id needs a client_key")
	default:
		err = params.Err()
	}
	if err != nil {
		defer c.session.Close("bad_handshake")
		return nil, c.session.Refuse("connect", "", err)
	}
	return c, nil
}

// credentialsOf adds the two schemes that webwire's Rust client sends correctly.
func credentialsOf(r *http.Request) door.Credentials {
	c := door.CredentialsOf(r)
	if user, password, ok := r.BasicAuth(); ok {
		c.User, c.Token = user, password
	} else if key, ok := strings.CutPrefix(r.Header.Get("Authorization"), "Key "); ok {
		c.Token = strings.TrimSpace(key)
	}
	return c
}

// start serves a connection once its key's previous holder has quite gone.
func (d *Door) start(c *conn) bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.stopping {
		return false
	}
	d.conns[c] = struct{}{}
	previous := d.holders[c.peer]
	if c.keyed() {
		d.holders[c.peer] = c
	}
	d.open.Go(func() {
		if previous != nil {
			previous.evict()
		}
		c.serve()
		d.mu.Lock()
		defer d.mu.Unlock()
		if delete(d.conns, c); d.holders[c.peer] == c {
			delete(d.holders, c.peer)
		}
	})
	return true
}

// Shutdown answers what each connection has in flight and closes it. When ctx
// ends, the connections that are left are cut.
func (d *Door) Shutdown(ctx context.Context) {
	d.each(func(c *conn) { c.finish(closeShutdown) })
	defer context.AfterFunc(ctx, func() { d.each(func(c *conn) { c.ws.Abort() }) })()
	d.open.Wait()
}

func (d *Door) each(do func(*conn)) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.stopping = true
	for c := range d.conns {
		do(c)
	}
}
