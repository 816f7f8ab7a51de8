package store

import (
	"encoding/binary"

	"github.com/oklog/ulid/v2"

	"github.com/annal-project/annal/wal"
)

// The kinds of record. The numbers are stored, and frozen.
const (
	KindPublish     wal.Kind = 1 // MessageArgs
	KindConnect     wal.Kind = 2
	KindDisconnect  wal.Kind = 3
	KindSubscribe   wal.Kind = 4
	KindUnsubscribe wal.Kind = 5
	KindRead        wal.Kind = 6
	KindRefusal     wal.Kind = 7
	KindDuplicate   wal.Kind = 8
	KindCursor      wal.Kind = 9  // CursorArgs
	KindTrim        wal.Kind = 10 // TrimArgs
)

// KindNames names every kind that this build understands.
var KindNames = map[wal.Kind]string{
	KindPublish: "publish", KindConnect: "connect", KindDisconnect: "disconnect",
	KindSubscribe: "subscribe", KindUnsubscribe: "unsubscribe", KindRead: "read",
	KindRefusal: "refusal", KindDuplicate: "duplicate", KindCursor: "cursor", KindTrim: "trim",
}

// DescribeArgs returns a record's arguments for showing as JSON, or nil.
func DescribeArgs(r *wal.Record) any {
	switch r.Kind {
	case KindCursor:
		return ParseCursorArgs(r.Args)
	case KindTrim:
		return ParseTrimArgs(r.Args)
	}
	return nil
}

// MessageArgs are the arguments of a record that is part of a channel.
type MessageArgs struct {
	// Size is the payload's length, kept here because it must outlive the body.
	Size uint64
}

// Append encodes the arguments.
func (a MessageArgs) Append(dst []byte) []byte { return binary.AppendUvarint(dst, a.Size) }

// ParseMessageArgs decodes the arguments.
func ParseMessageArgs(args []byte) MessageArgs {
	f := wal.ReadFields(args)
	return MessageArgs{Size: f.Uint()}
}

// CursorArgs set or forget the durable cursor of the record's principal on the
// record's channel or pattern.
type CursorArgs struct {
	Name   string    `json:"name"`
	After  ulid.ULID `json:"after"`
	Forget bool      `json:"forget,omitempty"`
	Echo   bool      `json:"-"` // an option that a restored subscription keeps
	Keyed  bool      `json:"-"` // it belongs to a client key, and lapses when unused
}

// Append encodes the arguments.
func (a CursorArgs) Append(dst []byte) []byte {
	dst = append(wal.AppendField(dst, a.Name), a.After[:]...)
	return append(dst, flags(a.Forget, a.Echo, a.Keyed))
}

// ParseCursorArgs decodes the arguments.
func ParseCursorArgs(args []byte) CursorArgs {
	f := wal.ReadFields(args)
	a := CursorArgs{Name: f.String(), After: f.ID()}
	set := f.Byte()
	a.Forget, a.Echo, a.Keyed = set&1 != 0, set&2 != 0, set&4 != 0
	return a
}

// TrimArgs expire a channel's records up to and including one. They state the
// outcome in full, because the records they count may be gone at a rebuild.
type TrimArgs struct {
	Seq   uint64    `json:"through_seq"`
	ID    ulid.ULID `json:"through_id"`
	Bytes uint64    `json:"bytes_left"` // of payload left in the channel
}

// Append encodes the arguments.
func (a TrimArgs) Append(dst []byte) []byte {
	return binary.AppendUvarint(append(binary.AppendUvarint(dst, a.Seq), a.ID[:]...), a.Bytes)
}

// ParseTrimArgs decodes the arguments.
func ParseTrimArgs(args []byte) TrimArgs {
	f := wal.ReadFields(args)
	return TrimArgs{Seq: f.Uint(), ID: f.ID(), Bytes: f.Uint()}
}

func flags(bits ...bool) (set byte) {
	for i, bit := range bits {
		if bit {
			set |= 1 << i
		}
	}
	return set
}
