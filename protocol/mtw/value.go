package mtw

import (
	"fmt"
	"iter"
	"math"
)

// Members yields the unescaped key and the raw value of each member of a JSON object, in order and with any repeats.
// The object must have been validated: on other input the results mean nothing, though they stay within it.
func Members(object []byte) iter.Seq2[[]byte, []byte] {
	return func(yield func(key, value []byte) bool) {
		i := skipSpace(object, 0)
		if byteAt(object, i) != '{' {
			return
		}
		for {
			var key, value []byte
			if key, value, i = nextMember(object, i+1); key == nil || !yield(key, value) || byteAt(object, i) != ',' {
				return
			}
		}
	}
}

// nextMember reads the member at or after i, and returns the offset of what follows it. The key is nil if there is none.
func nextMember(data []byte, i int) (key, value []byte, next int) {
	if i = skipSpace(data, i); byteAt(data, i) != '"' {
		return nil, nil, i
	}
	end := skipPlain(data, i+1)
	if byteAt(data, end) == '"' {
		key = data[i+1 : end : end]
		end++
	} else {
		end = skipString(data, i)
	}
	colon := skipSpace(data, end)
	if byteAt(data, colon) != ':' {
		return nil, nil, colon
	}
	if key == nil {
		key, _ = unquote(data[i:end])
	}
	i = skipSpace(data, colon+1)
	end = skipValue(data, i)
	return key, data[i:end:end], skipSpace(data, end)
}

// skipValue finds the end of a value by its quotes and brackets alone, so it also gets past most broken ones.
func skipValue(data []byte, i int) int {
	for depth := 0; i < len(data); {
		switch data[i] {
		case '"':
			if i = skipString(data, i); depth == 0 {
				return i
			}
			continue
		case '{', '[':
			depth++
		case '}', ']':
			if depth == 0 {
				return i
			}
			depth--
		case ',', ' ', '\t', '\r', '\n':
			if depth == 0 {
				return i
			}
		}
		i++
	}
	return i
}

func skipString(data []byte, i int) int {
	for i = skipPlain(data, i+1); i < len(data); i = skipPlain(data, i+1) {
		switch data[i] {
		case '"':
			return i + 1
		case '\\':
			i++
		}
	}
	return len(data)
}

// String decodes a JSON string. It refuses any other value, invalid UTF-8 and lone surrogates.
func String(raw []byte) (string, error) {
	if byteAt(raw, 0) != '"' {
		return "", wrongValue("a string", raw)
	}
	if end := skipPlain(raw, 1); end == len(raw)-1 && raw[end] == '"' {
		return string(raw[1:end]), nil
	}
	s := scanner{data: raw}
	end := s.text(0)
	if s.finish(end); s.err != nil {
		return "", s.err
	}
	text, err := unquote(raw[:end])
	if err != nil {
		return "", err
	}
	return string(text), nil
}

// Uint decodes a JSON number that is written as digits alone and fits in 64 bits.
func Uint(raw []byte) (uint64, error) {
	n, ok := parseUint(raw)
	if !ok {
		return 0, wrongValue("a whole number from 0 to 18446744073709551615", raw)
	}
	return n, nil
}

func parseUint(raw []byte) (n uint64, ok bool) {
	if len(raw) == 0 || len(raw) > 1 && raw[0] == '0' {
		return 0, false
	}
	for i, c := range raw {
		digit := uint64(c - '0')
		if digit > 9 || i >= 19 && n > (math.MaxUint64-digit)/10 { // 19 digits always fit
			return 0, false
		}
		n = n*10 + digit
	}
	return n, true
}

// Bool decodes true or false.
func Bool(raw []byte) (bool, error) {
	switch string(raw) {
	case "true":
		return true, nil
	case "false":
		return false, nil
	}
	return false, wrongValue("true or false", raw)
}

func isNull(raw []byte) bool { return string(raw) == "null" }

func isNumber(raw []byte) bool { return byteAt(raw, 0) == '-' || isDigit(byteAt(raw, 0)) }

func wrongValue(want string, raw []byte) error {
	found := quote(raw)
	switch c := byteAt(raw, 0); {
	case c == '{':
		found = "an object"
	case c == '[':
		found = "an array"
	case c == '"' && len(raw) >= 2:
		found = "the string " + quote(raw[1:len(raw)-1])
	case len(raw) > 0 && len(raw) <= maxQuoted:
		found = found[1 : len(found)-1]
	}
	return fmt.Errorf("expected %s, found %s", want, found)
}
