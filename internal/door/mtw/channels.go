package mtw

import (
	"context"
	"errors"
	"fmt"

	"github.com/oklog/ulid/v2"

	"github.com/annal-project/annal/broker"
	"github.com/annal-project/annal/internal/door"
	"github.com/annal-project/annal/internal/human"
	"github.com/annal-project/annal/protocol/mtw"
)

// maxKeptMetadata bounds the buffer that a connection keeps between publishes.
const maxKeptMetadata = 1 << 10

func (c *conn) publish(session *broker.Session, e *mtw.Envelope) error {
	p := broker.Publish{Channel: e.Channel, Payload: e.Payload, ClientID: e.ID, Producer: c.producer, UnsafeValidated: true}
	if err := c.readPublishOptions(e.Metadata, &p); err != nil {
		return session.Refuse("publish", e.Channel, err)
	}
	session.PublishAsync(p, c.acknowledge(e))
	return nil
}

// acknowledge returns the function that answers a message with its receipt.
func (c *conn) acknowledge(e *mtw.Envelope) func(broker.Receipt, error) {
	id, channel := e.ID, e.Channel
	return func(receipt broker.Receipt, err error) {
		if err != nil {
			c.answer(errorEnvelope(id, channel, err), nil)
			return
		}
		c.ack(id, receipt)
	}
}

// readPublishOptions takes our options out of the metadata and leaves the rest in p.
func (c *conn) readPublishOptions(metadata []byte, p *broker.Publish) (err error) {
	rest := c.metadata[:0]
	for key, value := range mtw.Members(metadata) {
		switch string(key) {
		case "producer_seq":
			if p.ProducerSeq, err = mtw.Uint(value); err == nil && p.ProducerSeq == 0 {
				err = errors.New("must be at least 1")
			}
		case "expected_seq":
			p.ExpectedSeq = new(uint64)
			*p.ExpectedSeq, err = mtw.Uint(value)
		case "idempotency_key":
			if string(value) != "null" {
				p.IdempotencyKey, err = mtw.String(value)
			}
		default:
			rest = mtw.AppendMember(rest, key, value)
		}
		if err != nil {
			return fmt.Errorf("%s: %w", string(key), err)
		}
	}
	if p.Metadata = rest; cap(rest) <= maxKeptMetadata {
		c.metadata = rest
	}
	return nil
}

func (c *conn) subscribe(session *broker.Session, e *mtw.Envelope) error {
	options := door.JSONParams(e.Metadata)
	opts := options.Start(e.Channel)
	opts.Durable, opts.Wake = options.Text("durable"), c.out.wake
	opts.Echo, opts.Presence = options.Bool("echo", false), options.Bool("presence", true)
	manual := options.Bool("manual_ack", false)
	if err := options.Err(); err != nil {
		return session.Refuse("subscribe", e.Channel, err)
	}
	existing := session.Subscription(e.Channel)
	sub, err := session.Subscribe(context.Background(), opts)
	if err != nil {
		return err
	}
	response := &mtw.Envelope{Type: mtw.TypeResponse, RefID: e.ID}
	data := struct {
		Subscribed string    `json:"subscribed"`
		Members    int       `json:"members"`
		Cursor     ulid.ULID `json:"cursor"`
		Reset      bool      `json:"reset,omitempty"`
	}{sub.Name(), sub.Members(), sub.Start(), sub.Reset()}
	if sub == existing {
		c.answer(nil, func(w *writer) { // only the writer knows how far it has come
			data.Cursor, data.Reset = sub.Cursor(), false
			response.Payload = jsonPayload(data)
			w.send(response)
		})
		return nil
	}
	response.Payload = jsonPayload(data)
	c.answer(response, func(w *writer) { w.activate([]*broker.Subscription{sub}, !manual) })
	return nil
}

func (c *conn) unsubscribe(session *broker.Session, e *mtw.Envelope) error {
	options := door.JSONParams(e.Metadata)
	forget := options.Bool("forget", false)
	if err := options.Err(); err != nil {
		return session.Refuse("unsubscribe", e.Channel, err)
	}
	if err := session.Unsubscribe(context.Background(), e.Channel, forget); err != nil {
		return err
	}
	c.respond(e.ID, jsonPayload(map[string]string{"unsubscribed": e.Channel}))
	return nil
}

// confirm handles a client's ack, which moves a durable cursor.
func (c *conn) confirm(session *broker.Session, e *mtw.Envelope) error {
	sub := session.Subscription(e.Channel)
	if sub == nil {
		return session.Refuse("ack", e.Channel, broker.NotFound.Errorf("an ack's channel must name one of this connection's subscriptions"))
	}
	cursor, err := human.ParseULID(e.RefID)
	if err != nil {
		return session.Refuse("ack", e.Channel, broker.BadCursor.Errorf("ref_id: %v", err))
	}
	id := e.ID
	sub.Confirm(cursor, func(err error) {
		switch {
		case err != nil:
			c.answer(errorEnvelope(id, sub.Name(), err), nil)
		case id != "":
			c.answer(&mtw.Envelope{Type: mtw.TypeAck, RefID: id}, nil)
		default:
			c.answer(nil, nil)
		}
	})
	return nil
}

// respond leaves the channel out, or upstream's client would show the response as a message.
func (c *conn) respond(refID string, payload mtw.Payload) {
	c.answer(&mtw.Envelope{Type: mtw.TypeResponse, RefID: refID, Payload: payload}, nil)
}
