package replay

import (
	"slices"
	"strconv"
	"sync/atomic"

	"github.com/oklog/ulid/v2"

	"github.com/annal-project/annal/protocol/mtw"
	"github.com/annal-project/annal/store"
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

// Encode returns the content as a record's body.
func (c Content) Encode() []byte { return c.EncodeInto(nil) }

// EncodeInto is Encode, in the space of buffer if that is large enough.
func (c Content) EncodeInto(buffer []byte) []byte {
	const lengths = 1 + 2 + 4
	body := slices.Grow(buffer[:0], lengths+len(c.ClientID)+len(c.Metadata)+len(c.Payload.Data))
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
	// EditID is the edit whose content the message shows, if any.
	EditID ulid.ULID
	// Deleted says that the content is withheld. It is on disk still, unless Form is [wal.Erased].
	Deleted bool
	// envelope is set on a message that many readers will send.
	envelope *atomic.Pointer[[]byte]
}

func newMessage(r *wal.Record) (m Message) {
	m.fill(r)
	return m
}

// fill makes a zero Message the record's.
func (m *Message) fill(r *wal.Record) {
	m.Record = *r
	m.Content, m.Deleted = ParseContent(r.Body), r.Form == wal.Erased
}

// AppendEnvelope appends the message as subscribers get it.
func (m *Message) AppendEnvelope(dst []byte) []byte {
	if m.envelope == nil {
		return m.encode(dst, m.ownAddress())
	}
	encoded := m.envelope.Load()
	if encoded == nil {
		fresh := m.encode(make([]byte, 0, m.Size()+256), m.ownAddress())
		encoded = &fresh
		m.envelope.Store(encoded)
	}
	return append(dst, *encoded...)
}

func (m *Message) encode(dst []byte, to Address) []byte {
	dst = AppendID(append(dst, `{"id":`...), m.ID)
	dst = append(append(append(dst, `,"type":"`...), m.Type()...), '"')
	if to.Channel != "" {
		dst = mtw.AppendString(append(dst, `,"channel":`...), to.Channel)
	}
	if to.RefID != "" {
		dst = mtw.AppendString(append(dst, `,"ref_id":`...), to.RefID)
	}
	dst = m.Delivered().AppendJSON(append(dst, `,"payload":`...))
	dst = append(dst, `,"metadata":`...)
	if len(m.Metadata) > 0 {
		dst = append(append(dst, m.Metadata[:len(m.Metadata)-1]...), ',')
	} else {
		dst = append(dst, '{')
	}
	dst = strconv.AppendUint(append(dst, `"seq":`...), m.Seq, 10)
	dst = mtw.AppendString(append(dst, `,"sender":`...), m.Principal)
	dst = mtw.AppendString(append(dst, `,"client_id":`...), m.ClientID)
	if dst = m.appendChanges(dst); store.IsRunKind(m.Kind) {
		dst = append(m.appendRunMetadata(dst), to.Metadata...)
	}
	dst = strconv.AppendUint(append(dst, `},"timestamp":`...), m.ID.Time(), 10)
	return append(dst, '}')
}

// IsChange reports whether this is an edit or deletion of another message.
func (m *Message) IsChange() bool { return m.Kind == store.KindEdit || m.Kind == store.KindDelete }

func (m *Message) appendChanges(dst []byte) []byte {
	if m.IsChange() {
		args := store.ParseMessageArgs(m.Args)
		dst = mtw.AppendString(append(dst, `,"change":`...), store.KindNames[m.Kind])
		dst = AppendID(append(dst, `,"target_id":`...), args.TargetID)
		dst = strconv.AppendUint(append(dst, `,"target_seq":`...), args.TargetSeq, 10)
	}
	if !m.EditID.IsZero() {
		dst = AppendID(append(dst, `,"edit_id":`...), m.EditID)
		dst = strconv.AppendUint(append(dst, `,"edited_at":`...), m.EditID.Time(), 10)
	}
	if m.Deleted {
		dst = append(dst, `,"deleted":true`...)
	}
	if m.Form == wal.Erased {
		dst = append(dst, `,"erased":true`...)
	}
	return dst
}

// ServerMetadata reports whether a metadata key is one that only the server sets.
func ServerMetadata(key []byte) bool {
	switch string(key) {
	case "seq", "sender", "client_id", "change", "target_id", "target_seq", "edit_id", "edited_at", "deleted", "erased":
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
