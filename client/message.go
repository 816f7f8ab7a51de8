package client

import (
	"cmp"
	"encoding/json"
	"fmt"
	"time"

	"github.com/oklog/ulid/v2"

	"github.com/annal-project/annal/protocol/mtw"
)

// Message is a stored message or, if Event is set, a change to one or a notice about a subscription.
// Its memory is the caller's to keep; Payload.Data and Metadata may be parts of Raw.
type Message struct {
	// Event is "" for a message. It is "edit" or "delete" for a change, which is stored too and has its own ID and Seq.
	// A notice is not stored and has no ID: "gap", "reset", "join", "leave" or "presence_reset". Details are in Metadata.
	// For a record of a run it is the envelope's type, such as "agent_chunk". A newer server may send other events.
	Event    string
	ID       string // a ULID, valid as After
	Channel  string
	Seq      uint64 // the message's number in its channel, from 1
	Sender   string // the principal who published it
	ClientID string // the envelope id that the publisher gave it
	Time     time.Time
	Payload  Payload
	Metadata []byte // a JSON object: the publisher's members and the server's
	Raw      []byte // the envelope as received; it may share up to 8 KiB with those that arrived with it
}

// TargetID is the ID of the message that an edit or deletion changes.
func (m Message) TargetID() string { return stringMember(m.Metadata, "target_id") }

// TargetSeq is the Seq of the message that an edit or deletion changes.
func (m Message) TargetSeq() uint64 { return uintMember(m.Metadata, "target_seq") }

// EditedAt is the time of the edit whose payload the message shows, or zero if it shows its first.
func (m Message) EditedAt() time.Time {
	if millis := uintMember(m.Metadata, "edited_at"); millis > 0 {
		return time.UnixMilli(int64(millis))
	}
	return time.Time{}
}

// Deleted reports whether the content is withheld, because the message was deleted or erased.
func (m Message) Deleted() bool { return boolMember(m.Metadata, "deleted") }

// Erased reports whether the content has left the server's disk.
func (m Message) Erased() bool { return boolMember(m.Metadata, "erased") }

const (
	eventGap           = "gap"
	eventReset         = "reset"
	eventPresenceReset = "presence_reset"
)

// decodeMessage fills m from a delivery or notice e, which was decoded from raw.
func decodeMessage(m *Message, e *mtw.Envelope, raw []byte) (err error) {
	m.Channel, m.Time, m.Payload, m.Metadata, m.Raw = e.Channel, time.UnixMilli(e.Timestamp), e.Payload, e.Metadata, raw
	if e.Type == mtw.TypeAck {
		m.Event = cmp.Or(stringMember(e.Metadata, "event"), string(e.Type))
		return nil
	}
	if e.Type != mtw.TypePublish {
		m.Event = cmp.Or(stringMember(e.Metadata, "change"), string(e.Type))
	}
	m.ID = e.ID
	for key, value := range mtw.Members(e.Metadata) {
		switch string(key) {
		case "seq":
			m.Seq, err = mtw.Uint(value)
		case "sender":
			m.Sender, err = mtw.String(value)
		case "client_id":
			m.ClientID, err = mtw.String(value)
		}
		if err != nil {
			return fmt.Errorf("metadata: %s: %w", key, err)
		}
	}
	return nil
}

// decodeMessages reads the envelopes in the answer to a request.
func decodeMessages(envelopes ...json.RawMessage) ([]Message, error) {
	messages := make([]Message, len(envelopes))
	for i, raw := range envelopes {
		var e mtw.Envelope
		err := mtw.Decode(raw, &e)
		if err == nil {
			err = decodeMessage(&messages[i], &e, raw)
		}
		if err != nil {
			return nil, unreadable(err)
		}
	}
	return messages, nil
}

// member returns a value from valid JSON, or nil if that is not an object with this name in it.
func member(object []byte, name string) []byte {
	if len(object) == 0 || object[0] != '{' {
		return nil
	}
	for key, value := range mtw.Members(object) {
		if string(key) == name {
			return value
		}
	}
	return nil
}

// stringMember and the like return zero for a member that is missing or of another type.
func stringMember(object []byte, name string) (text string) {
	if value := member(object, name); value != nil {
		text, _ = mtw.String(value)
	}
	return text
}

func uintMember(object []byte, name string) (number uint64) {
	if value := member(object, name); value != nil {
		number, _ = mtw.Uint(value)
	}
	return number
}

func boolMember(object []byte, name string) bool { return string(member(object, name)) == "true" }

// canonicalID checks the ID of a message or run, and spells it as the server does.
func canonicalID(of, id string) (string, error) {
	parsed, err := ulid.ParseStrict(id)
	if err != nil {
		return "", badRequest("%.64q is not the ID of a %s, which is a ULID", id, of)
	}
	return parsed.String(), nil
}
