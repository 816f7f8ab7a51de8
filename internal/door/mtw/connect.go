package mtw

import (
	"cmp"
	"context"

	"github.com/annal-project/annal/broker"
	"github.com/annal-project/annal/internal/door"
	"github.com/annal-project/annal/protocol/mtw"
)

// admit returns the connection's session, starting it on the first message that
// needs one. A peer that is refused is closed, which is all that ends upstream's wait.
func (c *conn) admit() (*broker.Session, error) {
	if session := c.session.Load(); session != nil {
		return session, nil
	}
	var session *broker.Session
	var err error
	if c.peer.Principal, err = c.door.opts.Gate.Admit(c.credentials); err == nil {
		session, err = c.door.opts.Broker.Connect(c.peer)
	}
	if err != nil {
		c.refusal = err
		return nil, err
	}
	c.session.Store(session)
	c.credentials = door.Credentials{}
	return session, nil
}

func (c *conn) connect(e *mtw.Envelope) error {
	options := paramsOf(e.Metadata)
	session, err := c.admit()
	if err != nil {
		return err
	}
	var restored []*broker.Subscription
	if !c.greeted {
		restored, err = session.Restore(context.Background(), broker.Subscribe{Presence: true, Wake: c.out.wake})
		if err != nil {
			c.refusal = err
			return err
		}
	}
	c.greeted, c.producer = true, options.Text("producer")
	greeting := jsonPayload(map[string]string{"conn_id": session.ID()})
	// Upstream's handshake ends only at an ack with some ref_id.
	ack := &mtw.Envelope{Type: mtw.TypeAck, RefID: cmp.Or(e.ID, "connect"), Payload: greeting, Metadata: greeting.Data}
	c.answer(ack, func(w *writer) { w.activate(restored, true) })
	return nil
}

// paramsOf reads the members of a JSON object: a string as its text, null as
// absent, and anything else as written.
func paramsOf(object []byte) *door.Params {
	values := map[string]string{}
	for key, raw := range mtw.Members(object) {
		if len(values) == maxParams {
			break
		}
		if text, err := mtw.String(raw); err == nil {
			values[string(key)] = text
		} else if string(raw) != "null" {
			values[string(key)] = string(raw)
		}
	}
	return door.NewParams(values)
}

// maxParams is how many members of a message's options are read.
const maxParams = 256
