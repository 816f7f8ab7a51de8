package client

import (
	"bytes"
	"net/http"
	"strconv"
	"strings"

	"github.com/annal-project/annal/protocol/mtw"
)

// A receiver reads a connection. It decodes without Client.mu, and hands over each run of receipts, or of one
// subscription's messages, under a single lock and with a single wake-up.
type receiver struct {
	conn   *connection
	recent recentNames

	receipts []numberedReceipt
	messages []Message
	target   string // the subscription that messages are for
}

type numberedReceipt struct {
	number  uint64
	receipt Receipt
}

func (r *receiver) run() error {
	for {
		_, data, err := r.conn.ws.ReadMessage(maxMessage)
		for err == nil && len(data) > 0 {
			data, err = r.readFrame(data)
		}
		r.recent.forget()
		if r.handOver(); err != nil {
			return err
		}
	}
}

func (r *receiver) readFrame(data []byte) (rest []byte, err error) {
	t, body, rest, err := mtw.NextFrame(data)
	switch {
	case err != nil:
		return nil, unreadable(err)
	case t == mtw.FrameJSON:
		r.recent.unread = data[mtw.FrameHeaderLen:]
		return rest, r.readEnvelope(body)
	case t == mtw.FramePing:
		r.conn.client.mu.Lock()
		r.conn.queueFrame(mtw.FramePong, nil)
		r.conn.client.mu.Unlock()
	}
	return rest, nil
}

func (r *receiver) readEnvelope(body []byte) error {
	var m Message
	if subscription, ok := matchDelivery(&m, body, &r.recent); ok {
		r.add(subscription, &m)
		return nil
	}
	if receipt, ok := matchReceipt(body); ok {
		r.receipts = append(r.receipts, receipt)
		return nil
	}

	raw, e := bytes.Clone(body), new(mtw.Envelope) // a Message will point into the copy
	if err := mtw.Decode(raw, e); err != nil {
		return unreadable(err)
	}
	switch {
	case e.Type == mtw.TypePublish, e.Type == mtw.TypeEvent, e.Type == mtw.TypeAck && e.RefID == "" && e.Channel != "",
		strings.HasPrefix(e.Channel, runPrefix) && isRunRecord(e):
		if err := decodeMessage(&m, e, raw); err != nil {
			return unreadable(err)
		}
		r.add(subscriptionName(e), &m)
		return nil
	case isRunRecord(e):
		if err := decodeMessage(&m, e, raw); err != nil {
			return unreadable(err)
		}
		r.handOver()
		r.conn.client.receiveWork(e.RefID, m)
		return nil
	case e.Type == mtw.TypeAck:
		if number, ok := publishNumber(e.RefID); ok {
			receipt, err := decodeReceipt(e.Payload.Data)
			if err != nil {
				return unreadable(err)
			}
			r.receipts = append(r.receipts, numberedReceipt{number, receipt})
			return nil
		}
	}
	r.handOver()
	return r.readAnswer(e)
}

// isRunRecord tells a stored response or error from the server's answer to this client.
func isRunRecord(e *mtw.Envelope) bool { return member(e.Metadata, "seq") != nil }

func publishNumber(id string) (number uint64, ok bool) {
	number, err := strconv.ParseUint(id, idBase, 64)
	return number, err == nil
}

func subscriptionName(e *mtw.Envelope) string {
	if e.Subscription != "" {
		return e.Subscription
	}
	return e.Channel
}

func (r *receiver) add(subscription string, m *Message) {
	if subscription != r.target {
		r.handOver()
		r.target = subscription
	}
	r.messages = append(r.messages, *m)
}

// readAnswer deals with everything but messages and receipts. An error from it ends the connection.
func (r *receiver) readAnswer(e *mtw.Envelope) error {
	c := r.conn.client
	c.mu.Lock()
	defer c.mu.Unlock()
	var refusal error
	if e.Type == mtw.TypeError {
		decoded := decodeError(e)
		switch {
		case e.RefID != "" && e.RefID == r.conn.renewal: // the old token still applies
		case stringMember(e.Metadata, "event") == "unregistered" && decoded.Code < http.StatusInternalServerError:
			if w := c.workers[stringMember(e.Metadata, "name")]; w != nil {
				w.end(decoded)
			}
			return nil
		case hasReason(decoded, reasonExpired, reasonRevoked):
			return refusedError{decoded}
		// The second leaves an outcome unknown, and the third could be about anything. Sending it all again is safe.
		case decoded.Reason == reasonKicked, decoded.Code == http.StatusServiceUnavailable, e.RefID == "" && e.Channel == "":
			return decoded
		}
		refusal = decoded
	}

	if handle := r.conn.requests[e.RefID]; handle != nil {
		delete(r.conn.requests, e.RefID)
		handle(e, refusal)
	} else if number, ok := publishNumber(e.RefID); ok {
		if c.window.settle(number, Receipt{}, e.Payload.Data, refusal); refusal == nil {
			c.cause = nil
		}
		c.window.moved.fire()
	} else if refusal == nil {
		return nil
	} else if s := c.subs[subscriptionName(e)]; s != nil && s.live && (e.RefID == "" || e.RefID == s.request) {
		s.unsubscribe()
		s.end(refusal)
	}
	return nil
}

// handOver passes on the receipts and messages that have been decoded.
func (r *receiver) handOver() {
	if len(r.receipts) == 0 && len(r.messages) == 0 {
		return
	}
	c := r.conn.client
	c.mu.Lock()
	if len(r.receipts) > 0 {
		for _, answer := range r.receipts {
			c.window.settle(answer.number, answer.receipt, nil, nil)
		}
		c.window.moved.fire()
		c.cause, r.conn.stored = nil, true
	}
	if len(r.messages) > 0 {
		if s := c.subs[r.target]; s != nil && s.live {
			s.deliver(r.messages)
		}
	}
	c.mu.Unlock()
	clear(r.messages)
	r.receipts, r.messages = r.receipts[:0], r.messages[:0]
}
