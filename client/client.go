// Package client is the Go client of an Annal server.
//
// A [Client] keeps one WebSocket for publishing and subscribing, and reads history over HTTP. When the socket is lost it
// reconnects, resends the publishes that were not acknowledged (the server stores each only once) and resumes every
// subscription, run and worker where it stopped. All methods may be called from any goroutine.
package client

import (
	"cmp"
	"context"
	"crypto/rand"
	"encoding/base64"
	"errors"
	"fmt"
	"net/http"
	"sync"
	"time"
)

// Options configures a client. The zero value suits a server in open mode.
type Options struct {
	// Token is sent as a bearer token in the Authorization header. Once it expires or is revoked, the client ends.
	Token string
	// TokenSource replaces Token with tokens that expire. It is asked for one before each connection, when three
	// quarters of a token's remaining life have passed, and after a 401. Calls come one at a time.
	TokenSource func(ctx context.Context) (string, error)
	// User is the name to act under on a server in open mode.
	User string
	// HTTPClient makes the WebSocket handshake and the HTTP requests. The default is http.DefaultClient.
	HTTPClient *http.Client
	// MaxInFlight is how far publishing may run ahead of the oldest unanswered publish: 4,096 messages by default and
	// 16,384 at most. Unanswered publishes are also limited to 32 MiB.
	MaxInFlight int
	// OnState is told of each connection, the first included, and of each loss and failed attempt to reconnect.
	// Calls come one at a time and hold the connection up, so it must not wait for the client.
	OnState func(connected bool, cause error)
	// MinBackoff and MaxBackoff bound the wait before a reconnect, which doubles with each failure and is shortened at
	// random by up to half. The defaults are 100 ms and 5 s.
	MinBackoff, MaxBackoff time.Duration

	// pingAfter is how long the server may be silent before it is pinged, and how long it then has to answer.
	pingAfter time.Duration
}

const (
	defaultMaxInFlight = 4096
	// mostInFlight is how far back the server can find the receipt of a publish that is sent again.
	mostInFlight = 16384
	// closeTimeout is how long Close waits for the server's goodbye.
	closeTimeout = time.Second
)

// Client is a connection to one server, or to one node of a cluster at a time.
type Client struct {
	opts     Options
	servers  *servers
	producer string
	tokens   tokens

	lifetime context.Context // ends with the client
	cancel   context.CancelFunc

	// mu guards the rest, and the changing parts of every connection, Subscription, Pending, worker and Job.
	// It is never held while blocked.
	mu       sync.Mutex
	dialling bool        // the first connection is being made
	started  bool        // the first connection was made, and later ones are automatic
	conn     *connection // nil while disconnected
	changed  signal      // fires when dialling, conn or err changes
	cause    error       // why the server was last out of reach, until it is seen to work again
	err      error       // why the client has ended
	window   window
	subs     map[string]*Subscription
	workers  map[string]*worker // by agent or channel
	jobs     map[string]*Job    // by run, until its end is on the server's disk
}

// Dial connects to a server, given as host:port or as an http, https, ws or wss URL with or without /ws.
// A cluster's nodes are separated by commas; the client keeps to one until it fails or answers 503, then takes the next.
// Dial makes one attempt at each, which ctx bounds. Later losses are repaired until Close, or until the server refuses the client.
func Dial(ctx context.Context, server string, opts Options) (*Client, error) {
	c, err := New(server, opts)
	if err != nil {
		return nil, err
	}
	if err := c.lockStarted(ctx); err != nil {
		_ = c.Close()
		return nil, err
	}
	c.mu.Unlock()
	return c, nil
}

// New is like [Dial], but leaves connecting to the first publish or subscribe. A client that only reads opens no WebSocket.
func New(server string, opts Options) (*Client, error) {
	servers, err := parseServers(server)
	switch {
	case err != nil:
		return nil, err
	case opts.Token != "" && opts.TokenSource != nil:
		return nil, errors.New("give either Token or TokenSource")
	case opts.MaxInFlight < 0 || opts.MaxInFlight > mostInFlight:
		return nil, fmt.Errorf("MaxInFlight is %d; it must be from 1 to %d, or 0 for the default", opts.MaxInFlight, mostInFlight)
	case opts.MinBackoff < 0 || opts.MaxBackoff < 0 || opts.MaxBackoff > 0 && opts.MinBackoff > opts.MaxBackoff:
		return nil, fmt.Errorf("MinBackoff (%v) and MaxBackoff (%v) must be positive and in that order", opts.MinBackoff, opts.MaxBackoff)
	}
	opts.HTTPClient = cmp.Or(opts.HTTPClient, http.DefaultClient)
	opts.MaxInFlight = cmp.Or(opts.MaxInFlight, defaultMaxInFlight)
	opts.MaxBackoff = cmp.Or(opts.MaxBackoff, max(5*time.Second, opts.MinBackoff))
	opts.MinBackoff = cmp.Or(opts.MinBackoff, min(100*time.Millisecond, opts.MaxBackoff))
	opts.pingAfter = cmp.Or(opts.pingAfter, 15*time.Second)
	if opts.OnState == nil {
		opts.OnState = func(bool, error) {}
	}

	var producer [8]byte // short, since it is stored with every message
	_, _ = rand.Read(producer[:])
	c := &Client{
		opts:     opts,
		servers:  servers,
		producer: base64.RawURLEncoding.EncodeToString(producer[:]),
		tokens:   tokens{current: opts.Token, asking: make(chan struct{}, 1)},
		window:   window{oldest: 1},
		subs:     map[string]*Subscription{},
		workers:  map[string]*worker{},
		jobs:     map[string]*Job{},
	}
	c.lifetime, c.cancel = context.WithCancel(context.Background())
	return c, nil
}

// Close ends the client and its subscriptions. It gives publishes in flight one second to be answered, and then fails
// them with [ErrClosed]; call Flush first to wait longer.
func (c *Client) Close() error {
	c.mu.Lock()
	conn := c.conn
	c.end(ErrClosed)
	if conn != nil {
		conn.leaving = true
		conn.wakeWriter()
	}
	c.mu.Unlock()

	if conn != nil {
		select {
		case <-conn.done:
		case <-time.After(closeTimeout):
			conn.ws.Abort()
		}
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.window.failAll(c.err)
	return nil
}

// end refuses all further work with err. Publishes in flight are left to the caller, who holds mu.
func (c *Client) end(err error) {
	if c.err != nil {
		return
	}
	c.err = err
	c.cancel()
	c.changed.fire()
	c.window.moved.fire()
	for _, s := range c.subs {
		s.end(err)
	}
	for _, w := range c.workers {
		w.end(err)
	}
}

// await releases mu until s fires or ctx ends. In the latter case the error also says what is wrong with the server.
func (c *Client) await(ctx context.Context, s *signal) error {
	fired := s.next()
	c.mu.Unlock()
	select {
	case <-fired:
		c.mu.Lock()
		return nil
	case <-ctx.Done():
		c.mu.Lock()
		if c.cause != nil {
			return fmt.Errorf("%w; the last connection failed: %w", ctx.Err(), c.cause)
		}
		return ctx.Err()
	}
}

// A signal wakes every goroutine that waits for it, and costs nothing while none does. Client.mu guards it.
type signal struct{ fired chan struct{} }

func (s *signal) next() <-chan struct{} {
	if s.fired == nil {
		s.fired = make(chan struct{})
	}
	return s.fired
}

func (s *signal) fire() {
	if s.fired != nil {
		close(s.fired)
		s.fired = nil
	}
}
