package wsio

import (
	"crypto/rand"
	"encoding/binary"

	"github.com/coder/websocket"
)

// A frame's header (RFC 6455, section 5.2).
const (
	finalBit, maskBit          = 0x80, 0x80
	length16Bits, length64Bits = 126, 127
	closeFrame                 = finalBit | 8
	maskSize                   = 4
	maxHeader                  = 2 + 8 + maskSize
)

type header struct {
	size   int // of the header, its mask included
	length uint64
	masked bool
	// message is the frame's type if it is a whole, plain message, and otherwise 0.
	message websocket.MessageType
}

// parseHeader reports whether data begins with a whole header.
func parseHeader(data []byte) (h header, whole bool) {
	if len(data) < 2 {
		return h, false
	}
	h = header{size: 2, length: uint64(data[1] &^ maskBit), masked: data[1]&maskBit != 0}
	if typ := websocket.MessageType(data[0] ^ finalBit); typ == websocket.MessageText || typ == websocket.MessageBinary {
		h.message = typ
	}
	switch {
	case h.length < length16Bits:
	case h.length == length16Bits && len(data) >= 4:
		h.size, h.length = 4, uint64(binary.BigEndian.Uint16(data[2:]))
	case h.length == length64Bits && len(data) >= 10:
		h.size, h.length = 10, binary.BigEndian.Uint64(data[2:])
	default:
		return h, false
	}
	if h.masked {
		h.size += maskSize
	}
	return h, len(data) >= h.size
}

// newFrame returns a message as one frame.
func newFrame(typ websocket.MessageType, data []byte, masked bool) *buffer {
	b := newBuffer(maxHeader + len(data))
	b.data = append(b.data, finalBit|byte(typ))
	switch n := len(data); {
	case n < length16Bits:
		b.data = append(b.data, byte(n))
	case n < 1<<16:
		b.data = binary.BigEndian.AppendUint16(append(b.data, length16Bits), uint16(n))
	default:
		b.data = binary.BigEndian.AppendUint64(append(b.data, length64Bits), uint64(n))
	}
	if !masked {
		b.data = append(b.data, data...)
		return b
	}
	b.data[1] |= maskBit
	header := b.data[:len(b.data)+maskSize]
	key := header[len(b.data):]
	_, _ = rand.Read(key) // never fails
	b.data = appendMasked(header, data, key)
	return b
}

// appendMasked masks or unmasks data into dst, which has room for it.
func appendMasked(dst, data, key []byte) []byte {
	le, start := binary.LittleEndian, len(dst)
	dst = dst[:start+len(data)]
	wide, to := uint64(le.Uint32(key))*(1<<32+1), dst[start:]
	for ; len(data) >= 32 && len(to) >= 32; data, to = data[32:], to[32:] {
		le.PutUint64(to, le.Uint64(data)^wide)
		le.PutUint64(to[8:], le.Uint64(data[8:])^wide)
		le.PutUint64(to[16:], le.Uint64(data[16:])^wide)
		le.PutUint64(to[24:], le.Uint64(data[24:])^wide)
	}
	for i := range data {
		to[i] = data[i] ^ byte(wide>>(i%maskSize*8))
	}
	return dst
}
