package mtw

import (
	"errors"
	"strconv"
	"unicode/utf8"
)

// ErrTooLarge is wrapped by errors about a frame or message that is over its size limit.
var ErrTooLarge = errors.New("message too large")

// Error is the data of an envelope of type error.
type Error struct {
	Code    int    `json:"code"`    // as in HTTP
	Reason  string `json:"reason"`  // a fixed word for programs, such as "bad_cursor"
	Message string `json:"message"` // the cause, for people
}

func (e *Error) Error() string {
	status := strconv.Itoa(e.Code)
	if e.Reason != "" {
		status += " " + e.Reason
	}
	if e.Message == "" {
		return status
	}
	return e.Message + " (" + status + ")"
}

// maxQuoted bounds the input that an error repeats, since errors are logged and sent back.
const maxQuoted = 64

// quote renders the start of untrusted input as printable text.
func quote[T string | []byte](input T) string {
	if len(input) <= maxQuoted {
		return strconv.Quote(string(input))
	}
	end := maxQuoted
	for end > maxQuoted-utf8.UTFMax && !utf8.RuneStart(input[end]) {
		end--
	}
	return strconv.Quote(string(input[:end])) + "..."
}
