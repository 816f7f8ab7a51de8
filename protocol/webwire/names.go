package webwire

import "strings"

// maxMethodLen is the size limit of a fully qualified method name, in bytes.
const maxMethodLen = 255

// SplitMethod splits a fully qualified method name at its last dot. It reports whether
// the name has two or more parts, each an ASCII letter and then letters, digits or '_'.
func SplitMethod(name string) (service, method string, ok bool) {
	dot := strings.LastIndexByte(name, '.')
	if dot < 0 || len(name) > maxMethodLen {
		return "", "", false
	}
	for part := range strings.SplitSeq(name, ".") {
		if !isIdentifier(part) {
			return "", "", false
		}
	}
	return name[:dot], name[dot+1:], true
}

func isIdentifier(part string) bool {
	for i, c := range part {
		letter := 'a' <= c && c <= 'z' || 'A' <= c && c <= 'Z'
		if !letter && (i == 0 || c != '_' && (c < '0' || c > '9')) {
			return false
		}
	}
	return part != ""
}

// Code says why a request failed outside the application.
type Code string

// The error codes.
const (
	ServiceNotFound Code = "ServiceNotFound"
	MethodNotFound  Code = "MethodNotFound"
	ValidationError Code = "ValidationError"
	InternalError   Code = "InternalError"
)

// ParseError reads the data of an error response. The Rust library's DeserializerError is a
// [ValidationError]. Anything else is an [InternalError], with all of the data as its text.
func ParseError(data []byte) (code Code, text string) {
	word, text, _ := strings.Cut(string(data), " ")
	switch code = Code(word); code {
	case ServiceNotFound, MethodNotFound, ValidationError, InternalError:
		return code, text
	case "DeserializerError":
		return ValidationError, text
	}
	return InternalError, string(data)
}

// ErrorData makes the data of an error response. The two codes for what was not found
// go without their text, since the Rust library recognises them only when they stand alone.
func ErrorData(code Code, text string) []byte {
	if text == "" || code == ServiceNotFound || code == MethodNotFound {
		return []byte(code)
	}
	return []byte(string(code) + " " + text)
}
