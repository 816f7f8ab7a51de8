package mist

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"reflect"
	"slices"
	"strconv"
	"sync/atomic"
	"time"

	"github.com/oklog/ulid/v2"

	"github.com/annal-project/annal/broker"
	"github.com/annal-project/annal/protocol/mist"
	"github.com/annal-project/annal/protocol/mtw"
)

// The headers of an answer.
const (
	idHeader        = "Annal-Id" // the record that holds the envelope
	duplicateHeader = "Annal-Duplicate"
	runHeader       = "Annal-Run"
)

// inbound is an envelope that is fit to store.
type inbound struct {
	mist.Envelope
	text  []byte
	marks marks
	// trace is a span's trace id, and request an infer.request's payload.
	trace   string
	request mist.InferRequest
}

// marks are the metadata of a stored envelope.
type marks struct {
	Via         string    `json:"mist_via,omitempty"`
	BadChecksum bool      `json:"bad_checksum,omitempty"`
	ReplyTo     ulid.ULID `json:"reply_to,omitzero"`
	Run         ulid.ULID `json:"mist_run,omitzero"`
}

func (m marks) encode() []byte {
	data, _ := json.Marshal(m) // strings and IDs
	return data
}

// parse checks the payload only of the types that the door acts on.
func (d *Door) parse(text []byte) (in *inbound, err error) {
	in = &inbound{text: bytes.Trim(bytes.TrimPrefix(text, []byte("\uFEFF")), " \t\r\n")}
	if in.Envelope, err = mist.Decode(in.text); err != nil {
		return nil, err
	}
	if err = in.Verify(); err != nil && !d.AllowBadChecksums {
		return nil, err
	}
	switch in.marks.BadChecksum, err = err != nil, nil; in.Type {
	case mist.TypeInferRequest:
		err = in.DecodePayload(&in.request)
	case mist.TypeTraceSpan:
		var span mist.TraceSpan
		err = in.DecodePayload(&span)
		in.trace = span.TraceID
	}
	return in, err
}

// keyOf is the idempotency key of an envelope, whether it was received or is a reply.
func keyOf(source, id string) string { return "mist:" + mist.DeriveID(strconv.Quote(source), id) }

// submit queues the envelope, and returns a function that waits until it is durable.
// refused says that it is already known not to be stored.
func (in *inbound) submit(session *broker.Session) (wait func() (broker.Receipt, error), refused bool) {
	var receipt broker.Receipt
	var failed atomic.Bool
	outcome := make(chan error, 1)
	done := func(r broker.Receipt, err error) {
		receipt = r
		failed.Store(err != nil && !broker.KeyReused.Is(err))
		outcome <- err
	}
	p := broker.Publish{
		Channel: mist.Channel(in.Type), Payload: mtw.Payload{Kind: mtw.KindJSON, Data: in.text}, Metadata: in.marks.encode(), IdempotencyKey: keyOf(in.Source, in.ID),
	}
	if in.trace != "" {
		session.PublishTaggedAsync(p, in.trace, done)
	} else {
		session.PublishAsync(p, done)
	}
	return func() (broker.Receipt, error) {
		err := <-outcome
		if broker.KeyReused.Is(err) {
			return in.matchOriginal(session)
		}
		return receipt, err
	}, failed.Load()
}

// matchOriginal tells a repeat that a relay has respelled from another message under the same id.
func (in *inbound) matchOriginal(session *broker.Session) (broker.Receipt, error) {
	receipt, original, err := session.StoredUnder(keyOf(in.Source, in.ID))
	if err != nil {
		return receipt, err
	}
	if original != nil {
		if first, err := mist.Parse(original.Payload.Data); err == nil && first.Type == in.Type && sameValue(first.Payload, in.Payload) {
			return receipt, nil
		}
	}
	return receipt, broker.KeyReused.Errorf("this source and id were used for a different message, %s", receipt.ID)
}

func sameValue(a, b []byte) bool {
	valueOf := func(text []byte) (value any) {
		decoder := json.NewDecoder(bytes.NewReader(text))
		decoder.UseNumber()
		_ = decoder.Decode(&value) // it is valid, or absent and so null
		return value
	}
	return reflect.DeepEqual(valueOf(a), valueOf(b))
}

