package httpapi

import (
	"net/http"

	"github.com/annal-project/annal/broker"
	"github.com/annal-project/annal/internal/door"
)

func (a *api) edit(c *call) error {
	target := c.NeededID("id")
	p, err := a.readMessage(c)
	if err != nil {
		return err
	}
	return c.change(broker.Change{Publish: p, Target: target})
}

func (*api) delete(c *call) error {
	change := broker.Change{Publish: c.messageOptions(), Target: c.NeededID("id"), Delete: true}
	erase := c.Bool("erase", false)
	if err := c.checked(); err != nil {
		return err
	}
	if erase {
		return c.erase(broker.Erasure{Channel: change.Channel, Message: &change.Target, ExpectedSeq: change.ExpectedSeq})
	}
	return c.change(change)
}

func (c *call) change(change broker.Change) error {
	receipt, err := c.session.Change(c.write(), change)
	if err == nil {
		writeRaw(c.w, http.StatusOK, door.AppendReceipt(nil, receipt))
	}
	return err
}

func (*api) unread(c *call) error {
	unread, err := c.session.Unread(c.channel())
	return writeJSON(c.w, unread, err)
}

func (*api) markRead(c *call) error {
	id := c.ID("id")
	if err := c.checked(); err != nil {
		return err
	}
	if c.r.ContentLength != 0 { // ignoring it would mark everything read
		return badInput{broker.BadRequest.Errorf("this route takes no body; name the message with ?id=")}
	}
	unread, err := c.session.MarkRead(c.write(), c.channel(), id)
	return writeJSON(c.w, unread, err)
}

func (*api) leave(c *call) error {
	return writeJSON(c.w, struct{}{}, c.session.Leave(c.write(), c.channel()))
}

func (*api) inbox(c *call) error {
	limit := c.Count("limit", 1)
	if err := c.checked(); err != nil {
		return err
	}
	page, err := c.session.Inbox(c.Text("pattern"), c.Text("after"), limit)
	return writeJSON(c.w, page, err)
}
