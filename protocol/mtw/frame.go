package mtw

import (
	"encoding/binary"
	"fmt"
)

const (
	// FrameHeaderLen is the number of bytes before a frame's body.
	FrameHeaderLen = 9
	// MaxFrameBody is the size limit of a frame's body, in bytes.
	MaxFrameBody = 10 << 20

	frameMagic   = "MTW"
	frameVersion = 1
)

// FrameType says what a frame's body holds.
type FrameType byte

// The frame types, with their numbers on the wire.
const (
	FrameJSON FrameType = 1 // an envelope
	FrameRaw  FrameType = 2 // bytes without an envelope
	FramePing FrameType = 3
	FramePong FrameType = 4
)

// NextFrame splits the first frame off data. Body and rest alias data.
//
// If the frame is too large or cut short, body holds as much as there is, so that [Decode] can still find its id.
func NextFrame(data []byte) (t FrameType, body, rest []byte, err error) {
	if len(data) < FrameHeaderLen {
		return 0, nil, nil, fmt.Errorf("frame header is cut short: %d of %d bytes", len(data), FrameHeaderLen)
	}
	if string(data[:3]) != frameMagic {
		return 0, nil, nil, fmt.Errorf("frame begins with %s, not %q; send bare JSON as a text message", quote(data[:3]), frameMagic)
	}
	if data[3] != frameVersion {
		return 0, nil, nil, fmt.Errorf("frame version is %d; only %d is supported", data[3], frameVersion)
	}
	t, body = FrameType(data[4]), data[FrameHeaderLen:]
	size := binary.BigEndian.Uint32(data[5:])
	switch {
	case t < FrameJSON || t > FramePong:
		return 0, nil, nil, fmt.Errorf("unknown frame type %d", t)
	case size > MaxFrameBody:
		return t, body, nil, fmt.Errorf("%w: the frame's body is %d bytes, over the limit of %d", ErrTooLarge, size, MaxFrameBody)
	case int(size) > len(body):
		return t, body, nil, fmt.Errorf("frame body is cut short: %d of %d bytes", len(body), size)
	}
	return t, body[:size:size], body[size:], nil
}

// AppendFrame appends a whole frame. The caller keeps body within [MaxFrameBody].
func AppendFrame(dst []byte, t FrameType, body []byte) []byte {
	return append(AppendFrameHeader(dst, t, len(body)), body...)
}

// AppendFrameHeader appends the header of a frame whose body the caller writes.
func AppendFrameHeader(dst []byte, t FrameType, bodyLen int) []byte {
	dst = append(dst, frameMagic[0], frameMagic[1], frameMagic[2], frameVersion, byte(t))
	return binary.BigEndian.AppendUint32(dst, uint32(bodyLen))
}