func (d *Door) receive(c *call) error {
	body, err := c.readBody(min(d.MaxMessageSize, mist.MaxSize))
	var in *inbound
	if err == nil {
		in, err = d.parse(body)
	}
	var route []string
	if err == nil {
		in.marks.Via = c.r.Header.Get(viaHeader)
		route, err = parseVia(in.marks.Via)
	}
	if err != nil {
		d.Broker.CountRefusal(err)
		return err
	}
	if slices.Contains(route, d.node) {
		c.Header().Set(duplicateHeader, "true")
		return c.session.Refuse("publish", mist.Channel(in.Type), errLoop)
	}
	wait, _ := in.submit(c.session)
	receipt, err := wait()
	if err != nil {
		return err
	}
	c.Header().Set(idHeader, receipt.ID.String())
	c.Header().Set(duplicateHeader, strconv.FormatBool(receipt.Duplicate))
	var reply []byte
	switch in.Type {
	case mist.TypeHealthPing:
		reply, err = d.pong(c.session, receipt.ID)
	case mist.TypeInferRequest:
		reply, err = d.infer(c, in, receipt.ID)
	}
	if err == nil && reply == nil {
		c.WriteHeader(http.StatusAccepted)
	} else if err == nil {
		c.writeJSON(reply)
	}
	return err
}

func (d *Door) pong(session *broker.Session, ping ulid.ULID) ([]byte, error) {
	pong := mist.HealthPong{From: mist.Source, Version: mist.Version, UptimeS: int64(time.Since(d.started).Seconds())}
	return storeReply(session, mist.TypeHealthPing, mist.TypeHealthPong, marks{ReplyTo: ping}, pong)
}

func replyID(request ulid.ULID) string { return mist.DeriveID("reply", request.String()) }

// storedReply returns the reply that a request already has. If that has since been deleted, text is nil.
func storedReply(session *broker.Session, request ulid.ULID) (text []byte, found bool, err error) {
	receipt, m, err := session.StoredUnder(keyOf(mist.Source, replyID(request)))
	if m != nil {
		text = m.Payload.Data
	}
	return text, receipt.Duplicate, err
}

// storeReply logs the reply to a request and returns its text, or that of the reply that came first.
func storeReply(session *broker.Session, requestType, replyType string, m marks, payload any) ([]byte, error) {
	if text, found, err := storedReply(session, m.ReplyTo); found || err != nil {
		return text, err
	}
	e, err := mist.New(replyID(m.ReplyTo), mist.Source, replyType, time.Now().UnixNano(), payload)
	if err != nil {
		return nil, broker.Internal.Errorf("encode the reply: %v", err)
	}
	text := e.Append(nil)
	receipt, err := session.PublishReply(context.Background(), mist.Channel(requestType), m.ReplyTo, broker.Publish{
		Channel: mist.Channel(replyType), Payload: mtw.Payload{Kind: mtw.KindJSON, Data: text}, Metadata: m.encode(), IdempotencyKey: keyOf(e.Source, e.ID),
	})
	if receipt.Duplicate || broker.KeyReused.Is(err) {
		text, _, err = storedReply(session, m.ReplyTo)
	}
	return text, err
}

// importLines stores envelopes, one on each line, and answers none of them. It stops at
// the first line that is refused outright, so that a second attempt keeps the order.
func (d *Door) importLines(c *call) error {
	body, err := c.readBody(mist.MaxSize)
	if err == nil && bytes.Count(bytes.TrimSuffix(body, []byte("\n")), []byte("\n")) >= broker.MaxBatchMessages {
		err = broker.TooLarge.Errorf("an import takes %d lines at a time", broker.MaxBatchMessages)
	}
	if err != nil {
		d.Broker.CountRefusal(err)
		return err
	}
	type outcome struct {
		ID        ulid.ULID     `json:"id,omitzero"`
		Duplicate bool          `json:"duplicate,omitempty"`
		Error     *broker.Error `json:"error,omitempty"`
	}
	var waits []func() (broker.Receipt, error)
	for line := range bytes.Lines(body) {
		in, err := d.parse(line)
		if err != nil {
			d.Broker.CountRefusal(err)
			waits = append(waits, func() (broker.Receipt, error) { return broker.Receipt{}, err })
			break
		}
		wait, refused := in.submit(c.session)
		if waits = append(waits, wait); refused {
			break
		}
	}
	outcomes := make([]outcome, len(waits))
	for i, wait := range waits {
		if receipt, err := wait(); err != nil {
			outcomes[i].Error = broker.AsError(err)
		} else {
			outcomes[i] = outcome{ID: receipt.ID, Duplicate: receipt.Duplicate}
		}
	}
	answer, err := json.Marshal(outcomes)
	if err == nil {
		c.writeJSON(fmt.Appendf(nil, `{"lines":%s}`, answer))
	}
	return err
}
