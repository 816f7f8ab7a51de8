package store

import (
	"encoding/binary"

	"github.com/oklog/ulid/v2"

	"github.com/annal-project/annal/internal/pack"
	"github.com/annal-project/annal/wal"
)

// Fields that are missing from the end of a record's arguments read as zero, so a
// kind can gain fields without a new format.

// MessageArgs are the arguments of a record that is part of a channel.
type MessageArgs struct {
	// Size is the payload's length, kept here because it must outlive the body.
	Size uint64 `json:"-"`
	// MarksRead moves the sender's read marker to this record.
	MarksRead bool `json:"-"`
	// Following is the number of records after this one in its atomic batch.
	Following uint64 `json:"-"`
	// Continues says that the record before this one is in its atomic batch.
	Continues bool `json:"-"`
	// The message that an edit or deletion changes.
	TargetSeq uint64    `json:"target_seq"`
	TargetID  ulid.ULID `json:"target_id"`
}

// Append encodes the arguments.
func (a MessageArgs) Append(dst []byte) []byte {
	if dst = binary.AppendUvarint(dst, a.Size); !a.MarksRead && !a.Continues && a.Following == 0 && a.TargetID.IsZero() {
		return dst
	}
	if dst = binary.AppendUvarint(append(dst, pack.Flags(a.MarksRead, a.Continues)), a.Following); a.TargetID.IsZero() {
		return dst
	}
	return append(binary.AppendUvarint(dst, a.TargetSeq), a.TargetID[:]...)
}

// ParseMessageArgs decodes the arguments.
func ParseMessageArgs(args []byte) (a MessageArgs) {
	f := wal.ReadFields(args)
	if a.Size = f.Uint(); f.More() {
		set := f.Byte()
		a.MarksRead, a.Continues = set&1 != 0, set&2 != 0
		a.Following, a.TargetSeq, a.TargetID = f.Uint(), f.Uint(), f.ID()
	}
	return a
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
	return append(dst, pack.Flags(a.Forget, a.Echo, a.Keyed))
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
	// Drop forgets the channel altogether. It is for a run's, whose name is never used again.
	Drop bool `json:"drop,omitempty"`
}

// Append encodes the arguments.
func (a TrimArgs) Append(dst []byte) []byte {
	return append(binary.AppendUvarint(append(binary.AppendUvarint(dst, a.Seq), a.ID[:]...), a.Bytes), pack.Flags(a.Drop))
}

// ParseTrimArgs decodes the arguments.
func ParseTrimArgs(args []byte) TrimArgs {
	f := wal.ReadFields(args)
	return TrimArgs{Seq: f.Uint(), ID: f.ID(), Bytes: f.Uint(), Drop: f.Byte()&1 != 0}
}

// MarkerArgs set or forget how far the record's principal has read the record's channel.
type MarkerArgs struct {
	Seq    uint64    `json:"seq"`
	ID     ulid.ULID `json:"id"`
	Forget bool      `json:"forget,omitempty"`
}

// Append encodes the arguments.
func (a MarkerArgs) Append(dst []byte) []byte {
	return append(append(binary.AppendUvarint(dst, a.Seq), a.ID[:]...), pack.Flags(a.Forget))
}

// ParseMarkerArgs decodes the arguments.
func ParseMarkerArgs(args []byte) MarkerArgs {
	f := wal.ReadFields(args)
	return MarkerArgs{Seq: f.Uint(), ID: f.ID(), Forget: f.Byte()&1 != 0}
}

// PrincipalArgs name the principal that an admin acted on.
type PrincipalArgs struct {
	Principal string `json:"principal"`
}

// Append encodes the arguments.
func (a PrincipalArgs) Append(dst []byte) []byte { return wal.AppendField(dst, a.Principal) }

// ParsePrincipalArgs decodes the arguments.
func ParsePrincipalArgs(args []byte) PrincipalArgs {
	f := wal.ReadFields(args)
	return PrincipalArgs{Principal: f.String()}
}

