package mtw

import (
	"bytes"
	"encoding/base64"
	"errors"
	"fmt"
	"strconv"
	"unicode/utf8"
)

// Kind says how to read a payload's data.
type Kind uint8

// The payload kinds. Their numbers are stored on disk and must never change.
const (
	KindNone   Kind = 0
	KindText   Kind = 1
	KindJSON   Kind = 2
	KindBinary Kind = 3
)

var kindNames = [...]string{KindNone: "None", KindText: "Text", KindJSON: "Json", KindBinary: "Binary"}

// String returns the kind's name on the wire.
func (k Kind) String() string {
	if int(k) < len(kindNames) {
		return kindNames[k]
	}
	return "Kind(" + strconv.Itoa(int(k)) + ")"
}

// Payload is the content of a message. Data is UTF-8 text, a JSON value byte for byte, or raw bytes, according to Kind.
type Payload struct {
	Kind Kind
	Data []byte
}

const (
	nonePayload = `{"kind":"None"}`
	textStart   = `{"kind":"Text","data":`
	jsonStart   = `{"kind":"Json","data":`
	binaryStart = `{"kind":"Binary","data":"`
)

// Validate says why Data is not what Kind promises.
func (p Payload) Validate() error {
	switch p.Kind {
	case KindNone:
		if len(p.Data) > 0 {
			return errors.New("a None payload cannot have data")
		}
	case KindText:
		if !utf8.Valid(p.Data) {
			return errors.New("a Text payload must be valid UTF-8; send other bytes as Binary")
		}
	case KindJSON:
		return ValidateJSON(p.Data)
	case KindBinary:
	default:
		return fmt.Errorf("unknown payload kind %d", p.Kind)
	}
	return nil
}

// EncodedLen returns the exact number of bytes that AppendJSON appends.
func (p Payload) EncodedLen() int {
	switch p.Kind {
	case KindText:
		return len(textStart) + textLen(p.Data) + len(`}`)
	case KindJSON:
		return len(jsonStart) + len(p.Data) + len(`}`)
	case KindBinary:
		return len(binaryStart) + base64.StdEncoding.EncodedLen(len(p.Data)) + len(`"}`)
	}
	return len(nonePayload)
}

// AppendJSON appends the wire form of a valid payload.
func (p Payload) AppendJSON(dst []byte) []byte {
	switch p.Kind {
	case KindText:
		return append(appendText(append(dst, textStart...), p.Data), '}')
	case KindJSON:
		return append(append(append(dst, jsonStart...), p.Data...), '}')
	case KindBinary:
		return append(base64.StdEncoding.AppendEncode(append(dst, binaryStart...), p.Data), `"}`...)
	}
	return append(dst, nonePayload...)
}

// MarshalJSON validates the payload and returns its wire form.
func (p Payload) MarshalJSON() ([]byte, error) {
	if err := p.Validate(); err != nil {
		return nil, err
	}
	return p.AppendJSON(nil), nil
}

// UnmarshalJSON reads the wire form as [Decode] does, but keeps no reference to data.
func (p *Payload) UnmarshalJSON(data []byte) error {
	var decoded Payload
	s := scanner{data: bytes.Clone(data)}
	if s.finish(s.payload(skipSpace(data, 0), &decoded)); s.err != nil {
		return s.err
	}
	*p = decoded
	return nil
}

const payloadHint = `wrap a value as {"kind":"Json","data":VALUE}`

// payload scans a payload into p, which it leaves alone for null.
func (s *scanner) payload(i int, p *Payload) int {
	if byteAt(s.data, i) != '{' {
		end := s.value(i, MaxDepth)
		if end != failed && !isNull(s.data[i:end]) {
			return s.fail(fmt.Errorf("payload: %w; %s", wrongValue("an object", s.data[i:end]), payloadHint))
		}
		return end
	}
	var kind, data []byte
	i, more := s.enterObject(i)
	for more {
		key, start := s.key(i)
		if start == failed {
			return failed
		}
		if i = s.value(start, MaxDepth); i == failed {
			return failed
		}
		switch value := s.data[start:i:i]; {
		case string(key) == "kind" && kind == nil:
			kind = value
		case string(key) == "data" && data == nil:
			data = value
		case string(key) == "kind" || string(key) == "data":
			return s.fail(fmt.Errorf("payload: the key %s appears twice", quote(key)))
		}
		i, more = s.afterMember(i)
	}
	if i == failed {
		return failed
	}
	var err error
	if *p, err = decodePayload(kind, data); err != nil {
		return s.fail(fmt.Errorf("payload: %w", err))
	}
	return i
}

// decodePayload takes the scanned values of "kind" and "data", each nil if it was absent.
func decodePayload(rawKind, data []byte) (Payload, error) {
	kind, err := decodeKind(rawKind)
	switch {
	case err != nil:
		return Payload{}, err
	case kind == KindNone && (data == nil || isNull(data)):
		return Payload{}, nil
	case kind == KindNone:
		return Payload{}, errors.New("kind None cannot have data; " + payloadHint)
	case kind == KindJSON && data == nil:
		return Payload{}, errors.New(`kind Json needs "data" (was the value undefined?); send null or {"kind":"None"} for no value`)
	case kind == KindJSON:
		return Payload{KindJSON, data}, nil
	case data == nil:
		return Payload{}, fmt.Errorf(`kind %s needs a string in "data"`, kind)
	case data[0] != '"':
		return Payload{}, fmt.Errorf("%s data: %w", kind, wrongValue("a string", data))
	}
	if data, err = unquote(data); err != nil {
		return Payload{}, fmt.Errorf("%s data: %w", kind, err)
	}
	if kind == KindBinary {
		if data, err = base64.StdEncoding.AppendDecode(nil, data); err != nil {
			return Payload{}, fmt.Errorf("kind Binary needs padded standard base64: %w", err)
		}
	}
	return Payload{kind, data}, nil
}

func decodeKind(raw []byte) (Kind, error) {
	if raw == nil {
		return 0, errors.New(`"kind" is missing; ` + payloadHint)
	}
	name := raw
	if raw[0] == '"' {
		name, _ = unquote(raw)
	}
	switch string(name) {
	case "None":
		return KindNone, nil
	case "Text":
		return KindText, nil
	case "Json":
		return KindJSON, nil
	case "Binary":
		return KindBinary, nil
	}
	return 0, fmt.Errorf(`unknown kind %s, not None, Text, Json or Binary; if "kind" is a field of your own, %s`, quote(name), payloadHint)
}
