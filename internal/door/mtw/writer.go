package mtw

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"os"
	"strconv"
	"sync"
	"time"

	"github.com/coder/websocket"

	"github.com/annal-project/annal/broker"
	"github.com/annal-project/annal/internal/door"
	"github.com/annal-project/annal/internal/wsio"
	"github.com/annal-project/annal/protocol/mtw"
)

const (
	// batchSize is where a message of several frames ends.
	batchSize = 128 << 10
	// pollsPerTurn bounds the deliveries that an answer or a pong may wait behind.
	pollsPerTurn = 16
)

// scratch is borrowed for one turn of the writer, so an idle connection has none.
type scratch struct {
	buffer   []byte
	messages broker.Buffer
}

var scratches = sync.Pool{New: func() any { return new(scratch) }}

// writer is the state of a connection's writing goroutine.
type writer struct {
	conn *conn
	*scratch
	framed, holding bool
	now             int64
	lastID          uint64
	err             error
	proof           proof
}

func (c *conn) writeLoop() {
	w := &writer{conn: c}
	var replies []reply
	var ready []*broker.Subscription
	for w.err == nil {
		var open bool
		if replies, ready, open = c.out.take(w, replies, ready); !open {
			return
		}
		w.turn(replies, ready)
	}
	if errors.Is(w.err, os.ErrDeadlineExceeded) {
		c.markClosing(closeTimeout)
	}
	c.out.close()
	c.ws.Abort()
}

// turn sends what is ready, in as few system calls as it can.
func (w *writer) turn(replies []reply, ready []*broker.Subscription) {
	c := w.conn
	w.scratch, w.framed, w.now = scratches.Get().(*scratch), c.framed.Load(), time.Now().UnixMilli()
	for i := range replies {
		switch r := &replies[i]; {
		case r.acked:
			w.ack(r.refID, r.receipt)
		case r.envelope != nil:
			w.send(r.envelope)
		}
		if then := replies[i].then; then != nil {
			then(w)
		}
	}
	for i, sub := range ready {
		if i < pollsPerTurn && w.err == nil {
			w.deliver(sub)
		} else {
			c.out.wake(sub)
		}
	}
	afterFlush := w.askForProof()
	w.flush()
	if afterFlush != nil {
		go afterFlush()
	}
	if cap(w.buffer) > 4*batchSize {
		w.buffer = nil
	}
	w.messages.Reset()
	scratches.Put(w.scratch)
	w.scratch = nil
}

// begin starts an envelope in the buffer, and returns the offset to pass to end.
func (w *writer) begin() int {
	start := len(w.buffer)
	if w.framed {
		w.buffer = mtw.AppendFrameHeader(w.buffer, mtw.FrameJSON, 0)
	}
	return start
}

func (w *writer) end(start int) {
	if w.framed {
		mtw.AppendFrameHeader(w.buffer[:start], mtw.FrameJSON, len(w.buffer)-start-mtw.FrameHeaderLen)
	}
	if len(w.buffer) > mtw.MaxFrameBody && start > 0 { // too large to share a message
		w.write(w.buffer[:start])
		w.buffer = w.buffer[start:]
		w.endMessage()
	}
	w.endFrame()
}

func (w *writer) endFrame() {
	if !w.framed || !w.conn.batch || len(w.buffer) >= batchSize {
		w.endMessage()
	}
}

func (w *writer) endMessage() {
	w.write(w.buffer)
	w.buffer = w.buffer[:0]
}

// flush ends a turn. One that comes to a single short message needs no gathering.
func (w *writer) flush() {
	if !w.holding && len(w.buffer) <= wsio.MaxUngathered {
		w.writeNow(w.buffer)
		w.buffer = w.buffer[:0]
		return
	}
	w.endMessage()
	w.holding, w.err = false, cmp.Or(w.err, w.conn.ws.Flush())
}

func (w *writer) write(message []byte) {
	if !w.holding && len(message) < batchSize { // gathering a long one would only copy it
		w.holding = true
		w.conn.ws.Hold()
	}
	w.writeNow(message)
}

func (w *writer) writeNow(message []byte) {
	kind := websocket.MessageText
	if w.framed {
		kind = websocket.MessageBinary
	}
	if len(message) > 0 && w.err == nil {
		w.err = w.conn.ws.Write(context.Background(), kind, message)
	}
}

// control sends a ping or pong frame, which has no text form.
func (w *writer) control(kind mtw.FrameType) {
	framed := w.framed
	w.framed = true
	w.buffer = mtw.AppendFrame(w.buffer, kind, nil)
	if w.endFrame(); !framed {
		w.endMessage()
	}
	w.framed = framed
}

func (w *writer) appendID(dst []byte) []byte {
	w.lastID++
	return strconv.AppendUint(append(dst, 's'), w.lastID, 36)
}

func (w *writer) send(e *mtw.Envelope) {
	e.ID, e.Timestamp = string(w.appendID(nil)), w.now
	start := w.begin()
	w.buffer = e.AppendJSON(w.buffer)
	w.end(start)
}

// ack is send for the commonest answer, without building an envelope.
func (w *writer) ack(refID string, receipt broker.Receipt) {
	start := w.begin()
	w.buffer = w.appendAck(w.buffer, refID, receipt)
	w.end(start)
}

func (w *writer) appendAck(b []byte, refID string, receipt broker.Receipt) []byte {
	b = append(w.appendID(append(b, `{"id":"`...)), `","type":"ack"`...)
	if refID != "" {
		b = mtw.AppendString(append(b, `,"ref_id":`...), refID)
	}
	b = door.AppendReceipt(append(b, `,"payload":{"kind":"Json","data":`...), receipt)
	b = strconv.AppendInt(append(b, `},"metadata":{},"timestamp":`...), w.now, 10)
	return append(b, '}')
}

func (w *writer) deliver(sub *broker.Subscription) {
	c := w.conn
	if c.closing.Load() != nil {
		return
	}
	d, err := sub.Poll(&w.messages)
	taskID, follows := sub.Task()
	if err != nil {
		w.proof.delivered(sub)
		if c.session.Load().Err() != nil {
			return // the connection is being closed, and told why
		}
		if w.send(errorEnvelope(taskID, sub.Name(), err)); !sub.Ended() {
			c.finish(closeError) // going on would skip what could not be read
		}
		return
	}
	pattern := ""
	if c.batch && mtw.IsPattern(sub.Name()) {
		pattern = sub.Name()
	}
	for _, notice := range d.Notices {
		metadata, _ := json.Marshal(notice) // strings and numbers only
		w.send(&mtw.Envelope{Type: mtw.TypeAck, Channel: notice.Channel, Metadata: metadata, Subscription: pattern})
	}
	for _, m := range d.Messages {
		if follows {
			w.forward(m, taskID)
			continue
		}
		start := w.begin()
		if w.buffer = m.AppendEnvelope(w.buffer); pattern != "" {
			w.buffer = append(w.buffer[:len(w.buffer)-1], `,"subscription":`...)
			w.buffer = append(mtw.AppendString(w.buffer, pattern), '}')
		}
		w.end(start)
	}
	w.proof.delivered(sub)
}
