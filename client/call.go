package client

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"strconv"
	"unicode/utf8"

	"github.com/annal-project/annal/protocol/mtw"
)

// envelopeOverhead is at least the size of a frame without its channel, payload and metadata.
const envelopeOverhead = mtw.FrameHeaderLen +
	len(`{"id":"3w5e11264sgsf","type":"agent_tool_result","channel":"","ref_id":"01KCX0J5T2000000000YKQ3W8D","payload":,"metadata":{},"timestamp":0}`)

// fields are the members of a JSON object. A []byte is valid JSON and is sent byte for byte, or left out if it is empty.
type fields map[string]any

func (f fields) appendTo(object []byte) []byte {
	for name, value := range f {
		encoded, raw := value.([]byte)
		if !raw {
			encoded, _ = json.Marshal(value) // strings, numbers and booleans cannot fail
		}
		if len(encoded) > 0 && string(encoded) != "null" {
			object = mtw.AppendMember(object, []byte(name), encoded)
		}
	}
	return object
}

// action makes a request for one of the server's own actions.
func action(name string, data fields) mtw.Envelope {
	data["action"] = name
	return mtw.Envelope{Type: mtw.TypeRequest, Payload: JSON(data.appendTo(nil))}
}

// keyOrRandom returns the idempotency key that makes a call safe to send again.
func keyOrRandom(key string) (string, error) {
	if key == "" {
		return rand.Text(), nil
	}
	if !utf8.ValidString(key) {
		return "", errBadKey()
	}
	return key, nil
}

// call sends an envelope after the client's earlier publishes, and again on each connection until it is answered, so a
// repeat must be harmless. It returns the receipt in an ack, or the data of a response.
func (c *Client) call(ctx context.Context, e mtw.Envelope) (Receipt, []byte, error) {
	size, err := frameSize(&e, 0)
	if err != nil {
		return Receipt{}, nil, err
	}
	if err := c.lockStarted(ctx); err != nil {
		return Receipt{}, nil, err
	}
	var response []byte
	p := &Pending{client: c, then: func(data []byte, _ error) { response = data }}
	if err = c.awaitRoom(ctx, size); err == nil {
		c.enqueue(&e, size, p)
	}
	c.mu.Unlock()
	if err != nil {
		return Receipt{}, nil, err
	}
	receipt, err := p.Wait(ctx)
	if err != nil {
		return Receipt{}, nil, err
	}
	return receipt, response, nil
}

// act is call for an action, whose response it decodes into result.
func (c *Client) act(ctx context.Context, name string, data fields, result any) error {
	_, response, err := c.call(ctx, action(name, data))
	if err != nil {
		return err
	}
	if err := json.Unmarshal(response, result); err != nil {
		return unreadable(err)
	}
	return nil
}

// frameSize checks an envelope's payload, and returns at least the size of its frame with some more bytes in it.
func frameSize(e *mtw.Envelope, more int) (int, error) {
	if err := e.Payload.Validate(); err != nil {
		return 0, badRequest("payload: %v", err)
	}
	size := envelopeOverhead + 2*len(e.Channel) + e.Payload.EncodedLen() + len(e.Metadata) + more
	if size > mtw.MaxFrameBody {
		return 0, tooLarge(size)
	}
	return size, nil
}

// enqueue adds an envelope to a window that has room for it. The caller holds mu.
func (c *Client) enqueue(e *mtw.Envelope, size int, p *Pending) {
	w := &c.window
	e.ID = strconv.FormatUint(w.next(), idBase)
	frame := e.AppendJSON(w.buffer(size)[:mtw.FrameHeaderLen])
	mtw.AppendFrameHeader(frame[:0], mtw.FrameJSON, len(frame)-mtw.FrameHeaderLen)
	if w.add(frame, p); c.conn != nil {
		c.conn.wakeWriter()
	}
}
