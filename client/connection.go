package client

import (
	"context"
	"errors"
	"fmt"
	"net/url"
	"os"
	"strconv"
	"time"

	"github.com/coder/websocket"

	"github.com/annal-project/annal/internal/wsio"
	"github.com/annal-project/annal/protocol/mtw"
)

// maxBatch bounds a WebSocket message of several frames. A larger frame travels alone.
const maxBatch = 128 << 10

// A connection is one socket's worth of a client's life. One goroutine reads and never writes, so that it always keeps
// the server's side moving. Another writes whatever has piled up while it was busy.
type connection struct {
	client *Client
	ws     *wsio.Conn
	wake   chan struct{} // for the writer
	done   chan struct{} // closed once the connection is out of use
	server *url.URL
	token  string // that it was opened with
	stored bool   // a publish was acknowledged; only the reader touches this

	// Client.mu guards the rest.
	woken    bool   // the writer will look for work before it sleeps
	writing  bool   // some goroutine is writing, and owns batch
	leaving  bool   // say goodbye after the last publish
	unsent   uint64 // the number of the next publish to write
	control  []byte // frames other than publishes, waiting to be written
	batch    []byte
	failure  error // why this side gave up, which the reader's error would not say
	requests map[string]answerHandler
	asked    uint64
	renewal  string // the id of the last request to renew the token
}

// An answerHandler gets the answer to a request, or the refusal. It runs with Client.mu held.
type answerHandler func(answer *mtw.Envelope, refusal error)

func newConnection(c *Client, ws *wsio.Conn, server *url.URL, token string) *connection {
	return &connection{
		client: c, ws: ws, server: server, token: token,
		wake: make(chan struct{}, 1), done: make(chan struct{}), requests: map[string]answerHandler{},
	}
}

// requestID makes an envelope id that no publish can have.
func requestID(n uint64) string { return "_" + strconv.FormatUint(n, idBase) }

// request queues an envelope. If the connection is lost first, handle is never called. The caller holds mu.
func (conn *connection) request(e mtw.Envelope, handle answerHandler) (id string) {
	conn.asked++
	e.ID = requestID(conn.asked)
	if handle != nil {
		conn.requests[e.ID] = handle
	}
	conn.queueFrame(mtw.FrameJSON, e.AppendJSON(nil))
	return e.ID
}

func (conn *connection) queueFrame(t mtw.FrameType, body []byte) {
	conn.control = mtw.AppendFrame(conn.control, t, body)
	conn.wakeWriter()
}

// wakeWriter is called with mu held.
func (conn *connection) wakeWriter() {
	if !conn.woken {
		conn.woken = true
		select {
		case conn.wake <- struct{}{}:
		default:
		}
	}
}

// serve runs the connection until it fails, and says why.
func (conn *connection) serve() error {
	c := conn.client
	go conn.writeLoop()
	if c.opts.TokenSource != nil {
		go conn.keepRenewed()
	}
	cause := describe((&receiver{conn: conn}).run())
	conn.ws.Abort()
	_ = conn.ws.CloseNow()

	c.mu.Lock()
	defer c.mu.Unlock()
	if conn.failure != nil && !isRefused(cause) {
		cause = conn.failure
	}
	c.conn, c.cause = nil, cause
	for _, s := range c.subs {
		s.suspend()
	}
	for _, w := range c.workers {
		w.changed.fire() // one may be waiting to be unregistered
	}
	close(conn.done)
	return cause
}

// writeLoop also keeps the connection alive. A ping's time runs from when it is written, so a slow upload does not count against it.
func (conn *connection) writeLoop() {
	c, patience := conn.client, conn.client.opts.pingAfter
	ticker := time.NewTicker(patience / 3)
	defer ticker.Stop()
	var pinged, heardBeforePing time.Time
	for {
		ping := false
		select {
		case <-conn.done:
			return
		case <-conn.wake:
		case <-ticker.C:
			heard := conn.ws.LastRead()
			if !heard.Equal(heardBeforePing) { // not compared with pinged, since the answer can come before that is set
				if ping = time.Since(heard) >= patience; ping {
					heardBeforePing = heard
				}
			} else if time.Since(pinged) >= patience {
				c.mu.Lock()
				conn.failure = fmt.Errorf("the server did not answer a ping within %v", patience)
				c.mu.Unlock()
				conn.ws.Abort()
				return
			}
		}

		c.mu.Lock()
		if ping {
			conn.queueFrame(mtw.FramePing, nil)
		}
		for !conn.writing && conn.writeBatch() {
		}
		conn.woken = false
		c.mu.Unlock()
		if ping {
			pinged = time.Now()
		}
	}
}

// writeDirectly spares a lone publish the hand-over to the writer. The caller holds mu, and nobody is writing.
func (conn *connection) writeDirectly() {
	conn.writeBatch()
	if len(conn.control) > 0 || conn.unsent < conn.client.window.next() || conn.leaving {
		conn.wakeWriter()
	}
}

// writeBatch writes one WebSocket message, releasing mu meanwhile, and reports whether it is worth calling again.
func (conn *connection) writeBatch() bool {
	c := conn.client
	if c.conn != conn {
		return false
	}
	message := conn.nextBatch()
	if len(message) == 0 {
		return false
	}
	conn.writing = true
	c.mu.Unlock()
	err := conn.ws.Write(context.Background(), websocket.MessageBinary, message)
	c.mu.Lock()
	if err != nil { // writing stays set, since nothing more can be written
		if errors.Is(err, os.ErrDeadlineExceeded) {
			conn.failure = err
		}
		time.AfterFunc(closeTimeout, conn.ws.Abort) // the reader may yet find the server's reason
		return false
	}
	conn.writing = false
	return true
}

// nextBatch takes the next frames to write.
func (conn *connection) nextBatch() []byte {
	w := &conn.client.window
	batch := conn.batch[:0]
	batch = append(batch, conn.control...)
	conn.control = conn.control[:0]
	for conn.unsent = max(conn.unsent, w.oldest); conn.unsent < w.next(); conn.unsent++ {
		frame := w.slot(conn.unsent).frame
		if len(batch) == 0 && len(frame) > maxBatch {
			conn.unsent++
			return frame // too large for the window to reuse, so it is safe to read without mu
		}
		if len(batch)+len(frame) > maxBatch {
			break
		}
		batch = append(batch, frame...)
	}
	if conn.leaving && conn.unsent == w.next() {
		conn.leaving = false
		batch = mtw.AppendFrame(batch, mtw.FrameJSON, []byte(`{"type":"disconnect"}`))
	}
	conn.batch = batch
	return batch
}
