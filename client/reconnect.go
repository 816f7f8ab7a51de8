package client

import (
	"context"
	"fmt"
	"math/rand/v2"
	"net/http"
	"net/url"
	"time"

	"github.com/coder/websocket"

	"github.com/annal-project/annal/internal/wsio"
	"github.com/annal-project/annal/protocol/mtw"
)

const (
	connectTimeout = 10 * time.Second
	writeTimeout   = 30 * time.Second
	maxMessage     = mtw.FrameHeaderLen + mtw.MaxFrameBody

	// A cluster refuses writes while it elects a leader. A backoff that doubled meanwhile would add seconds to that.
	electionTime    = 20 * time.Second
	electionBackoff = 400 * time.Millisecond
)

// lockStarted takes mu, first making the first connection if there has been none. After an error mu is not held.
func (c *Client) lockStarted(ctx context.Context) error {
	err := ctx.Err()
	c.mu.Lock()
	for err == nil && c.err == nil && !c.started {
		if c.dialling {
			err = c.await(ctx, &c.changed)
		} else {
			err = c.start(ctx)
		}
	}
	if c.err != nil {
		err = c.err
	}
	if err != nil {
		c.mu.Unlock()
	}
	return err
}

// start makes the first connection, releasing mu meanwhile.
func (c *Client) start(ctx context.Context) error {
	c.dialling = true
	c.mu.Unlock()
	conn, err := c.connect(ctx)
	c.mu.Lock()
	c.dialling = false
	c.changed.fire()
	if err != nil {
		return err
	}
	c.started = true
	go c.stayConnected(c.attach(conn))
	return nil
}

// stayConnected serves one connection after another until the client ends.
func (c *Client) stayConnected(conn *connection) {
	backoff, troubledSince := c.opts.MinBackoff, time.Now()
	for conn != nil {
		c.opts.OnState(true, nil)
		began := time.Now()
		cause := c.unlessRenewable(conn.serve(), reasonExpired, reasonRevoked)
		c.servers.leave(conn.server)
		// Connecting proves little: a server whose disk has failed accepts every connection and no publish.
		if conn.stored || time.Since(began) > c.opts.MaxBackoff {
			backoff, troubledSince = c.opts.MinBackoff, time.Now()
		}
		for conn = nil; conn == nil && c.lost(cause); backoff = min(2*backoff, c.opts.MaxBackoff) {
			if hasReason(cause, reasonUnavailable, reasonOutcomeUnknown) || len(c.servers.list) > 1 {
				backoff = duringElection(backoff, c.opts.MinBackoff, time.Since(troubledSince))
			}
			select {
			case <-time.After(backoff - rand.N(backoff/2+1)):
			case <-c.lifetime.Done():
				return
			}
			if conn, cause = c.connect(c.lifetime); cause == nil {
				c.mu.Lock()
				conn = c.attach(conn)
				c.mu.Unlock()
			}
			cause = c.unlessRenewable(cause, reasonExpired) // the source may hold on to a token for a moment too long
		}
	}
}

// duringElection caps a backoff for as long as a cluster's trouble may be an election.
func duringElection(backoff, least, troubledFor time.Duration) time.Duration {
	if troubledFor > electionTime {
		return backoff
	}
	return min(backoff, max(electionBackoff, least))
}

// lost reports a failure, and whether to try again.
func (c *Client) lost(cause error) (retry bool) {
	c.mu.Lock()
	ended := c.err != nil
	c.cause = cause
	if isRefused(cause) {
		c.end(cause)
		c.window.failAll(cause)
	}
	retry = c.err == nil
	c.mu.Unlock()
	if !ended {
		c.opts.OnState(false, cause)
	}
	return retry
}

// attach puts a new socket to use, or closes it and returns nil if the client has ended. The caller holds mu.
func (c *Client) attach(conn *connection) *connection {
	if c.err != nil {
		conn.ws.Abort()
		return nil
	}
	c.conn = conn
	if c.window.slots.len == 0 {
		c.cause = nil
	}
	for _, s := range c.subs {
		if !s.paused {
			s.subscribe()
		}
		s.changed.fire() // an Ack may be waiting for a connection
	}
	for _, w := range c.workers {
		w.register() // goes out ahead of the window, which has the outputs to resend
	}
	c.conn.wakeWriter()
	c.changed.fire()
	return c.conn
}

// connect opens a socket to the first server that takes one.
func (c *Client) connect(ctx context.Context) (conn *connection, err error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(c.lifetime, cancel)()

	asking, stopAsking := context.WithTimeout(ctx, connectTimeout)
	token, err := c.freshToken(asking)
	if stopAsking(); err != nil {
		return nil, err
	}
	err = c.servers.try(ctx, repeatable, func(a *attempt) (err error) {
		defer a.release()
		conn, err = c.connectTo(a.ctx, a.server, token)
		return err
	})
	return conn, err
}

// connectTo opens a socket and introduces the client.
func (c *Client) connectTo(ctx context.Context, server *url.URL, token string) (*connection, error) {
	ctx, cancel := context.WithTimeout(ctx, connectTimeout)
	defer cancel()
	options := &websocket.DialOptions{HTTPClient: c.opts.HTTPClient, HTTPHeader: bearer(token)}
	ws, response, err := wsio.Dial(ctx, c.url(server, "/ws", url.Values{"batch": {"1"}}), options, writeTimeout)
	switch {
	case err == nil:
		keep := context.AfterFunc(ctx, ws.Abort)
		if err = c.introduce(ws); !keep() {
			err = fmt.Errorf("no answer to connect: %w", ctx.Err())
		}
		if err == nil {
			return newConnection(c, ws, server, token), nil
		}
		_ = ws.CloseNow()
	case response != nil && response.StatusCode >= http.StatusBadRequest:
		defer response.Body.Close()
		err = responseError(response)
	}
	return nil, fmt.Errorf("connect to %s: %w", server.Host, describe(err))
}

func (c *Client) introduce(ws *wsio.Conn) error {
	hello := mtw.Envelope{ID: requestID(0), Type: mtw.TypeConnect, Metadata: []byte(`{"producer":"` + c.producer + `"}`)}
	// If this fails because the server has hung up, the read finds its reason.
	_ = ws.Write(context.Background(), websocket.MessageBinary, mtw.AppendFrame(nil, mtw.FrameJSON, hello.AppendJSON(nil)))
	for {
		_, data, err := ws.ReadMessage(maxMessage)
		if err != nil {
			return err
		}
		for len(data) > 0 {
			t, body, rest, err := mtw.NextFrame(data)
			var e mtw.Envelope
			if data = rest; err == nil && t == mtw.FrameJSON {
				err = mtw.Decode(body, &e)
			}
			switch {
			case err != nil:
				return unreadable(err)
			case e.Type == mtw.TypeError:
				return connectError(&e)
			case e.Type == mtw.TypeAck && e.RefID == hello.ID:
				return nil
			}
		}
	}
}
