// Package mdp is the door of the Model Drive Protocol, over WebSocket and the HTTP loop.
//
// Both transports drive a conn, which turns messages into calls to the broker. Calls for a
// client are pulled from the broker one at a time, so a client that stops reading queues nothing here.
package mdp

import (
	"context"
	"crypto/cipher"
	"crypto/rand"
	"net/http"
	"strings"
	"sync"
	"time"

	"github.com/coder/websocket"

	"github.com/annal-project/annal/broker"
	"github.com/annal-project/annal/internal/door"
	"github.com/annal-project/annal/protocol/mdp"
)

const (
	// maxStrangers bounds the connections that have yet to prove who they are.
	maxStrangers = 1024
	// maxDrain is how long a shutdown waits for the calls that clients are running.
	maxDrain = 5 * time.Second
)

// Options configure a [Door].
type Options struct {
	Broker         *broker.Broker
	Gate           door.Gate
	MaxMessageSize int
	// MaxLoops bounds the loop sessions, which need no socket and so escape the limit on those.
	MaxLoops int
	// A client is pinged every Heartbeat, and closed after three of silence.
	Heartbeat, AuthTimeout, WriteTimeout time.Duration
	// IgnoreCookies is for a server that lets in pages from any origin.
	IgnoreCookies bool
}

// Door serves MDP clients. The server has checked their origin.
type Door struct {
	opts     Options
	serverID string
	sealer   cipher.AEAD
	routes   *http.ServeMux

	mu        sync.Mutex
	conns     map[string]*conn
	strangers int
	loops     int
	stopping  bool
	open      sync.WaitGroup
}

// New returns a door.
func New(opts Options) *Door {
	d := &Door{opts: opts, serverID: "annal-" + strings.ToLower(rand.Text()), sealer: newSealer(), conns: map[string]*conn{}, routes: http.NewServeMux()}
	d.routes.HandleFunc("GET /mdp/meta", d.meta)
	d.routes.HandleFunc("POST /mdp/auth", d.setCookie)
	d.routes.HandleFunc("DELETE /mdp/auth", clearCookie)
	d.routes.HandleFunc("POST /mdp/http-loop/connect", d.connectLoop)
	d.routes.HandleFunc("POST /mdp/http-loop/send", d.send)
	d.routes.HandleFunc("GET /mdp/http-loop/poll", d.poll)
	d.routes.HandleFunc("POST /mdp/http-loop/disconnect", d.disconnect)
	d.routes.HandleFunc("/", func(w http.ResponseWriter, _ *http.Request) {
		writeError(w, broker.NotFound.Errorf("no such route; MDP has WebSocket, GET /mdp/meta, POST and DELETE /mdp/auth, and /mdp/http-loop/{connect,send,poll,disconnect}"))
	})
	return d
}

// ServeHTTP takes a WebSocket upgrade on any path.
func (d *Door) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if strings.EqualFold(r.Header.Get("Upgrade"), "websocket") {
		d.serveSocket(w, r)
		return
	}
	w.Header().Set("Cache-Control", "no-store")
	w.Header().Set("X-Content-Type-Options", "nosniff")
	d.routes.ServeHTTP(w, r)
}

// meta offers no cluster, under an id that no other server has, so that upstream's servers leave this one alone.
func (d *Door) meta(w http.ResponseWriter, r *http.Request) {
	host := "://" + r.Host
	if r.TLS != nil {
		host = "s" + host
	}
	type object = map[string]any
	writeJSON(w, http.StatusOK, object{
		"protocol": "mdp", "protocolVersion": mdp.Version, "supportedProtocolRanges": []string{"^" + mdp.Version}, "serverId": d.serverID,
		"endpoints": object{
			"ws": "ws" + host + "/mdp", "httpLoop": "http" + host + "/mdp/http-loop", "auth": "http" + host + "/mdp/auth",
			"meta": "http" + host + "/mdp/meta", "cluster": "ws" + host + "/mdp/cluster",
		},
		"features": object{"upstreamProxy": false, "clusterControl": false},
		"cluster": object{
			"id": d.serverID, "membershipMode": "dynamic", "membershipFingerprint": "dynamic", "role": "leader", "term": 0,
			"leaseDurationMs": 4000, "knownMemberCount": 1, "reachableMemberCount": 1, "quorumSize": 1, "hasQuorum": true,
		},
	})
}

func writeJSON(w http.ResponseWriter, status int, value any) {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(status)
	_, _ = w.Write(mdp.Encode(value)) // the peer may have gone
}

func writeError(w http.ResponseWriter, err error) {
	refusal := broker.AsError(err)
	writeJSON(w, refusal.Code, map[string]string{"error": refusal.Message, "reason": refusal.Reason})
}

// add keeps a connection until it has ended.
func (d *Door) add(c *conn) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	stranger, loop := c.session.Load() == nil, c.mode == modeLoop
	switch {
	case d.stopping:
		return broker.Unavailable.Errorf("the server is stopping")
	case loop && d.loops >= d.opts.MaxLoops:
		return broker.Limit.Errorf("the server has its %d loop sessions", d.opts.MaxLoops)
	case stranger && d.strangers >= maxStrangers:
		return broker.Limit.Errorf("%d connections are waiting to register; send credentials with the request, or try again", maxStrangers)
	case stranger:
		d.strangers++
	}
	if d.conns[c.id] = c; loop {
		d.loops++
	}
	d.open.Go(func() {
		if stranger {
			c.awaitProof()
			d.mu.Lock()
			d.strangers--
			d.mu.Unlock()
		}
		c.live()
		d.mu.Lock()
		if delete(d.conns, c.id); loop {
			d.loops--
		}
		d.mu.Unlock()
	})
	return nil
}

// Shutdown lets clients finish the calls that they were sent, and closes them. Closing a
// JavaScript client in mid-call would end its process.
func (d *Door) Shutdown(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, maxDrain)
	defer cancel()
	d.mu.Lock()
	d.stopping = true
	for _, c := range d.conns {
		d.open.Go(func() {
			c.drain(ctx)
			c.stop(websocket.CloseError{Code: websocket.StatusGoingAway, Reason: "the server is stopping"})
			if ws := c.socket.Load(); ws != nil {
				context.AfterFunc(ctx, ws.Abort)
			}
		})
	}
	d.mu.Unlock()
	d.open.Wait()
}
