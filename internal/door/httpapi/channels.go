package httpapi

import (
	"cmp"
	"net/http"
	"strings"

	"github.com/annal-project/annal/broker"
	"github.com/annal-project/annal/internal/door"
)

func (a *api) publish(c *call) error {
	p, err := a.readMessage(c)
	if err != nil {
		return err
	}
	receipt, err := c.session.Publish(c.write(), p)
	if err == nil {
		writeRaw(c.w, created(receipt), door.AppendReceipt(nil, receipt))
	}
	return err
}

func (c *call) messageOptions() broker.Publish {
	return broker.Publish{Channel: c.channel(), IdempotencyKey: c.r.Header.Get("Idempotency-Key"), ExpectedSeq: c.Seq("expected_seq")}
}

func (a *api) readMessage(c *call) (p broker.Publish, err error) {
	p = c.messageOptions()
	p.Payload, err = a.readPayload(c)
	return p, cmp.Or(err, c.checked())
}

func created(receipt broker.Receipt) int {
	if receipt.Duplicate {
		return http.StatusOK
	}
	return http.StatusCreated
}

func (a *api) batch(c *call) error {
	body, err := a.readObject(c)
	if err != nil {
		return err
	}
	params := door.JSONParams(body)
	batch := broker.Batch{IdempotencyKey: cmp.Or(c.r.Header.Get("Idempotency-Key"), params.Text("idempotency_key"))}
	if batch.Messages, err = door.ParseBatch([]byte(params.Text("messages"))); err != nil {
		return badInput{err}
	}
	receipts, err := c.session.PublishBatch(c.write(), batch)
	if err == nil {
		writeRaw(c.w, created(receipts[0]), door.AppendReceipts(nil, receipts))
	}
	return err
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
	filter.Except = strings.FieldsFunc(c.Text("except"), func(r rune) bool { return r == ',' })
	page, err := c.session.Log(filter, span)
	return writeJSON(c.w, page, err)
}
