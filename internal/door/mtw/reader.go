package mtw

import (
	"cmp"
	"errors"
	"fmt"

	"github.com/coder/websocket"

	"github.com/annal-project/annal/broker"
	"github.com/annal-project/annal/internal/door"
	"github.com/annal-project/annal/protocol/mtw"
)

// maxEchoedLen bounds the id and channel that an error repeats.
const maxEchoedLen = 1024

func (c *conn) readLoop() error {
	for {
		limit := mtw.FrameHeaderLen + mtw.MaxFrameBody
		if c.session.Load() == nil {
			limit = maxStrangerMessage
		}
		c.busy.Store(false)
		kind, data, err := c.ws.ReadMessage(limit)
		c.busy.Store(true)
		if err != nil && (data == nil || !errors.Is(err, mtw.ErrTooLarge)) {
			return err
		}
		framed := kind == websocket.MessageBinary
		c.framed.Store(framed)
		switch {
		case framed:
			c.handleFrames(data, err)
		case err != nil:
			c.unparsable(data, err)
		case len(data) > mtw.MaxFrameBody:
			c.unparsable(data, fmt.Errorf("%w: %d bytes, and the limit is %d", mtw.ErrTooLarge, len(data), mtw.MaxFrameBody))
		default:
			c.handleJSON(data)
		}
		c.envelope.Payload, c.envelope.Metadata = mtw.Payload{}, nil // they may point into data
	}
}

func (c *conn) handleFrames(data []byte, readErr error) {
	for more := true; more; more = len(data) > 0 {
		kind, body, rest, err := mtw.NextFrame(data)
		if err = cmp.Or(readErr, err); err == nil && len(rest) > 0 && !c.batch {
			err = fmt.Errorf("%d bytes follow the frame; a message holds one frame unless the URL has batch=1", len(rest))
		}
		if err != nil {
			c.unparsable(body, err)
			return
		}
		switch data = rest; kind {
		case mtw.FrameJSON:
			c.handleJSON(body)
		case mtw.FramePing:
			if c.owe() {
				c.out.push(reply{owed: true, then: sendPong})
			}
		case mtw.FramePong:
			c.pings.pong()
		default:
			c.unparsable(nil, errors.New("a raw frame names no channel; publish a Binary payload instead"))
		}
	}
}

func sendPong(w *writer) { w.control(mtw.FramePong) }

// unparsable answers bad input, naming the message if its start can be read.
func (c *conn) unparsable(start []byte, err error) {
	_ = mtw.Decode(start, &c.envelope) // finds the id and channel even when it fails
	if c.owe() {
		c.door.opts.Broker.CountRefusal(err)
		c.answerError(&c.envelope, err)
	}
}

// owe promises the peer an answer, unless the connection is closing or should be.
func (c *conn) owe() bool {
	if c.session.Load() == nil {
		if c.strangerMessages++; c.strangerMessages > maxStrangerMessages {
			c.refuse(broker.Unauthorized.Errorf("too many messages before connect"))
		}
	}
	if c.closing.Load() != nil {
		return false
	}
	c.out.owe()
	return true
}

func (c *conn) handleJSON(data []byte) {
	if !c.owe() {
		return
	}
	e := &c.envelope
	err := mtw.Decode(data, e)
	if err == nil && len(e.ID) > maxEchoedLen {
		err = fmt.Errorf("the message id is longer than %d bytes", maxEchoedLen)
	}
	switch {
	case err != nil:
		c.door.opts.Broker.CountRefusal(err)
		c.answerError(e, err)
	case e.Type == mtw.TypePing:
		c.answer(&mtw.Envelope{Type: mtw.TypePong, RefID: e.ID}, nil)
	default:
		c.inTurn(e)
	}
}

func (c *conn) handle(e *mtw.Envelope) {
	if c.disconnected {
		c.answer(nil, nil)
	} else if err := c.dispatch(e); err != nil {
		if c.answerError(e, err); c.refusal != nil {
			c.finish(closeRefused(c.refusal))
		}
	}
}

// dispatch either returns an error or sees to it that one owed reply is pushed.
func (c *conn) dispatch(e *mtw.Envelope) error {
	switch e.Type {
	case mtw.TypePong:
		c.answer(nil, nil)
		return nil
	case mtw.TypeDisconnect:
		c.answer(nil, nil)
		c.disconnected = true
		c.finish(closeNormal)
		return nil
	case mtw.TypeConnect:
		return c.connect(e)
	}
	session, err := c.admit()
	if err != nil {
		return err
	}
	switch e.Type {
	case mtw.TypePublish, mtw.TypeEvent:
		return c.publish(session, e)
	case mtw.TypeSubscribe:
		return c.subscribe(session, e)
	case mtw.TypeUnsubscribe:
		return c.unsubscribe(session, e)
	case mtw.TypeAck:
		return c.confirm(session, e)
	case mtw.TypeRequest:
		if e.Channel != "" {
			return c.startRun(session, e)
		}
		return c.request(session, e)
	case mtw.TypeAgentTask:
		return c.startRun(session, e)
	case mtw.TypeAgentToolResult:
		return c.toolResult(session, e)
	}
	return c.output(session, e)
}

func (c *conn) answer(e *mtw.Envelope, then func(*writer)) {
	c.out.push(reply{owed: true, envelope: e, then: then})
}

func (c *conn) answerError(to *mtw.Envelope, err error) {
	c.answer(errorEnvelope(to.ID, to.Channel, err), nil)
}

func errorEnvelope(refID, channel string, err error) *mtw.Envelope {
	e := &mtw.Envelope{Type: mtw.TypeError, Payload: jsonPayload(broker.AsError(err))}
	if len(refID) <= maxEchoedLen {
		e.RefID = refID
	}
	if len(channel) <= maxEchoedLen {
		e.Channel = channel
	}
	return e
}

func jsonPayload(value any) mtw.Payload {
	data, _ := door.Marshal(value) // plain types, and JSON that was checked on its way in
	return mtw.Payload{Kind: mtw.KindJSON, Data: data}
}
