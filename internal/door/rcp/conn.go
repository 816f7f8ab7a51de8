package rcp

import (
	"bufio"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/annal-project/annal/broker"
	"github.com/annal-project/annal/protocol/rcp"
)

const (
	// Until it is admitted, a peer may send only this much, so that it can make the server
	// hold next to nothing.
	maxStrangerMessage  = 16 << 10
	maxStrangerMessages = 16
	// linger lets a peer read its last replies, which closing on unread input would discard.
	linger = 100 * time.Millisecond
)

type conn struct {
	opts    *Options
	socket  net.Conn
	out     outbox
	closing atomic.Bool

	// The rest is the reader's.
	in        *bufio.Reader
	mode      rcp.Mode
	session   *broker.Session // nil for a stranger
	client    string
	watches   map[string]*watch
	lastWatch uint64
}

func newConn(opts *Options, socket net.Conn) *conn {
	c := &conn{opts: opts, socket: socket, in: bufio.NewReader(socket), mode: rcp.Binary, watches: map[string]*watch{}}
	c.out.init()
	return c
}

func (c *conn) serve() {
	var writing sync.WaitGroup
	writing.Go((&writer{conn: c}).run)
	reason := c.read()
	for _, w := range c.watches {
		w.watcher.Close()
	}
	c.out.close()
	writing.Wait()
	if c.session != nil {
		c.session.Close(reason)
	}
	if half, ok := c.socket.(interface{ CloseWrite() error }); ok && half.CloseWrite() == nil {
		_ = c.socket.SetReadDeadline(time.Now().Add(linger)) // on a closed socket the copy fails too
		_, _ = io.Copy(io.Discard, c.in)
	}
	c.abort()
}

// read serves requests until there will be no more, and says why.
func (c *conn) read() (reason string) {
	_ = c.socket.SetDeadline(time.Now().Add(c.opts.AuthTimeout)) // on a closed socket the read fails too
	if c.closing.Load() {
		return "closed"
	}
	if first, err := c.in.Peek(1); err == nil && first[0] == '{' {
		c.mode = rcp.Lines
	}
	for count := 0; c.session != nil || count < maxStrangerMessages; count++ {
		c.out.waitForRoom()
		limit := maxStrangerMessage
		if c.session != nil {
			limit = rcp.MaxPayload
			c.moveIdleDeadline()
		}
		if c.closing.Load() { // checked after the deadline has moved, or finish could go unnoticed
			break
		}
		message, err := c.mode.Read(c.in, limit)
		if err == nil {
			err = c.handle(message)
		}
		if errors.Is(err, rcp.ErrMalformed) {
			c.opts.Broker.CountRefusal(err)
			return "malformed"
		}
		if errors.Is(err, io.EOF) {
			return "normal"
		}
		if err != nil {
			break
		}
	}
	if c.session != nil && c.session.Err() != nil {
		return broker.AsError(c.session.Err()).Reason
	}
	return "closed"
}

func (c *conn) moveIdleDeadline() {
	var deadline time.Time
	if len(c.watches) == 0 {
		deadline = time.Now().Add(c.opts.IdleTimeout)
	}
	_ = c.socket.SetReadDeadline(deadline) // on a closed socket the read fails too
}

// finish takes no more requests, and closes once those in flight are answered. It does not block.
func (c *conn) finish() {
	c.closing.Store(true)
	_ = c.socket.SetReadDeadline(time.Now()) // it may be closed already
}

// abort closes at once, without the farewell of TLS, which could block.
func (c *conn) abort() {
	c.closing.Store(true)
	socket := c.socket
	if secure, ok := socket.(*tls.Conn); ok {
		socket = secure.NetConn()
	}
	_ = socket.Close() // it may be closed already
}
