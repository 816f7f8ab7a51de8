package mtw

import (
	"errors"
	"fmt"
	"math"
	"strconv"
)

// Decode checks and reads one envelope in a single pass, replacing all of e. Fields may come in any order, unknown ones
// are skipped, null counts as absent, and only "type" is required.
//
// e.Payload.Data and e.Metadata may alias data; the strings do not. Reusing e saves an allocation when the channel repeats.
//
// After an error e holds only the ID and Channel, where they could be found, so that an answer can name them.
// That also works on the first part of an envelope.
func Decode(data []byte, e *Envelope) error {
	if decodeUsual(data, e) {
		return nil
	}
	return decodeAny(data, e)
}

func decodeAny(data []byte, e *Envelope) error {
	s := scanner{data: data}
	s.finish(s.envelope(skipSpace(data, 0), e))
	if s.err == nil && e.Type == "" {
		s.err = errors.New(`the envelope has no "type"`)
	}
	if s.err != nil {
		*e = salvage(data)
	}
	return s.err
}

// A field is one bit for each known key of an envelope.
type field uint8

const (
	fieldID field = 1 << iota
	fieldType
	fieldChannel
	fieldRefID
	fieldPayload
	fieldMetadata
	fieldTimestamp
	fieldSubscription
)

func fieldOf(key []byte) field {
	switch string(key) {
	case "id":
		return fieldID
	case "type":
		return fieldType
	case "channel":
		return fieldChannel
	case "ref_id":
		return fieldRefID
	case "payload":
		return fieldPayload
	case "metadata":
		return fieldMetadata
	case "timestamp":
		return fieldTimestamp
	case "subscription":
		return fieldSubscription
	}
	return 0
}

func (s *scanner) envelope(i int, e *Envelope) int {
	if byteAt(s.data, i) != '{' {
		return s.expected(i, "an envelope object")
	}
	lastChannel, lastSubscription := e.Channel, e.Subscription
	*e = Envelope{}
	var seen field
	i, more := s.enterObject(i)
	for more {
		key, start := s.key(i)
		if start == failed {
			return failed
		}
		f := fieldOf(key)
		if seen&f != 0 {
			return s.fail(fmt.Errorf("the key %s appears twice", quote(key)))
		}
		seen |= f
		if f == fieldPayload {
			i = s.payload(start, &e.Payload)
		} else {
			i = s.value(start, MaxDepth)
		}
		if i == failed {
			return failed
		}
		var err error
		if value := s.data[start:i:i]; !isNull(value) {
			switch f {
			case fieldID:
				e.ID, err = decodeID(value)
			case fieldType:
				e.Type, err = decodeType(value)
			case fieldChannel:
				e.Channel, err = decodeName(value, lastChannel)
			case fieldRefID:
				e.RefID, err = decodeID(value)
			case fieldMetadata:
				if e.Metadata = value; value[0] != '{' {
					err = wrongValue("an object", value)
				}
			case fieldTimestamp:
				e.Timestamp, err = decodeTimestamp(value)
			case fieldSubscription:
				e.Subscription, err = decodeName(value, lastSubscription)
			}
		}
		if err != nil {
			return s.fail(fmt.Errorf("%s: %w", key, err))
		}
		i, more = s.afterMember(i)
	}
	return i
}

// enterObject steps over '{' and reports whether a member follows. If none does, it steps over '}' too.
func (s *scanner) enterObject(i int) (next int, more bool) {
	if i = skipSpace(s.data, i+1); byteAt(s.data, i) == '}' {
		return i + 1, false
	}
	return i, true
}

// key scans a key and its colon, and returns the offset of the value.
func (s *scanner) key(i int) (key []byte, next int) {
	data := s.data
	if byteAt(data, i) != '"' {
		return nil, s.expected(i, "a quoted key")
	}
	end := skipPlain(data, i+1)
	if byteAt(data, end) == '"' {
		key = data[i+1 : end]
		end++
	} else {
		if end = s.text(i); end == failed {
			return nil, failed
		}
		key, _ = unquote(data[i:end]) // a key with a lone surrogate is merely unknown
	}
	if i = skipSpace(data, end); byteAt(data, i) != ':' {
		return nil, s.expected(i, "':'")
	}
	return key, skipSpace(data, i+1)
}

// afterMember steps over the ',' or '}' that follows a value, and reports whether another member follows.
func (s *scanner) afterMember(i int) (next int, more bool) {
	switch i = skipSpace(s.data, i); byteAt(s.data, i) {
	case ',':
		return skipSpace(s.data, i+1), true
	case '}':
		return i + 1, false
	}
	return s.expected(i, "',' or '}'"), false
}

// decodeName decodes a scanned string, returning likely rather than a new copy of the same text.
func decodeName(raw []byte, likely string) (string, error) {
	if raw[0] != '"' {
		return "", wrongValue("a string", raw)
	}
	text, err := unquote(raw)
	if err != nil {
		return "", err
	}
	if string(text) == likely {
		return likely, nil
	}
	return string(text), nil
}

func decodeID(raw []byte) (string, error) {
	if isNumber(raw) {
		return string(raw), nil
	}
	return decodeName(raw, "")
}

func decodeType(raw []byte) (Type, error) {
	if raw[0] != '"' {
		return "", wrongValue("a string", raw)
	}
	name, _ := unquote(raw)
	if t := knownType(name); t != "" {
		return t, nil
	}
	return "", fmt.Errorf("unknown message type %s", quote(name))
}

func knownType(name []byte) Type {
	for _, t := range &knownTypes {
		if string(name) == string(t) {
			return t
		}
	}
	return ""
}

func decodeTimestamp(raw []byte) (int64, error) {
	if n, ok := parseUint(raw); ok && n <= math.MaxInt64 {
		return int64(n), nil
	}
	if isNumber(raw) {
		text := string(raw)
		if n, err := strconv.ParseInt(text, 10, 64); err == nil {
			return n, nil
		}
		if f, err := strconv.ParseFloat(text, 64); err == nil && math.Abs(f) < math.MaxInt64 {
			return int64(f), nil
		}
	}
	return 0, wrongValue("Unix milliseconds", raw)
}

// salvage looks for the id and channel of an envelope that could not be decoded.
func salvage(data []byte) (e Envelope) {
	for key, value := range Members(data) {
		f := fieldOf(key)
		if f != fieldID && f != fieldChannel || ValidateJSON(value) != nil {
			continue
		}
		if f == fieldChannel && e.Channel == "" {
			e.Channel, _ = decodeName(value, "")
		}
		// A number that touches the end of the input may have lost digits, and would then name another message.
		cut := isNumber(value) && &value[len(value)-1] == &data[len(data)-1]
		if f == fieldID && e.ID == "" && !cut {
			e.ID, _ = decodeID(value)
		}
	}
	return e
}
