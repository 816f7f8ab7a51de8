package httpapi

import (
	"context"
	"net/http"

	"github.com/annal-project/annal/broker"
	"github.com/annal-project/annal/internal/door"
)

func (a *api) publish(c *call) error {
	payload, err := a.readPayload(c)
	if err != nil {
		return err
	}
	p := broker.Publish{Channel: c.channel(), Payload: payload, IdempotencyKey: c.r.Header.Get("Idempotency-Key")}
	// A client that has half closed its socket is still owed the answer.
	receipt, err := c.session.Publish(context.WithoutCancel(c.r.Context()), p)
	if err != nil {
		return err
	}
	status := http.StatusCreated
	if receipt.Duplicate {
		status = http.StatusOK
	}
	writeRaw(c.w, status, door.AppendReceipt(nil, receipt))
	return nil
}

func (*api) history(c *call) error {
	span := c.Range()
	if err := c.checked(); err != nil {
		return err
	}
	page, err := c.session.History(c.channel(), span)
	if err == nil {
		writeRaw(c.w, http.StatusOK, page.AppendJSON(nil))
	}
	return err
}

func (*api) channels(c *call) error {
	limit := c.Count("limit", 1)
	if err := c.checked(); err != nil {
		return err
	}
	page, err := c.session.Channels(c.Text("pattern"), c.Text("after"), limit)
	return writeJSON(c.w, page, err)
}

func (*api) presence(c *call) error {
	members, err := c.session.Members(c.channel())
	return writeJSON(c.w, map[string]any{"members": members}, err)
}

func (*api) log(c *call) error {
	span := c.Range()
	if err := c.checked(); err != nil {
		return err
	}
	filter := broker.LogFilter{Channel: c.Text("channel"), Principal: c.Text("principal"), Door: c.Text("door"), Kind: c.Text("kind")}
	page, err := c.session.Log(filter, span)
	return writeJSON(c.w, page, err)
}
