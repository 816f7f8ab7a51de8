package mtw

import (
	"encoding/binary"
	"fmt"
	"math/bits"
	"unicode/utf8"
)

// MaxDepth is how deeply arrays and objects may nest in a payload's data or in metadata.
const MaxDepth = 128

// ValidateJSON says why raw is not exactly one JSON value, in valid UTF-8, nested at most [MaxDepth] deep.
func ValidateJSON(raw []byte) error {
	s := scanner{data: raw}
	s.finish(s.value(skipSpace(raw, 0), MaxDepth))
	return s.err
}

// A scanner checks JSON (RFC 8259) without decoding it. Each method takes the offset where its piece begins and returns
// the offset after it, or failed once err is set.
type scanner struct {
	data []byte
	err  error
}

const failed = -1

func (s *scanner) fail(err error) int {
	s.err = err
	return failed
}

func (s *scanner) expected(i int, what string) int {
	if i >= len(s.data) {
		return s.fail(fmt.Errorf("invalid JSON: it ends after %d bytes; expected %s", len(s.data), what))
	}
	return s.fail(fmt.Errorf("invalid JSON at byte %d: expected %s, found %s", i, what, quote(s.data[i:min(i+16, len(s.data))])))
}

// finish checks that only white space follows a value that ended at i.
func (s *scanner) finish(i int) {
	if i == failed {
		return
	}
	if i = skipSpace(s.data, i); i < len(s.data) {
		s.expected(i, "nothing after the value")
	}
}

// value scans any value, in which arrays and objects may nest depth deep.
func (s *scanner) value(i, depth int) int {
	switch c := byteAt(s.data, i); c {
	case '"':
		return s.text(i)
	case '{', '[':
		if depth == 0 {
			return s.fail(fmt.Errorf("JSON is nested more than %d deep at byte %d", MaxDepth, i))
		}
		if c == '{' {
			return s.object(i, depth-1)
		}
		return s.array(i, depth-1)
	case 't':
		return s.literal(i, "true")
	case 'f':
		return s.literal(i, "false")
	case 'n':
		return s.literal(i, "null")
	case '-', '0', '1', '2', '3', '4', '5', '6', '7', '8', '9':
		return s.number(i)
	}
	return s.expected(i, "a value")
}

func (s *scanner) object(i, depth int) int {
	data := s.data
	if i = skipSpace(data, i+1); byteAt(data, i) == '}' {
		return i + 1
	}
	for {
		if byteAt(data, i) != '"' {
			return s.expected(i, "a quoted key")
		}
		if i = s.text(i); i == failed {
			return failed
		}
		if i = skipSpace(data, i); byteAt(data, i) != ':' {
			return s.expected(i, "':'")
		}
		if i = skipSpace(data, i+1); byteAt(data, i) == '"' {
			i = s.text(i)
		} else {
			i = s.value(i, depth)
		}
		if i == failed {
			return failed
		}
		switch i = skipSpace(data, i); byteAt(data, i) {
		case ',':
			i = skipSpace(data, i+1)
		case '}':
			return i + 1
		default:
			return s.expected(i, "',' or '}'")
		}
	}
}

func (s *scanner) array(i, depth int) int {
	data := s.data
	if i = skipSpace(data, i+1); byteAt(data, i) == ']' {
		return i + 1
	}
	for {
		if i = s.value(i, depth); i == failed {
			return failed
		}
		switch i = skipSpace(data, i); byteAt(data, i) {
		case ',':
			i = skipSpace(data, i+1)
		case ']':
			return i + 1
		default:
			return s.expected(i, "',' or ']'")
		}
	}
}

// text scans a string, from its opening quote.
func (s *scanner) text(i int) int {
	data := s.data
	for i++; i+8 <= len(data); i += 8 { // most strings are plain, and end here without another call
		if marks := markSpecial(data[i : i+8]); marks != 0 {
			if i += bits.TrailingZeros64(marks) / 8; data[i] == '"' {
				return i + 1
			}
			break
		}
	}
	return s.restOfText(i)
}

func (s *scanner) restOfText(i int) int {
	for data := s.data; ; {
		i = skipPlain(data, i)
		switch c := byteAt(data, i); {
		case c == '"':
			return i + 1
		case c == '\\':
			_, size := readEscape(data[i:])
			if size == 0 {
				return s.expected(i, `an escape such as \n or \u00e9`)
			}
			i += size
		case c >= utf8.RuneSelf:
			for byteAt(data, i) >= utf8.RuneSelf {
				_, size := utf8.DecodeRune(data[i:])
				if size == 1 {
					return s.fail(fmt.Errorf("invalid UTF-8 at byte %d", i))
				}
				i += size
			}
		case i < len(data):
			return s.fail(fmt.Errorf("invalid JSON at byte %d: control character %q in a string must be escaped", i, c))
		default:
			return s.expected(i, "a closing quote")
		}
	}
}

func (s *scanner) number(i int) int {
	data := s.data
	if data[i] == '-' {
		i++
	}
	if byteAt(data, i) == '0' {
		i++
	} else {
		i = s.digits(i)
	}
	if byteAt(data, i) == '.' {
		i = s.digits(i + 1)
	}
	if c := byteAt(data, i); c == 'e' || c == 'E' {
		if c = byteAt(data, i+1); c == '+' || c == '-' {
			i++
		}
		i = s.digits(i + 1)
	}
	return i
}

func (s *scanner) digits(start int) int {
	data, i := s.data, start
	for isDigit(byteAt(data, i)) {
		i++
	}
	if i == start {
		return s.expected(i, "a digit")
	}
	return i
}

func (s *scanner) literal(i int, word string) int {
	end := i + len(word)
	if end > len(s.data) || string(s.data[i:end]) != word {
		return s.expected(i, "a value")
	}
	return end
}

// byteAt returns 0, which JSON allows nowhere, for an offset outside data.
func byteAt(data []byte, i int) byte {
	if uint(i) < uint(len(data)) {
		return data[i]
	}
	return 0
}

func isDigit(c byte) bool { return c-'0' <= 9 }

func skipSpace(data []byte, i int) int {
	const spaces uint64 = 1<<' ' | 1<<'\t' | 1<<'\n' | 1<<'\r'
	for uint(i) < uint(len(data)) && data[i] <= ' ' && spaces>>data[i]&1 != 0 {
		i++
	}
	return i
}

// skipPlain passes over the ASCII bytes that stand for themselves in a JSON string, eight at a time.
func skipPlain(data []byte, i int) int {
	for ; i+8 <= len(data); i += 8 {
		if marks := markSpecial(data[i : i+8]); marks != 0 {
			return i + bits.TrailingZeros64(marks)/8
		}
	}
	for ; i < len(data); i++ {
		if c := data[i]; c < ' ' || c >= utf8.RuneSelf || c == '"' || c == '\\' {
			break
		}
	}
	return i
}

// markSpecial sets the high bit of the first of eight bytes that is not plain. Borrows may mark later bytes too.
func markSpecial(eight []byte) uint64 {
	const ones, highBits = 0x0101010101010101, 0x8080808080808080
	w := binary.LittleEndian.Uint64(eight)
	return (w | (w - ones*' ') | ((w ^ ones*'"') - ones) | ((w ^ ones*'\\') - ones)) & highBits
}
