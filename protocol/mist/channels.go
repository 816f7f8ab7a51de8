package mist

import (
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"time"

	"github.com/annal-project/annal/protocol/mtw"
)

const (
	// Source names Annal in the envelopes that it makes.
	Source = "annal"
	// TypeWrapped is the type of an envelope whose payload is a message of Annal's own, as its subscribers get it.
	TypeWrapped = "annal.message"
)

// Channel names the channel that holds the envelopes of a type.
func Channel(messageType string) string { return "mist." + messageType }

// DeriveID gives the id of the envelope that plays a role for a record. It is the same
// each time, so a receiver can drop repeats.
func DeriveID(role, record string) string {
	digest := sha256.Sum256([]byte(role + "\x00" + record))
	return hex.EncodeToString(digest[:16])
}

// Stored is a message in one of Annal's channels.
type Stored struct {
	ID, Channel string
	Time        time.Time
	Payload     mtw.Payload
	// Delivery is the whole message as subscribers get it.
	Delivery []byte
	// IsChange says that it is the edit or deletion of another.
	IsChange bool
}

// Envelope returns the payload itself if that is an envelope in the channel of its type,
// and otherwise wraps the message. So the right to publish in one channel cannot be used
// to send a peer messages of another type.
func (s Stored) Envelope() ([]byte, error) {
	if s.Payload.Kind == mtw.KindJSON && !s.IsChange {
		if e, err := Decode(s.Payload.Data); err == nil && Channel(e.Type) == s.Channel {
			return s.Payload.Data, nil
		}
	}
	e, err := New(DeriveID(TypeWrapped, s.ID), Source, TypeWrapped, s.Time.UnixNano(), json.RawMessage(s.Delivery))
	return e.Append(nil), err
}
