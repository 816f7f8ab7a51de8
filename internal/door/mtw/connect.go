package mtw

import (
	"cmp"
	"context"
	"time"

	"github.com/annal-project/annal/broker"
	"github.com/annal-project/annal/internal/door"
	"github.com/annal-project/annal/protocol/mtw"
)

// Until it is admitted, a peer may send only this much, so that it can make the server
// hold next to nothing.
const (
	maxStrangerMessage  = 16 << 10
	maxStrangerMessages = 16
)

// admitEarly admits a peer whose request was enough, and gives any other a deadline. A
// refusal waits for the first message, which shows how the peer wants to be answered.
func (c *conn) admitEarly() (stop func() bool) {
	if principal, err := c.door.opts.Gate.Admit(c.credentials); err == nil {
		c.refusal = c.start(principal)
	}
	return time.AfterFunc(cmp.Or(c.door.opts.AuthTimeout, 10*time.Second), func() {
		if c.session.Load() == nil {
			c.refuse(broker.Unauthorized.Errorf("not admitted in time"))
		}
	}).Stop
}

// admit returns the connection's session, starting it if need be. A peer that is
// refused is closed, which is all that ends upstream's wait.
func (c *conn) admit() (*broker.Session, error) {
	if c.session.Load() == nil && c.refusal == nil {
		var principal broker.Principal
		if principal, c.refusal = c.door.opts.Gate.Admit(c.credentials); c.refusal == nil {
			c.refusal = c.start(principal)
		} else {
			c.door.opts.Broker.CountRefusal(c.refusal)
		}
	}
	return c.session.Load(), c.refusal
}

func (c *conn) start(principal broker.Principal) error {
	peer := c.peer
	peer.Principal, peer.Secret, peer.OnEnd = principal, c.credentials.Token, c.refuse
	session, err := c.door.opts.Broker.Connect(peer)
	c.session.Store(session)
	return err
}

// refuse tells the peer why, and closes. It does not block.
func (c *conn) refuse(why error) {
	if c.closing.Load() == nil {
		c.out.push(reply{envelope: errorEnvelope("", "", why)})
		c.finish(closeRefused(why))
	}
}

func (c *conn) connect(e *mtw.Envelope) error {
	options := door.JSONParams(e.Metadata)
	token := cmp.Or(options.Text("token"), options.Text("api_key"), options.Text("auth_token"))
	if session := c.session.Load(); session == nil {
		c.credentials.Token = cmp.Or(token, c.credentials.Token)
	} else if token != "" && token != c.credentials.Token {
		if _, err := c.renew(session, token); err != nil {
			if !c.greeted {
				c.refusal = err
			}
			return err
		}
	}
	session, err := c.admit()
	if err != nil {
		return err
	}
	var restored []*broker.Subscription
	if !c.greeted {
		if restored, c.refusal = session.Restore(context.Background(), broker.Subscribe{Presence: true, Wake: c.out.wake}); c.refusal != nil {
			return c.refusal
		}
	}
	if c.greeted, c.producer = true, cmp.Or(options.Text("producer"), c.producer); c.producer != "" {
		session.KeepOrder()
	}
	greeting := jsonPayload(map[string]string{"conn_id": session.ID()})
	// Upstream's handshake ends only at an ack with some ref_id.
	ack := &mtw.Envelope{Type: mtw.TypeAck, RefID: cmp.Or(e.ID, "connect"), Payload: greeting, Metadata: greeting.Data}
	c.answer(ack, func(w *writer) { w.activate(restored, true) })
	return nil
}

type renewal struct {
	// ExpiresAt is in Unix milliseconds, or 0 for never.
	ExpiresAt int64 `json:"expires_at"`
}

func (c *conn) renew(session *broker.Session, token string) (r renewal, err error) {
	principal, err := c.door.opts.Gate.Admit(door.Credentials{Token: token, User: c.credentials.User})
	if err != nil {
		return r, session.Refuse("renew", "", err)
	}
	if err := session.Renew(principal, token); err != nil {
		return r, err
	}
	if c.credentials.Token = token; !principal.Expires.IsZero() {
		r.ExpiresAt = principal.Expires.UnixMilli()
	}
	return r, nil
}
