package mtw

import (
	"sync/atomic"
	"time"

	"github.com/coder/websocket"

	"github.com/annal-project/annal/broker"
	"github.com/annal-project/annal/protocol/mtw"
)

// A peer that waits for each ack gets it straight from the commit loop, since waking its writer
// costs about as much as the write. Past this many for one millisecond's records the writers
// send them, so that a crowd's acks use every core and do not hold up the next commit.
const quickAcksPerMillisecond = 64

type quickAckBudget struct {
	millis, spent atomic.Uint64
}

func (b *quickAckBudget) spend(millis uint64) bool {
	if b.millis.Swap(millis) != millis {
		b.spent.Store(0)
	}
	return b.spent.Add(1) <= quickAcksPerMillisecond
}

// ack sends a receipt, or leaves it for the writer. It never blocks.
func (c *conn) ack(refID string, receipt broker.Receipt) {
	o := &c.out
	o.mu.Lock()
	defer o.mu.Unlock()
	var taken, flushed bool
	if o.idle != nil && o.owed == 1 && len(o.replies)+len(o.ready) == 0 && !o.closed && c.door.quickAcks.spend(receipt.ID.Time()) {
		taken, flushed = o.idle.tryAck(refID, receipt)
	}
	switch {
	case flushed:
		o.owed--
	case taken: // the writer's turn then ends in a flush
		o.add(reply{owed: true, then: func(w *writer) { w.holding = true }})
	default:
		o.add(reply{owed: true, acked: true, refID: refID, receipt: receipt})
	}
}

// tryAck is for another goroutine, while the writer is idle. It returns as [wsio.Conn.TryWrite] does.
func (w *writer) tryAck(refID string, receipt broker.Receipt) (taken, flushed bool) {
	var space [256]byte
	if w.now = time.Now().UnixMilli(); !w.conn.framed.Load() {
		return w.conn.ws.TryWrite(websocket.MessageText, w.appendAck(space[:0], refID, receipt))
	}
	frame := w.appendAck(space[:mtw.FrameHeaderLen], refID, receipt)
	mtw.AppendFrameHeader(frame[:0], mtw.FrameJSON, len(frame)-mtw.FrameHeaderLen)
	return w.conn.ws.TryWrite(websocket.MessageBinary, frame)
}
