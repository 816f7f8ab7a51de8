// Package pack writes runs of the fields that [wal.Fields] reads.
package pack

import (
	"encoding/binary"

	"github.com/annal-project/annal/wal"
)

// Flags returns up to eight bits as a byte, lowest first.
func Flags(bits ...bool) (set byte) {
	for i, bit := range bits {
		if bit {
			set |= 1 << i
		}
	}
	return set
}

// AppendUints appends each value as a varint.
func AppendUints(dst []byte, values ...uint64) []byte {
	for _, value := range values {
		dst = binary.AppendUvarint(dst, value)
	}
	return dst
}

// AppendStrings appends each value with its length before it.
func AppendStrings(dst []byte, values ...string) []byte {
	for _, value := range values {
		dst = wal.AppendField(dst, value)
	}
	return dst
}
