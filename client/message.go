package client

import (
	"cmp"
	"fmt"
	"time"

	"github.com/annal-project/annal/protocol/mtw"
)

// Message is a stored message or, if Event is set, a change to one or a notice about a subscription.
// Its memory is the caller's to keep; Payload.Data and Metadata may be parts of Raw.
type Message struct {
	// Event is "" for a message. It is "edit" or "delete" for a change, which is stored too and has its own ID and Seq.
	// A notice is not stored and has no ID: "gap", "reset", "join", "leave" or "presence_reset". Details are in Metadata.
	// A newer server may send other events.
	Event    string
	ID       string // a ULID, valid as After
	Channel  string
	Seq      uint64 // the message's number in its channel, from 1
	Sender   string // the principal who published it
	ClientID string // the envelope id that the publisher gave it
	Time     time.Time
	Payload  Payload
	Metadata []byte // a JSON object: the publisher's members and the server's
	Raw      []byte // the envelope as received
}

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

// stringMember returns a string from a valid JSON object, or "".
func stringMember(object []byte, name string) string {
	for key, value := range mtw.Members(object) {
		if string(key) == name {
			text, _ := mtw.String(value)
			return text
		}
	}
	return ""
}
