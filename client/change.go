package client

import (
	"context"
	"fmt"

	"github.com/annal-project/annal/protocol/mtw"
)

// Edit replaces the payload of a message, for its author or an admin, and returns the receipt of the edit's own record.
// Like a publish, it is stored once, after the client's earlier publishes, across reconnects.
func (c *Client) Edit(ctx context.Context, channel, id string, payload Payload, opts ...PublishOption) (Receipt, error) {
	all := combine(opts)
	data, err := messageFields(BatchMessage{channel, payload, all.metadata, all.expectedSeq})
	if err != nil {
		return Receipt{}, err
	}
	return c.change(ctx, "edit", id, all.key, data)
}

// Delete withholds a message from readers, as [Client.Edit] changes one. The audit log keeps it; see [Client.EraseMessage].
func (c *Client) Delete(ctx context.Context, channel, id string, opts ...PublishOption) (Receipt, error) {
	all := combine(opts)
	if all.metadata != nil {
		return Receipt{}, badRequest("a deletion takes no metadata")
	}
	if err := mtw.ValidateChannel(channel); err != nil {
		return Receipt{}, badChannel(err)
	}
	return c.change(ctx, "delete", id, all.key, fields{"channel": channel, "expected_seq": all.expectedSeq})
}

func (c *Client) change(ctx context.Context, name, id, key string, data fields) (receipt Receipt, err error) {
	data["id"] = id
	if data["idempotency_key"], err = keyOrRandom(key); err == nil {
		err = c.act(ctx, name, data, &receipt)
	}
	return receipt, err
}

// BatchMessage is one message of an atomic batch.
type BatchMessage struct {
	Channel  string
	Payload  Payload
	Metadata []byte // an encoded JSON object
	// ExpectedSeq is as in [WithExpectedSeq], and counts the batch's earlier messages.
	ExpectedSeq *uint64
}

// PublishBatch stores 1 to 1,000 messages together or not at all, on any channels, and returns a receipt for each.
// Like a publish, it is stored once, after the client's earlier publishes, across reconnects.
// The only option that it takes is [WithIdempotencyKey].
func (c *Client) PublishBatch(ctx context.Context, messages []BatchMessage, opts ...PublishOption) ([]Receipt, error) {
	all := combine(opts)
	if all.metadata != nil || all.expectedSeq != nil {
		return nil, badRequest("give metadata and the expected seq to each message of a batch")
	}
	key, err := keyOrRandom(all.key)
	if err != nil {
		return nil, err
	}
	array := []byte{'['}
	for i, m := range messages {
		data, err := messageFields(m)
		if err != nil {
			return nil, fmt.Errorf("messages[%d]: %w", i, err)
		}
		if i > 0 {
			array = append(array, ',')
		}
		if array = append(array, data.appendTo(nil)...); len(array) > mtw.MaxFrameBody {
			return nil, tooLarge(len(array))
		}
	}
	var answer struct{ Receipts []Receipt }
	err = c.act(ctx, "batch", fields{"messages": append(array, ']'), "idempotency_key": key}, &answer)
	return answer.Receipts, err
}

func messageFields(m BatchMessage) (fields, error) {
	if err := mtw.ValidateChannel(m.Channel); err != nil {
		return nil, badChannel(err)
	}
	if err := m.Payload.Validate(); err != nil {
		return nil, badRequest("payload: %v", err)
	}
	metadata, err := checkMetadata(m.Metadata)
	return fields{"channel": m.Channel, "payload": m.Payload.AppendJSON(nil), "metadata": metadata, "expected_seq": m.ExpectedSeq}, err
}
