package mtw

import (
	"bytes"
	"errors"
	"strconv"
	"unicode/utf16"
	"unicode/utf8"
	"unsafe"
)

var errLoneSurrogate = errors.New("the string has half of a UTF-16 surrogate pair, which is not a character")

// AppendString appends s as a JSON string. It escapes only what JSON requires, and writes U+FFFD for invalid UTF-8.
func AppendString(dst []byte, s string) []byte {
	return appendText(dst, unsafe.Slice(unsafe.StringData(s), len(s))) // appendText only reads it
}

func appendText(dst, text []byte) []byte {
	dst = append(dst, '"')
	for {
		n, escape := nextEscape(text)
		dst = append(dst, text[:n]...)
		if escape == "" {
			return append(dst, '"')
		}
		dst, text = append(dst, escape...), text[n+1:]
	}
}

// textLen is the number of bytes that appendText appends.
func textLen(text []byte) int {
	size := len(`""`)
	for {
		n, escape := nextEscape(text)
		size += n + len(escape)
		if escape == "" {
			return size
		}
		text = text[n+1:]
	}
}

// nextEscape finds the first byte that a JSON string cannot hold, and what to write for it; else len(text) and "".
func nextEscape(text []byte) (int, string) {
	for i := skipPlain(text, 0); i < len(text); i = skipPlain(text, i) {
		if c := text[i]; c < utf8.RuneSelf {
			return i, escapes[c]
		}
		for byteAt(text, i) >= utf8.RuneSelf {
			_, size := utf8.DecodeRune(text[i:])
			if size == 1 {
				return i, string(utf8.RuneError)
			}
			i += size
		}
	}
	return len(text), ""
}

var escapes = func() [utf8.RuneSelf]string {
	table := [utf8.RuneSelf]string{'"': `\"`, '\\': `\\`, '\b': `\b`, '\f': `\f`, '\n': `\n`, '\r': `\r`, '\t': `\t`}
	for c := range ' ' {
		if table[c] == "" {
			table[c] = `\u00` + strconv.FormatInt(int64(c>>4), 16) + strconv.FormatInt(int64(c&15), 16)
		}
	}
	return table
}()

// unquote decodes a JSON string that has been scanned. The result aliases quoted unless there are escapes.
// A lone surrogate becomes U+FFFD and is also reported.
func unquote(quoted []byte) (text []byte, err error) {
	rest := quoted[1 : len(quoted)-1 : len(quoted)-1]
	i := bytes.IndexByte(rest, '\\')
	if i < 0 {
		return rest, nil
	}
	text = make([]byte, 0, len(rest))
	for ; i >= 0; i = bytes.IndexByte(rest, '\\') {
		r, size := readEscape(rest[i:])
		text, rest = append(text, rest[:i]...), rest[i+max(size, 1):]
		if utf16.IsSurrogate(r) {
			low, size := readEscape(rest)
			if r = utf16.DecodeRune(r, low); r == utf8.RuneError {
				err = errLoneSurrogate
			} else {
				rest = rest[size:]
			}
		}
		text = utf8.AppendRune(text, r)
	}
	return append(text, rest...), err
}

// readEscape decodes the escape that begins data. Its size is 0 if there is no valid one.
func readEscape(data []byte) (r rune, size int) {
	if len(data) < 2 || data[0] != '\\' {
		return utf8.RuneError, 0
	}
	switch c := data[1]; c {
	case '"', '\\', '/':
		return rune(c), 2
	case 'b':
		return '\b', 2
	case 'f':
		return '\f', 2
	case 'n':
		return '\n', 2
	case 'r':
		return '\r', 2
	case 't':
		return '\t', 2
	case 'u':
		for i := 2; i < 6; i++ {
			switch c := byteAt(data, i); {
			case isDigit(c):
				r = r<<4 | rune(c-'0')
			case 'a' <= c|0x20 && c|0x20 <= 'f':
				r = r<<4 | rune(c|0x20-'a'+10)
			default:
				return utf8.RuneError, 0
			}
		}
		return r, 6
	}
	return utf8.RuneError, 0
}
