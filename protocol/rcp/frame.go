// Package rcp encodes and decodes RCP, the protocol of the rstmdb state-machine database.
//
// Every message is one JSON object, sent as a line or in a frame. A frame's integers are big-endian:
//
//	| "RCPX": 4 | version: 2 | flags: 2 | extension length: 2 | payload length: 4 | CRC-32C: 4 | extension | payload |
package rcp

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"slices"
)

const (
	// Version is the one version of the protocol.
	Version = 1
	// MaxPayload bounds a message, in either direction.
	MaxPayload = 16 << 20

	magic      = "RCPX"
	headerSize = 18
	flagCRC    = 0x1
	knownFlags = 0xf
	// readStep is the most that is allocated on the strength of a length alone.
	readStep = 64 << 10
)

// ErrMalformed marks input after which a connection is closed without a reply.
var ErrMalformed = errors.New("malformed RCP message")

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// Mode is a way of delimiting messages.
type Mode string

// The modes, by their names in HELLO.
const (
	Binary Mode = "binary_json"
	Lines  Mode = "jsonl"
)

func malformed(format string, args ...any) error {
	return fmt.Errorf("%w: %s", ErrMalformed, fmt.Sprintf(format, args...))
}

// Append appends a message, which must be on one line.
func (m Mode) Append(dst, payload []byte) []byte {
	if m == Lines {
		return append(append(dst, payload...), '\n')
	}
	dst = binary.BigEndian.AppendUint32(append(append(dst, magic...), 0, Version, 0, flagCRC, 0, 0), uint32(len(payload)))
	return append(binary.BigEndian.AppendUint32(dst, crc32.Checksum(payload, castagnoli)), payload...)
}

// Read returns the next message, of at most limit bytes, in memory of its own.
func (m Mode) Read(r *bufio.Reader, limit int) ([]byte, error) {
	if m == Lines {
		return readLine(r, limit)
	}
	start, err := r.Peek(len(magic))
	if err == nil && string(start) != magic {
		return nil, malformed("a frame begins with %s", magic)
	}
	var header [headerSize]byte
	if err == nil {
		_, err = io.ReadFull(r, header[:])
	}
	if err != nil {
		return nil, err
	}
	be := binary.BigEndian
	version, flags, size := be.Uint16(header[4:]), be.Uint16(header[6:]), int64(be.Uint32(header[10:]))
	switch {
	case version != Version || flags&^knownFlags != 0:
		return nil, malformed("version %d with flags %#x is not known", version, flags)
	case size > int64(limit):
		return nil, malformed("the payload is %d bytes and the limit is %d", size, limit)
	}
	_, err = r.Discard(int(be.Uint16(header[8:])))
	var payload []byte
	for err == nil && len(payload) < int(size) {
		have := len(payload)
		step := min(int(size)-have, max(have, readStep))
		payload = slices.Grow(payload, step)[:have+step]
		_, err = io.ReadFull(r, payload[have:])
	}
	if err == nil && flags&flagCRC != 0 && crc32.Checksum(payload, castagnoli) != be.Uint32(header[14:]) {
		return nil, malformed("the checksum does not match")
	}
	return payload, err
}

// readLine passes over blank lines.
func readLine(r *bufio.Reader, limit int) (line []byte, err error) {
	for {
		part, err := r.ReadSlice('\n')
		line = append(line, bytes.TrimSuffix(part, []byte("\n"))...)
		switch {
		case len(line) > limit:
			return nil, malformed("the line is over the limit of %d bytes", limit)
		case errors.Is(err, bufio.ErrBufferFull):
		case err != nil:
			return nil, err
		case len(bytes.TrimSpace(line)) > 0:
			return line, nil
		default:
			line = line[:0]
		}
	}
}