// EraseArgs order an erasure of earlier records: all of a Principal's, or one
// Message of the record's channel with its edits, or with neither the whole channel.
type EraseArgs struct {
	Principal string    `json:"principal,omitempty"`
	Message   ulid.ULID `json:"message,omitzero"`
}

// Append encodes the arguments.
func (a EraseArgs) Append(dst []byte) []byte {
	return append(wal.AppendField(dst, a.Principal), a.Message[:]...)
}

// ParseEraseArgs decodes the arguments.
func ParseEraseArgs(args []byte) EraseArgs {
	f := wal.ReadFields(args)
	return EraseArgs{Principal: f.String(), Message: f.ID()}
}

// ErasedArgs report on an erasure. The last report has Done set.
type ErasedArgs struct {
	Erasure ulid.ULID `json:"erasure"`
	Done    bool      `json:"done"`
	// Records is how many the whole erasure covered, once it is done.
	Records uint64 `json:"records,omitempty"`
	// Messages now count as deleted.
	Messages []Location `json:"-"`
}

// Location is a record's channel and position.
type Location struct {
	Channel  string
	Position uint64
}

// Append encodes the arguments.
func (a ErasedArgs) Append(dst []byte) []byte {
	dst = binary.AppendUvarint(append(append(dst, a.Erasure[:]...), pack.Flags(a.Done)), a.Records)
	dst = binary.AppendUvarint(dst, uint64(len(a.Messages)))
	for _, m := range a.Messages {
		dst = binary.AppendUvarint(wal.AppendField(dst, m.Channel), m.Position)
	}
	return dst
}

// ParseErasedArgs decodes the arguments.
func ParseErasedArgs(args []byte) ErasedArgs {
	f := wal.ReadFields(args)
	a := ErasedArgs{Erasure: f.ID(), Done: f.Byte()&1 != 0, Records: f.Uint()}
	for n := f.Uint(); n > 0 && f.More(); n-- {
		a.Messages = append(a.Messages, Location{Channel: f.String(), Position: f.Uint()})
	}
	return a
}

// CompactArgs announce how many records in a range of positions will no longer be
// whole, and how many of those will be expired. The chain verifies whatever was cut
// from a record, so it is this count that exposes a cut that nobody ordered.
type CompactArgs struct {
	First   uint64 `json:"first"`
	Last    uint64 `json:"last"`
	Reduced uint64 `json:"reduced"`
	Expired uint64 `json:"expired"`
}

// Append encodes the arguments.
func (a CompactArgs) Append(dst []byte) []byte {
	return pack.AppendUints(dst, a.First, a.Last, a.Reduced, a.Expired)
}

// ParseCompactArgs decodes the arguments.
func ParseCompactArgs(args []byte) CompactArgs {
	f := wal.ReadFields(args)
	return CompactArgs{First: f.Uint(), Last: f.Uint(), Reduced: f.Uint(), Expired: f.Uint()}
}

// BatchArgs say where in a cluster's stream the records before this one came from.
type BatchArgs struct {
	// Cluster is the node that began the cluster.
	Cluster string `json:"cluster"`
	// Seq is the entry's last message, and Resume the first that later entries may have a part in.
	Seq    uint64 `json:"stream_seq"`
	Resume uint64 `json:"-"`
}

// Append encodes the arguments.
func (a BatchArgs) Append(dst []byte) []byte {
	return pack.AppendUints(wal.AppendField(dst, a.Cluster), a.Seq, a.Seq-a.Resume)
}

// ParseBatchArgs decodes the arguments.
func ParseBatchArgs(args []byte) BatchArgs {
	f := wal.ReadFields(args)
	a := BatchArgs{Cluster: f.String(), Seq: f.Uint()}
	a.Resume = a.Seq - f.Uint()
	return a
}

// AppendCarried adds a table entry to the arguments of a carry record, which
// stands in for older records so that their segment can go.
func AppendCarried(dst []byte, table Table, key []byte, e Entry) []byte {
	e.Position = 0
	return wal.AppendField(wal.AppendField(append(dst, byte(table)), key), e.append(nil))
}
