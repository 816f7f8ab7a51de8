package rcp

import (
	"strconv"

	"github.com/annal-project/annal/protocol/mtw"
)

// Code names a kind of failure.
type Code string

// The codes. Clients fail on any other.
const (
	UnsupportedProtocol Code = "UNSUPPORTED_PROTOCOL"
	BadRequest          Code = "BAD_REQUEST"
	Unauthorized        Code = "UNAUTHORIZED"
	AuthFailed          Code = "AUTH_FAILED"
	NotFound            Code = "NOT_FOUND"
	MachineNotFound     Code = "MACHINE_NOT_FOUND"
	VersionExists       Code = "MACHINE_VERSION_EXISTS"
	VersionLimit        Code = "MACHINE_VERSION_LIMIT_EXCEEDED"
	InstanceNotFound    Code = "INSTANCE_NOT_FOUND"
	InstanceExists      Code = "INSTANCE_EXISTS"
	InvalidTransition   Code = "INVALID_TRANSITION"
	GuardFailed         Code = "GUARD_FAILED"
	Conflict            Code = "CONFLICT"
	WALIOError          Code = "WAL_IO_ERROR"
	InternalError       Code = "INTERNAL_ERROR"
	RateLimited         Code = "RATE_LIMITED"
)

// Retryable reports whether the same request may succeed later.
func (c Code) Retryable() bool { return c == WALIOError || c == InternalError || c == RateLimited }

// Error is a failed operation.
type Error struct {
	Code    Code
	Message string
	// Reason, if set, is sent in the details. It is finer than Code.
	Reason string
}

func (e *Error) Error() string { return string(e.Code) + ": " + e.Message }

// JSON returns the error as it is sent.
func (e *Error) JSON() []byte {
	o := Object{}.Text("code", string(e.Code)).Text("message", e.Message).Bool("retryable", e.Code.Retryable())
	if e.Reason != "" {
		o = o.Raw("details", Object{}.Text("reason", e.Reason).End())
	}
	return o.End()
}

// Object builds a JSON object, in its own space if it has any. Keys need no escaping.
type Object []byte

func (o Object) key(key string) Object {
	separator := byte(',')
	if len(o) == 0 {
		separator = '{'
	}
	return append(append(append(o, separator, '"'), key...), '"', ':')
}

// Raw adds JSON that is valid and on one line. A nil value adds nothing.
func (o Object) Raw(key string, value []byte) Object {
	if value == nil {
		return o
	}
	return append(o.key(key), value...)
}

// Text adds a string.
func (o Object) Text(key, value string) Object { return mtw.AppendString(o.key(key), value) }

// OptionalText adds a string unless it is empty.
func (o Object) OptionalText(key, value string) Object {
	if value == "" {
		return o
	}
	return o.Text(key, value)
}

// Uint adds a number.
func (o Object) Uint(key string, value uint64) Object {
	return strconv.AppendUint(o.key(key), value, 10)
}

// Bool adds true or false.
func (o Object) Bool(key string, value bool) Object { return strconv.AppendBool(o.key(key), value) }

// End returns the finished object.
func (o Object) End() []byte {
	if len(o) == 0 {
		return append(o, '{', '}')
	}
	return append(o, '}')
}

// Response returns, in the space of buffer, the answer to a request: failure, or if that is nil result.
func Response(buffer []byte, id string, result []byte, failure *Error) []byte {
	o := Object(buffer[:0]).Text("type", "response").Text("id", id)
	if failure != nil {
		return o.Text("status", "error").Raw("error", failure.JSON()).End()
	}
	return o.Text("status", "ok").Raw("result", result).End()
}
