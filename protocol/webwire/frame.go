// Package webwire encodes and decodes the frames of the webwire protocol. Each WebSocket
// message holds one frame, whose fields are separated by single spaces:
//
//	0 last_id                      heartbeat
//	1 id method[ data]             notification
//	2 id method[ data]             request
//	3 id request_id[ data]         response
//	4 id request_id[ code[ text]]  error response
//	-1                             disconnect
//
// Data is every remaining byte, and means nothing to the protocol.
package webwire

import (
	"bytes"
	"errors"
	"fmt"
	"strconv"
)

// Type says what a frame is.
type Type int8

// The frame types, with their numbers on the wire.
const (
	Disconnect    Type = -1
	Heartbeat     Type = 0
	Notification  Type = 1
	Request       Type = 2
	Response      Type = 3
	ErrorResponse Type = 4
)

// maxID is the highest id, which a JavaScript number still holds exactly.
const maxID = 1<<53 - 1

const maxIDDigits = 16

// Frame is one message.
type Frame struct {
	Type Type
	// ID is the frame's own, or in a heartbeat the last one received.
	ID uint64
	// RequestID is the request that a response or an error response answers.
	RequestID uint64
	// Method is as it was sent; [SplitMethod] checks it.
	Method string
	// Data is, in an error response, what [ParseError] reads.
	Data []byte
}

var space = []byte{' '}

// Parse decodes a frame, whose Data aliases the input. Its errors quote none of the input.
func Parse(message []byte) (f Frame, err error) {
	if string(message) == "-1" {
		return Frame{Type: Disconnect}, nil
	}
	kind, rest, _ := bytes.Cut(message, space)
	if len(kind) != 1 || kind[0] < '0' || kind[0] > '4' {
		return Frame{}, errors.New("a frame is -1, or begins with a type from 0 to 4")
	}
	f.Type = Type(kind[0] - '0')
	id, rest, more := bytes.Cut(rest, space)
	if f.ID, err = parseID("id", id); err != nil {
		return Frame{}, err
	}
	if f.Type == Heartbeat {
		if more {
			return Frame{}, errors.New("a heartbeat ends after its id")
		}
		return f, nil
	}
	target, data, _ := bytes.Cut(rest, space)
	switch {
	case f.Type == Response || f.Type == ErrorResponse:
		if f.RequestID, err = parseID("request id", target); err != nil {
			return Frame{}, err
		}
	case len(target) == 0:
		return Frame{}, errors.New("a method must follow the id")
	default:
		f.Method = string(target)
	}
	if len(data) > 0 {
		f.Data = data
	}
	return f, nil
}

func parseID(what string, digits []byte) (uint64, error) {
	if len(digits) <= maxIDDigits {
		if id, err := strconv.ParseUint(string(digits), 10, 64); err == nil && id <= maxID {
			return id, nil
		}
	}
	return 0, fmt.Errorf("the %s must be 1 to %d digits, and at most 2^53-1", what, maxIDDigits)
}

// Append appends the frame's wire form. Empty data gets no space before it.
func (f Frame) Append(dst []byte) []byte {
	if dst = strconv.AppendInt(dst, int64(f.Type), 10); f.Type == Disconnect {
		return dst
	}
	dst = strconv.AppendUint(append(dst, ' '), f.ID, 10)
	switch f.Type {
	case Notification, Request:
		dst = append(append(dst, ' '), f.Method...)
	case Response, ErrorResponse:
		dst = strconv.AppendUint(append(dst, ' '), f.RequestID, 10)
	default:
		return dst
	}
	if len(f.Data) > 0 {
		dst = append(append(dst, ' '), f.Data...)
	}
	return dst
}
