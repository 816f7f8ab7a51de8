package wal

import (
	"encoding/binary"
	"unsafe"

	"github.com/oklog/ulid/v2"
)

// AppendField appends a value with its length before it.
func AppendField[T string | []byte](dst []byte, value T) []byte {
	return append(binary.AppendUvarint(dst, uint64(len(value))), value...)
}

// Fields reads the encoding of record headers, arguments and bodies: unsigned
// varints, ULIDs and values with their length before them. Past a fault every
// read gives zero, so OK is checked once, at the end. Nothing is copied.
type Fields struct {
	rest   []byte
	failed bool
}

// ReadFields reads from data, which must not change while the results are in use.
func ReadFields(data []byte) Fields { return Fields{rest: data} }

// OK reports whether every read so far was whole.
func (f *Fields) OK() bool { return !f.failed }

// More reports whether any bytes are left.
func (f *Fields) More() bool { return len(f.rest) > 0 }

func (f *Fields) take(n uint64) []byte {
	if n > uint64(len(f.rest)) {
		f.rest, f.failed = nil, true
		return nil
	}
	value := f.rest[:n:n]
	f.rest = f.rest[n:]
	return value
}

// Byte reads one byte.
func (f *Fields) Byte() byte {
	if value := f.take(1); value != nil {
		return value[0]
	}
	return 0
}

// Uint reads an unsigned varint.
func (f *Fields) Uint() uint64 {
	if len(f.rest) > 0 && f.rest[0] < 0x80 {
		value := f.rest[0]
		f.rest = f.rest[1:]
		return uint64(value)
	}
	value, n := binary.Uvarint(f.rest)
	if n <= 0 {
		f.rest, f.failed = nil, true
		return 0
	}
	f.rest = f.rest[n:]
	return value
}

// ID reads the 16 bytes of a ULID.
func (f *Fields) ID() (id ulid.ULID) {
	copy(id[:], f.take(uint64(len(id))))
	return id
}

// Bytes reads a value written by [AppendField].
func (f *Fields) Bytes() []byte { return f.take(f.Uint()) }

// String reads a value written by [AppendField].
func (f *Fields) String() string {
	value := f.Bytes()
	return unsafe.String(unsafe.SliceData(value), len(value))
}

// Rest reads all that is left.
func (f *Fields) Rest() []byte { return f.take(uint64(len(f.rest))) }
