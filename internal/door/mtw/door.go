// Package mtw is the native door: the mtwRequest protocol over WebSocket.
//
// A connection has two goroutines. The reader turns messages into calls to the
// broker. The writer sends answers and polls subscriptions. They meet only in the
// outbox, so neither a slow peer nor a slow disk stops the other direction.
package mtw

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
	// AuthTimeout is how long a peer has to prove who it is.
	AuthTimeout  time.Duration
	WriteTimeout time.Duration
}

// Door serves WebSocket connections. The server has checked their origin.
type Door struct {
	quickAcks quickAckBudget
	opts      Options

	mu       sync.Mutex
	conns    map[*conn]struct{}
	stopping bool
	open     sync.WaitGroup
}

// New returns a door.
func New(opts Options) *Door { return &Door{opts: opts, conns: map[*conn]struct{}{}} }

func (d *Door) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if err := checkHandshake(r); err != nil {
		door.WriteProblem(w, err)
		return
	}
	// A client that offers subprotocols fails unless one is chosen.
	offered, _, _ := strings.Cut(r.Header.Get("Sec-WebSocket-Protocol"), ",")
	ws, err := wsio.Accept(w, r, &websocket.AcceptOptions{InsecureSkipVerify: true, Subprotocols: strings.Fields(offered)}, d.opts.WriteTimeout)
	if err != nil {
		return // Accept has answered
	}
	query := r.URL.Query()
	c := &conn{
		door: d, ws: ws, batch: query.Get("batch") == "1",
		peer: door.PeerOf(r, broker.DoorMTW), credentials: door.CredentialsOf(r),
	}
	c.peer.ClientKey = query.Get("client_key")
	c.out.init()
	c.backlog.changed.L = &c.backlog.mu

	d.mu.Lock()
	defer d.mu.Unlock()
	if d.stopping {
		ws.Abort()
		return
	}
	d.conns[c] = struct{}{}
	// Returning lets go of the request and of this goroutine's grown stack.
	d.open.Go(func() {
		c.serve()
		d.mu.Lock()
		delete(d.conns, c)
		d.mu.Unlock()
	})
}

// checkHandshake catches the usual mistakes, which the library would answer in plain text.
func checkHandshake(r *http.Request) error {
	switch {
	case r.Method != http.MethodGet || !strings.EqualFold(r.Header.Get("Upgrade"), "websocket"):
		return errors.New("this route takes WebSocket connections; the HTTP API is under /v1")
	case !strings.Contains(strings.ToLower(strings.Join(r.Header.Values("Connection"), ",")), "upgrade"):
		return errors.New(`the request lacks "Connection: Upgrade"; a proxy must pass that header on`)
	case r.Header.Get("Sec-WebSocket-Version") != "13" || r.Header.Get("Sec-WebSocket-Key") == "":
		return errors.New("the request needs Sec-WebSocket-Version 13 and a Sec-WebSocket-Key")
	}
	return nil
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
