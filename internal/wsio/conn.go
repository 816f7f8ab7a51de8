// Package wsio puts a gathering socket under coder/websocket, for servers and clients alike.
//
// That library flushes after every message, which makes system calls the main cost of a busy connection. Here the
// messages written between Hold and Flush leave together. Buffers come from a pool and go back to it as soon as they are
// empty, so an idle connection holds only the library's own two of 4 KiB.
//
// A short message that is one frame passes the library by, which saves a tenth of a publish's processor time. The handshake,
// control frames, fragments, long messages and every protocol error are the library's.
//
// Give the embedded connection context.Background(): any context that can end costs an allocation and a registration for
// each call. A write is bounded by the write timeout instead, and a read by [Conn.Watch] and Abort.
package wsio

import (
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/coder/websocket"
)

// closeTimeout bounds a closing handshake. The library's own bound does not cover skipping a half-received message.
const closeTimeout = 5 * time.Second

// Conn is a WebSocket connection. One goroutine may call ReadMessage while others call the other methods.
type Conn struct {
	*websocket.Conn
	socket   *socket
	isClient bool
	// writeMu keeps a frame that is made here out of the middle of one that the library is writing.
	writeMu sync.Mutex
	// closing leaves all reading to the library.
	closing atomic.Bool

	message  *buffer // what ReadMessage returned last
	lastSize int     // its length, a guess at the next

	// While a message is arriving: the socket's lastRead, plus one, and its received when it began.
	began, beganAt atomic.Int64
}

func newConn(ws *websocket.Conn, s *socket, isClient bool) *Conn {
	ws.SetReadLimit(-1) // ReadMessage has a limit that does not cost the connection
	return &Conn{Conn: ws, socket: s, isClient: isClient}
}

// Hold gathers what is written from now until Flush, control frames from other goroutines included, so Flush must follow
// soon. Gathering more than 256 KiB sends what has been gathered so far. Holds do not nest.
func (c *Conn) Hold() { c.socket.hold() }

// Flush sends what has been gathered and ends the hold. After one write has failed, every later one fails too.
// If the peer took nothing for the write timeout, the error wraps os.ErrDeadlineExceeded.
func (c *Conn) Flush() error { return c.socket.flush() }

// LastRead returns when bytes last arrived, be they part of a message or a control frame, or else when the connection opened.
// It moves only while some goroutine is reading.
func (c *Conn) LastRead() time.Time {
	return c.socket.opened.Add(time.Duration(c.socket.lastRead.Load()))
}

// Abort closes the socket at once, dropping what has been gathered. Blocked reads and writes fail.
func (c *Conn) Abort() { c.socket.abort() }

// Close sends what has been gathered and then a close frame, and waits for the peer's. It takes at most five seconds.
func (c *Conn) Close(code websocket.StatusCode, reason string) error {
	c.closing.Store(true)
	defer time.AfterFunc(closeTimeout, c.Abort).Stop()
	return errors.Join(c.Flush(), c.Conn.Close(code, reason))
}
