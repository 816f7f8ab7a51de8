package client

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"strconv"
	"sync/atomic"
	"unicode/utf8"

	"github.com/annal-project/annal/protocol/mtw"
)

// Payload is the content of a message. The zero value is the kind None.
type Payload = mtw.Payload

// Text makes a payload of UTF-8 text.
func Text(text string) Payload { return Payload{Kind: mtw.KindText, Data: []byte(text)} }

// JSON makes a payload of one encoded JSON value, which readers get byte for byte, less any white space around it.
func JSON(value []byte) Payload { return Payload{Kind: mtw.KindJSON, Data: value} }

// Binary makes a payload of any bytes.
func Binary(data []byte) Payload { return Payload{Kind: mtw.KindBinary, Data: data} }

// Receipt says that a message is on the server's disk.
type Receipt struct {
	ID  string `json:"id"`  // the message's ULID
	Seq uint64 `json:"seq"` // its number in the channel, from 1
	// Duplicate says that it was there already: its idempotency key was used before, or the client had to send it again.
	Duplicate bool `json:"duplicate"`
}

// PublishOption adds something to a publish.
type PublishOption struct {
	key         string
	metadata    []byte
	expectedSeq *uint64
}

// WithIdempotencyKey makes a publish safe to repeat, even from another process, for as long as the server remembers the
// key: a repeat stores nothing and gets the first receipt. An empty key is no key.
func WithIdempotencyKey(key string) PublishOption { return PublishOption{key: key} }

// WithMetadata attaches an encoded JSON object, whose members subscribers find in the message's metadata.
func WithMetadata(object []byte) PublishOption { return PublishOption{metadata: object} }

// WithExpectedSeq stores the message only if seq is that of the channel's last record, or 0 for a new channel.
// Otherwise it is refused with the reason "seq_conflict".
func WithExpectedSeq(seq uint64) PublishOption { return PublishOption{expectedSeq: &seq} }

// Pending is a publish that may not have been answered yet.
type Pending struct {
	client  *Client
	async   bool
	done    atomic.Bool // set after receipt and err
	settled signal
	receipt Receipt
	err     error
	// then, if set, is given the data of the response or the refusal. It runs with Client.mu held and must not touch the window.
	then func(response []byte, err error)
}

// Wait returns the outcome of the publish. If ctx ends first the publish goes on, and Wait may be called again.
func (p *Pending) Wait(ctx context.Context) (Receipt, error) {
	if !p.done.Load() {
		p.client.mu.Lock()
		defer p.client.mu.Unlock()
		for !p.done.Load() {
			if err := p.client.await(ctx, &p.settled); err != nil && !p.done.Load() {
				return Receipt{}, err
			}
		}
	}
	return p.receipt, p.err
}

func (p *Pending) settle(receipt Receipt, response []byte, err error) {
	if p.then != nil {
		p.then(response, err)
	}
	p.receipt, p.err = receipt, err
	p.done.Store(true)
	p.settled.fire()
}

// Publish stores a message and waits until it is on the server's disk, across reconnects.
// If ctx ends first, the message may still be stored.
func (c *Client) Publish(ctx context.Context, channel string, payload Payload, opts ...PublishOption) (Receipt, error) {
	p := &Pending{client: c}
	if err := c.publish(ctx, p, channel, payload, opts); err != nil {
		return Receipt{}, err
	}
	return p.Wait(ctx)
}

// PublishAsync copies a message into the queue for the server, and waits only while too many are in flight.
// Messages are stored in the order of the calls. After an error the message is not sent.
func (c *Client) PublishAsync(ctx context.Context, channel string, payload Payload, opts ...PublishOption) (*Pending, error) {
	p := &Pending{client: c, async: true}
	if err := c.publish(ctx, p, channel, payload, opts); err != nil {
		return nil, err
	}
	return p, nil
}

// Flush waits until every earlier publish has been answered. So that a caller need not keep each [Pending], it returns
// the first failure of a PublishAsync since the last Flush, if there was one.
func (c *Client) Flush(ctx context.Context) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	for end := c.window.next(); c.window.oldest < end; {
		if err := c.await(ctx, &c.window.moved); err != nil {
			return err
		}
	}
	err := c.window.refused
	c.window.refused = nil
	return err
}

const (
	// publishOverhead is at least the size of a publish frame without its channel, payload and the caller's metadata.
	publishOverhead = mtw.FrameHeaderLen +
		len(`{"id":"3w5e11264sgsf","type":"publish","channel":"","payload":,"metadata":{"producer_seq":18446744073709551615}}`)
	// maxDirectWrite is a size that an idle socket takes without blocking.
	maxDirectWrite = 8 << 10
	idBase         = 36
)

