package mtw

import (
	"errors"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/coder/websocket"

	"github.com/annal-project/annal/broker"
	"github.com/annal-project/annal/internal/door"
	"github.com/annal-project/annal/internal/wsio"
	"github.com/annal-project/annal/protocol/mtw"
)

// closing is why a connection ends, as the peer and the log are told.
type closing struct {
	code   websocket.StatusCode
	reason string
}

var (
	closeNormal   = closing{websocket.StatusNormalClosure, "normal"}
	closeShutdown = closing{websocket.StatusGoingAway, "server_shutdown"}
	closeTimeout  = closing{4000, "timeout"}
	closeTooLarge = closing{websocket.StatusMessageTooBig, "too_large"}
	closeError    = closing{websocket.StatusInternalError, "error"}
	closeLost     = closing{websocket.StatusAbnormalClosure, "connection_lost"}
)

func closeRefused(err error) closing {
	const maxCloseReason = 123
	switch refusal := broker.AsError(err); broker.Reason(refusal.Reason) {
	case broker.TokenExpired:
		return closing{4001, refusal.Reason}
	case broker.Kicked, broker.Revoked:
		return closing{4003, refusal.Reason}
	case broker.Limit:
		return closing{websocket.StatusTryAgainLater, refusal.Reason}
	case broker.Internal, broker.Unavailable, broker.OutcomeUnknown:
		return closeError
	}
	reason := "refused: " + broker.AsError(err).Message
	return closing{websocket.StatusPolicyViolation, strings.ToValidUTF8(reason[:min(len(reason), maxCloseReason)], "")}
}

type conn struct {
	door  *Door
	ws    *wsio.Conn
	batch bool
	// framed says that the peer last sent a binary message.
	framed  atomic.Bool
	session atomic.Pointer[broker.Session] // nil until the peer is admitted
	closing atomic.Pointer[closing]
	out     outbox
	pings   pings

	// busy says that the reader is not reading, so that silence is not the peer's fault.
	busy    atomic.Bool
	backlog backlog

	// The reader's own.
	envelope         mtw.Envelope
	strangerMessages int

	// These belong to whichever goroutine is handling messages; see backlog.
	peer         broker.Peer
	credentials  door.Credentials
	disconnected bool
	greeted      bool
	refusal      error // closes the connection once it has been answered
	producer     string
	metadata     []byte
}

func (c *conn) serve() {
	written := make(chan struct{})
	go func() {
		defer close(written)
		c.writeLoop()
	}()
	defer c.admitEarly()()
	stopWatching := c.watchLiveness()
	err := c.readLoop()
	stopWatching()
	switch status := websocket.CloseStatus(err); {
	case status == websocket.StatusNormalClosure, status == websocket.StatusGoingAway, status == websocket.StatusNoStatusRcvd:
		c.markClosing(closeNormal)
	case status == websocket.StatusMessageTooBig:
		c.markClosing(closeTooLarge)
	case errors.Is(err, os.ErrDeadlineExceeded):
		c.markClosing(closeTimeout)
	default:
		c.markClosing(closeLost)
	}
	c.out.close()
	c.ws.Abort()
	<-written
	c.backlog.drain()
	_ = c.ws.CloseNow() // frees the library's resources; the socket is already closed
	if session := c.session.Load(); session != nil {
		session.Close(c.closing.Load().reason)
	}
}

// markClosing keeps the first cause, and reports whether this is it.
func (c *conn) markClosing(why closing) bool { return c.closing.CompareAndSwap(nil, &why) }

// finish takes no more requests, sends the answers that are owed, and closes.
func (c *conn) finish(why closing) {
	if !c.markClosing(why) {
		return
	}
	go func() {
		c.backlog.drain()
		if session := c.session.Load(); session != nil {
			session.Settle()
		}
		end := sync.OnceFunc(func() {
			c.out.push(reply{then: func(w *writer) {
				w.endMessage()
				_ = c.ws.Close(why.code, why.reason) // the reader ends either way
				c.out.close()
			}})
		})
		if why != closeShutdown {
			end()
			return
		}
		// A last proof spares the peer repeats when it comes back.
		time.AfterFunc(barrierWait, end)
		c.out.push(reply{then: func(w *writer) { w.proof.whenSettled = end }})
	}()
}
