package webwire

import (
	"bytes"
	"context"
	"encoding/base64"
	"errors"
	"fmt"

	"github.com/oklog/ulid/v2"

	"github.com/annal-project/annal/broker"
	"github.com/annal-project/annal/internal/door"
	"github.com/annal-project/annal/protocol/mtw"
	"github.com/annal-project/annal/replay"
)

// ownMethods are the server's services. A method returns an error for input that it cannot
// decode, and otherwise sees to it that the frame is done.
var ownMethods = map[string]map[string]func(*reader, inbound, []byte) error{
	"annal.Channels": {"publish": (*reader).publish, "subscribe": (*reader).subscribe, "unsubscribe": (*reader).unsubscribe, "history": (*reader).history},
	"annal.Services": {"register": (*reader).register, "unregister": (*reader).unregister},
}

func paramsOf(data []byte) (*door.Params, error) {
	if err := mtw.ValidateJSON(data); err != nil {
		return nil, fmt.Errorf("the data must be a JSON object: %w", err)
	}
	if bytes.TrimSpace(data)[0] != '{' {
		return nil, errors.New("the data must be a JSON object")
	}
	return door.JSONParams(data), nil
}

// result answers a method of ours with a value that holds no content, or with its refusal.
func (w *writer) result(in inbound, value []byte, err error) {
	if w.abandons(err) {
		return
	}
	p, f := plan{Shape: shapeResult, Request: in.id, Value: value}, filling{}
	if err != nil {
		p, f = refused(in.id, err)
	}
	w.answer(in, p, f)
}

func (r *reader) publish(in inbound, data []byte) error {
	params, err := paramsOf(data)
	if err != nil {
		return err
	}
	p := broker.Publish{
		Channel: params.Text("channel"), Metadata: []byte(params.Text("metadata")),
		ExpectedSeq: params.Seq("expected_seq"), IdempotencyKey: params.Text("idempotency_key"),
	}
	if p.Payload, err = payloadOf(replay.Member(data, "payload")); err != nil || params.Err() != nil {
		return errors.Join(err, params.Err())
	}
	ownKey := p.IdempotencyKey != ""
	if !ownKey {
		p.IdempotencyKey = r.onceKey(in)
	}
	r.session.PublishAsync(p, func(receipt broker.Receipt, err error) {
		receipt.Duplicate = receipt.Duplicate && ownKey // to the peer, a frame that came twice is one publish
		r.later(func(w *writer) { w.result(in, door.AppendReceipt(nil, receipt), err) })
	})
	return nil
}

// payloadOf reads the IDL's Payload. The broker checks what is in it.
func payloadOf(value []byte) (p mtw.Payload, err error) {
	if value == nil || string(value) == "null" {
		return p, nil
	}
	var text string
	variants := 0
	for name, raw := range mtw.Members(value) {
		variants++
		p.Kind = map[string]mtw.Kind{"Text": mtw.KindText, "Json": mtw.KindJSON, "Binary": mtw.KindBinary}[string(name)]
		text, err = mtw.String(raw)
	}
	if value[0] != '{' || variants != 1 || p.Kind == mtw.KindNone || err != nil {
		return p, errors.New(`payload: must have one of "Text", "Json" and "Binary", as a string`)
	}
	if p.Data = []byte(text); p.Kind == mtw.KindBinary {
		if p.Data, err = base64.StdEncoding.DecodeString(text); err != nil {
			return p, fmt.Errorf("payload: %w", err)
		}
	}
	return p, nil
}