func (c *Client) publish(ctx context.Context, p *Pending, channel string, payload Payload, opts []PublishOption) error {
	if err := mtw.ValidateChannel(channel); err != nil {
		return badChannel(err)
	}
	if err := payload.Validate(); err != nil {
		return badRequest("payload: %v", err)
	}
	members, err := combine(opts).members()
	if err != nil {
		return err
	}
	size := publishOverhead + 2*len(channel) + payload.EncodedLen() + len(members) // escaping at most doubles a name
	if size > mtw.MaxFrameBody {
		return tooLarge(size)
	}

	if err := c.lockStarted(ctx); err != nil {
		return err
	}
	defer c.mu.Unlock()
	if err := c.awaitRoom(ctx, size); err != nil {
		return err
	}
	w := &c.window
	w.add(appendPublish(w.buffer(size), w.next(), channel, payload, members), p)

	switch conn := c.conn; {
	case conn == nil: // the next connection sends the whole window
	case !p.async && w.slots.len == 1 && size <= maxDirectWrite && !conn.writing && len(conn.control) == 0:
		conn.writeDirectly()
	default:
		conn.wakeWriter()
	}
	return nil
}

// awaitRoom waits until the window can take a frame. The caller holds mu.
func (c *Client) awaitRoom(ctx context.Context, size int) error {
	for c.err == nil && !c.window.hasRoom(size, c.opts.MaxInFlight) {
		if err := c.await(ctx, &c.window.moved); err != nil {
			return err
		}
	}
	return c.err
}

// appendPublish encodes a frame into the empty slice dst. The number serves as both id and producer_seq.
func appendPublish(dst []byte, number uint64, channel string, payload Payload, members []byte) []byte {
	dst = strconv.AppendUint(append(dst[:mtw.FrameHeaderLen], `{"id":"`...), number, idBase)
	dst = mtw.AppendString(append(dst, `","type":"publish","channel":`...), channel)
	dst = payload.AppendJSON(append(dst, `,"payload":`...))
	dst = strconv.AppendUint(append(dst, `,"metadata":{"producer_seq":`...), number, 10)
	dst = append(append(dst, members...), `}}`...)
	mtw.AppendFrameHeader(dst[:0], mtw.FrameJSON, len(dst)-mtw.FrameHeaderLen)
	return dst
}

// combine merges options. Of two of a kind, the later wins.
func combine(opts []PublishOption) (all PublishOption) {
	for _, opt := range opts {
		if opt.key != "" {
			all.key = opt.key
		}
		if len(opt.metadata) > 0 {
			all.metadata = opt.metadata
		}
		if opt.expectedSeq != nil {
			all.expectedSeq = opt.expectedSeq
		}
	}
	return all
}

// members encodes the options as members of a JSON object, each with a comma before it.
func (o PublishOption) members() (members []byte, err error) {
	if o.key != "" {
		if !utf8.ValidString(o.key) {
			return nil, errBadKey()
		}
		members = mtw.AppendString(append(members, `,"idempotency_key":`...), o.key)
	}
	if o.expectedSeq != nil {
		members = strconv.AppendUint(append(members, `,"expected_seq":`...), *o.expectedSeq, 10)
	}
	if o.metadata == nil {
		return members, nil
	}
	object, err := checkMetadata(o.metadata)
	if err != nil {
		return nil, err
	}
	for key := range mtw.Members(object) {
		if string(key) == "producer_seq" || string(key) == "idempotency_key" && o.key != "" || string(key) == "expected_seq" && o.expectedSeq != nil {
			return nil, errOwnKey(key)
		}
	}
	if inner := bytes.TrimSpace(object[1 : len(object)-1]); len(inner) > 0 {
		members = append(append(members, ','), inner...)
	}
	return members, nil
}

// checkMetadata returns a JSON object without the white space around it, or nil if there is no metadata.
func checkMetadata(metadata []byte) (object []byte, err error) {
	if len(metadata) == 0 {
		return nil, nil
	}
	if err := mtw.ValidateJSON(metadata); err != nil {
		return nil, badRequest("metadata: %v", err)
	}
	if object = bytes.TrimSpace(metadata); object[0] != '{' {
		return nil, badRequest("metadata must be a JSON object")
	}
	return object, nil
}

func errBadKey() error { return badRequest("the idempotency key is not valid UTF-8") }

func errOwnKey(key []byte) error {
	return badRequest("metadata cannot have the key %q, which the client sets", key)
}

func decodeReceipt(data []byte) (r Receipt, err error) {
	for key, value := range mtw.Members(data) {
		switch string(key) {
		case "id", "run":
			r.ID, err = mtw.String(value)
		case "seq":
			r.Seq, err = mtw.Uint(value)
		case "duplicate":
			r.Duplicate, err = mtw.Bool(value)
		}
		if err != nil {
			return Receipt{}, fmt.Errorf("receipt: %s: %w", key, err)
		}
	}
	if r.ID == "" && !r.Duplicate {
		return Receipt{}, errors.New("an ack has no receipt")
	}
	return r, nil
}
