package webwire

import (
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/coder/websocket"
	"github.com/oklog/ulid/v2"

	"github.com/annal-project/annal/broker"
	"github.com/annal-project/annal/internal/wsio"
)

const (
	// maxInFlight bounds the inbound frames that await their round. Beyond it the peer is not read.
	maxInFlight = 1024
	// evictionGrace is how long a replaced connection, which is probably dead, has to hear why.
	evictionGrace  = 100 * time.Millisecond
	maxCloseReason = 123
)

// closing is why a connection ends, as the peer and the log are told.
type closing struct {
	code   websocket.StatusCode
	reason string
}

var (
	closeNormal     = closing{websocket.StatusNormalClosure, "normal"}
	closeShutdown   = closing{websocket.StatusGoingAway, "server_shutdown"}
	closeLost       = closing{websocket.StatusGoingAway, "connection_lost"}
	closeTimeout    = closing{4000, "timeout"}
	closeReplaced   = closing{4008, "replaced"}
	closeWindowFull = closing{websocket.StatusTryAgainLater, "window_full"}
	closeGaps       = closing{websocket.StatusPolicyViolation, "too_many_gaps"}
)

func closeFor(err error) closing {
	refusal := broker.AsError(err)
	why := closing{websocket.StatusProtocolError, refusal.Reason + ": " + refusal.Message}
	switch reason := broker.Reason(refusal.Reason); {
	case reason == broker.TokenExpired:
		why = closing{4001, refusal.Reason}
	case reason == broker.Kicked, reason == broker.Revoked:
		why = closing{4003, refusal.Reason}
	case reason == broker.Reset:
		why.code = 4009
	case isFailure(err):
		why.code = websocket.StatusInternalError
	}
	why.reason = strings.ToValidUTF8(why.reason[:min(len(why.reason), maxCloseReason)], "")
	return why
}

// isFailure tells the server's own trouble from a refusal.
func isFailure(err error) bool {
	return err != nil && broker.AsError(err).Code >= http.StatusInternalServerError
}

type conn struct {
	door    *Door
	peer    peerKey
	lastID  *uint64 // from the URL
	session *broker.Session
	ws      *wsio.Conn

	closing atomic.Pointer[closing]
	binary  atomic.Bool // the peer last sent a binary message
	// busy says that the reader is not reading, so that silence is not the peer's fault.
	busy atomic.Bool
	// heartbeats says that the peer wants them, having a key or having sent one.
	heartbeats atomic.Bool
	// acked is the highest id that the peer has acknowledged, and backlog the weight of what follows it.
	acked, backlog atomic.Uint64

	// inFlight has a token for each inbound frame, until its round has been sent.
	inFlight      chan struct{}
	wakeUp        chan struct{}
	stopped, gone chan struct{} // the writer has ended, and the session has

	mu   sync.Mutex
	jobs []func(*writer)
	// serving has the run of each request that the peer was sent and has yet to answer.
	serving map[uint64]ulid.ULID
}

func newConn(d *Door, peer peerKey) *conn {
	c := &conn{
		door: d, peer: peer, serving: map[uint64]ulid.ULID{},
		inFlight: make(chan struct{}, maxInFlight), wakeUp: make(chan struct{}, 1), stopped: make(chan struct{}), gone: make(chan struct{}),
	}
	c.heartbeats.Store(c.keyed())
	return c
}

func (c *conn) keyed() bool { return c.peer.key != "" }

func (c *conn) serve() {
	defer close(c.gone)
	w, err := newWriter(c)
	if err == nil {
		r := &reader{conn: c, taken: w.journal.Received.clone(), epoch: w.journal.Epoch}
		var reading sync.WaitGroup
		reading.Go(r.run)
		defer reading.Wait()
		defer c.watchLiveness()()
		err = w.run()
	}
	if err != nil {
		c.fail(err)
	}
	close(c.stopped)
	why := c.closing.Load()
	c.session.Settle()
	c.session.Close(why.reason)
	_ = c.ws.Close(why.code, why.reason) // the peer may have gone
	c.ws.Abort()
}

// finish takes no more frames, answers those in flight and closes. The first cause is kept.
func (c *conn) finish(why closing) {
	c.closing.CompareAndSwap(nil, &why)
	c.wake()
}

func (c *conn) fail(err error) { c.finish(closeFor(err)) }

// evict returns once the connection can no longer write to its ledger.
func (c *conn) evict() {
	c.finish(closeReplaced)
	defer time.AfterFunc(evictionGrace, c.ws.Abort).Stop()
	<-c.gone
}

func (c *conn) wake() {
	select {
	case c.wakeUp <- struct{}{}:
	default:
	}
}

// later gives the writer a job. It does not block, so the commit loop may call it.
func (c *conn) later(job func(*writer)) {
	c.mu.Lock()
	c.jobs = append(c.jobs, job)
	c.mu.Unlock()
	c.wake()
}

// inTurn is later, and waits until the job has run or never will.
func (c *conn) inTurn(job func(*writer)) {
	done := make(chan struct{})
	c.later(func(w *writer) {
		defer close(done)
		job(w)
	})
	select {
	case <-done:
	case <-c.stopped:
	}
}

func (c *conn) watchLiveness() (stop func()) {
	return c.ws.Watch(wsio.Liveness{PingAfter: c.door.opts.PingAfter, PongWait: c.door.opts.PongWait, Busy: c.busy.Load, Dead: func() {
		c.finish(closeTimeout)
		time.AfterFunc(time.Second, c.ws.Abort) // no answer is awaited
	}})
}