// history waits for its turn, so that a connection holds one page at a time.
func (r *reader) history(in inbound, data []byte) error {
	params, err := paramsOf(data)
	if err != nil {
		return err
	}
	span := params.Range()
	if err := params.Err(); err != nil {
		return err
	}
	page, err := r.session.History(params.Text("channel"), span)
	r.inTurn(func(w *writer) {
		if err != nil {
			w.result(in, nil, err)
			return
		}
		p := plan{Shape: shapePage, Request: in.id, Value: marshal(struct {
			HasMore bool        `json:"has_more"`
			Gap     *replay.Gap `json:"gap,omitempty"`
		}{page.HasMore, page.Gap})}
		for _, m := range page.Messages {
			p.Records = append(p.Records, m.ID)
		}
		w.answer(in, p, filling{messages: page.Messages})
	})
	return nil
}

func (r *reader) subscribe(in inbound, data []byte) error {
	params, err := paramsOf(data)
	if err != nil {
		return err
	}
	opts := params.Start(params.Text("channel"))
	if err := params.Err(); err != nil {
		return err
	}
	r.inTurn(func(w *writer) {
		sub, err := w.subscribe(opts)
		if err != nil {
			w.result(in, nil, err)
			return
		}
		w.result(in, marshal(map[string]any{"cursor": sub.Cursor(), "reset": sub.Reset()}), nil)
	})
	return nil
}

func (w *writer) subscribe(opts broker.Subscribe) (*broker.Subscription, error) {
	wake := func(sub *broker.Subscription) {
		w.mayPoll(source{poll: func() { w.push(sub) }, window: pushWindow, ended: sub.Ended})
	}
	opts.Echo, opts.Wake = true, wake
	existing := w.session.Subscription(opts.Channel)
	sub, err := w.session.Subscribe(context.Background(), opts)
	if err == nil && sub != existing {
		w.journal.set(slotSubscription+sub.Name(), sub.Cursor())
		wake(sub)
	}
	return sub, err
}

func (w *writer) restoreSubscriptions() error {
	return eachSlot(w.journal, slotSubscription, func(name string, cursor ulid.ULID) error {
		if _, err := w.subscribe(broker.Subscribe{Channel: name, After: &cursor}); err != nil {
			w.endSubscription(name, err)
		}
		return w.err
	})
}

// push sends what a subscription has. Its cursor moves in the same round as the frames get their ids.
func (w *writer) push(sub *broker.Subscription) {
	name := sub.Name()
	d, err := sub.Poll(nil)
	if err != nil {
		w.endSubscription(name, err)
		return
	}
	for _, notice := range d.Notices {
		w.notify(notice.Event, struct {
			Subscription string     `json:"subscription"`
			Channel      string     `json:"channel"`
			FirstSeq     uint64     `json:"first_seq,omitempty"`
			Cursor       *ulid.ULID `json:"cursor,omitempty"`
		}{name, notice.Channel, notice.FirstSeq, notice.Cursor})
	}
	for _, m := range d.Messages {
		w.emit(plan{Shape: shapePush, Name: name, Records: []ulid.ULID{m.ID}}, filling{messages: []*broker.Message{m}})
	}
	// Moving it over nothing would make a pattern that sees ledger records write them for ever.
	if len(d.Notices)+len(d.Messages) > 0 {
		w.journal.set(slotSubscription+name, sub.Cursor())
	}
}

func (w *writer) endSubscription(name string, why error) {
	if w.abandons(why) {
		return
	}
	if w.session.Subscription(name) != nil {
		w.abandons(w.session.Unsubscribe(context.Background(), name, false))
	}
	w.journal.clear(slotSubscription + name)
	w.notify("unsubscribed", ended{name, broker.AsError(why).Reason})
}

// ended says that the server has ended a subscription or a registration.
type ended struct {
	Name   string `json:"name"`
	Reason string `json:"reason"`
}

func (r *reader) unsubscribe(in inbound, data []byte) error {
	params, err := paramsOf(data)
	if err != nil {
		return err
	}
	name := params.Text("channel")
	r.inTurn(func(w *writer) {
		err := w.session.Unsubscribe(context.Background(), name, false)
		if err == nil {
			w.journal.clear(slotSubscription + name)
		}
		w.result(in, nil, err)
	})
	return nil
}
