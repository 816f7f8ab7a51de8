package replay

import (
	"strconv"
	"sync/atomic"

	"github.com/oklog/ulid/v2"

	"github.com/annal-project/annal/protocol/mtw"
	"github.com/annal-project/annal/wal"
)

// Content is what a record's body holds.
type Content struct {
	// ClientID is the id that the publisher gave its message.
	ClientID string
	// Metadata is a JSON object with at least one member, or empty.
	Metadata []byte
	Payload  mtw.Payload
}

// Body encodes the content.
func (c Content) Body() []byte {
	const lengths = 1 + 2 + 4
	body := make([]byte, 0, lengths+len(c.ClientID)+len(c.Metadata)+len(c.Payload.Data))
	body = wal.AppendField(append(body, byte(c.Payload.Kind)), c.ClientID)
	return append(wal.AppendField(body, c.Metadata), c.Payload.Data...)
}

// ParseContent decodes a body without copying. An absent body is empty content.
func ParseContent(body []byte) (c Content) {
	f := wal.ReadFields(body)
	c.Payload.Kind = mtw.Kind(f.Byte())
	c.ClientID, c.Metadata, c.Payload.Data = f.String(), f.Bytes(), f.Rest()
	return c
}

// Message is a record with its body decoded. Readers share it: do not change it.
type Message struct {
	wal.Record
	Content
	// envelope is set on a message that many readers will send.
	envelope *atomic.Pointer[[]byte]
}

func newMessage(r *wal.Record) Message {
	return Message{Record: *r, Content: ParseContent(r.Body)}
}

// AppendEnvelope appends the message as subscribers get it.
func (m *Message) AppendEnvelope(dst []byte) []byte {
	if m.envelope == nil {
		return m.encode(dst)
	}
	encoded := m.envelope.Load()
	if encoded == nil {
		fresh := m.encode(make([]byte, 0, m.Size()+192))
		encoded = &fresh
		m.envelope.Store(encoded)
	}
	return append(dst, *encoded...)
}

func (m *Message) encode(dst []byte) []byte {
	dst = AppendID(append(dst, `{"id":`...), m.ID)
	dst = mtw.AppendString(append(dst, `,"type":"publish","channel":`...), m.Channel)
	dst = m.Payload.AppendJSON(append(dst, `,"payload":`...))
	dst = append(dst, `,"metadata":`...)
	if len(m.Metadata) > 0 {
		dst = append(append(dst, m.Metadata[:len(m.Metadata)-1]...), ',')
	} else {
		dst = append(dst, '{')
	}
	dst = strconv.AppendUint(append(dst, `"seq":`...), m.Seq, 10)
	dst = mtw.AppendString(append(dst, `,"sender":`...), m.Principal)
	dst = mtw.AppendString(append(dst, `,"client_id":`...), m.ClientID)
	dst = strconv.AppendUint(append(dst, `},"timestamp":`...), m.ID.Time(), 10)
	return append(dst, '}')
}

// ServerMetadata reports whether a metadata key is one that only the server sets.
func ServerMetadata(key []byte) bool {
	switch string(key) {
	case "seq", "sender", "client_id":
		return true
	}
	return false
}

// AppendID appends a ULID as a JSON string.
func AppendID(dst []byte, id ulid.ULID) []byte {
	var text [ulid.EncodedSize]byte
	_ = id.MarshalTextTo(text[:]) // fails only on a buffer of another size
	return append(append(append(dst, '"'), text[:]...), '"')
}
