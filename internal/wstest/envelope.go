package wstest

import (
	"encoding/json"
	"fmt"
	"unicode/utf8"
)

// Envelope is a message from the server or, if Frame is set, a ping or pong frame.
type Envelope struct {
	ID, Type, Channel, Subscription string

	RefID     string `json:"ref_id"`
	Timestamp int64
	Payload   Payload
	Metadata  Metadata

	Raw   []byte `json:"-"`
	Frame byte   `json:"-"`
}

// Payload holds its data as the JSON that was sent.
type Payload struct {
	Kind string
	Data json.RawMessage
}

// Metadata has the keys that the server sets on deliveries, notices and greetings.
type Metadata struct {
	Seq                   uint64
	Sender, Event, Cursor string

	ClientID string `json:"client_id"`
	ConnID   string `json:"conn_id"`
	UserID   string `json:"user_id"`
}

// Data has the members of a receipt, a subscribe response and an error.
type Data struct {
	ID        string
	Seq       uint64
	Duplicate bool

	Subscribed, Cursor string
	Members            int
	Reset              bool

	Code            int
	Reason, Message string
}

// Parse reads an envelope, and checks that it has all that the server always sends.
func Parse(raw []byte) (e Envelope, err error) {
	err = e.UnmarshalJSON(raw)
	return e, err
}

// UnmarshalJSON is [Parse] for envelopes inside a page.
func (e *Envelope) UnmarshalJSON(raw []byte) error {
	type fields Envelope
	var parsed struct {
		fields
		Metadata *Metadata
	}
	if err := json.Unmarshal(raw, &parsed); err != nil {
		return fmt.Errorf("%w in %.200q", err, raw)
	}
	if parsed.ID == "" || parsed.Type == "" || parsed.Payload.Kind == "" || parsed.Metadata == nil || parsed.Timestamp == 0 || !utf8.Valid(raw) {
		return fmt.Errorf("an incomplete envelope: %.200q", raw)
	}
	*e = Envelope(parsed.fields)
	e.Metadata, e.Raw = *parsed.Metadata, append([]byte(nil), raw...)
	return nil
}

// Data decodes a Json payload. What does not fit is left zero.
func (e Envelope) Data() (d Data) {
	_ = json.Unmarshal(e.Payload.Data, &d)
	return d
}

// Text decodes a Text payload, and is empty for most others.
func (e Envelope) Text() (text string) {
	_ = json.Unmarshal(e.Payload.Data, &text)
	return text
}

func (e Envelope) String() string {
	if e.Frame != 0 {
		return fmt.Sprintf("frame %d", e.Frame)
	}
	return fmt.Sprintf("%.400s", e.Raw)
}

// Quote returns text as a JSON string.
func Quote(text string) string {
	quoted, _ := json.Marshal(text) // strings always encode
	return string(quoted)
}

// TextPayload returns the wire form of a Text payload.
func TextPayload(text string) string { return `{"kind":"Text","data":` + Quote(text) + `}` }

// JSONPayload returns the wire form of a Json payload.
func JSONPayload(data string) string { return `{"kind":"Json","data":` + data + `}` }
