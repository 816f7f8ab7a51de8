package rcp

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"math"

	"github.com/annal-project/annal/protocol/mtw"
)

const (
	maxIDLen = 256
	// maxFields bounds the members of one object of parameters.
	maxFields = 256
)

// Request is an operation to answer.
type Request struct {
	ID, Op string
	Params Params
}

// DecodeRequest fails with [ErrMalformed] if the message has no id to answer to. After
// any other error the ID is set. The request shares memory with the message.
func DecodeRequest(message []byte) (r Request, err error) {
	if err := mtw.ValidateJSON(message); err != nil {
		return r, malformed("%v", err)
	}
	envelope := ParseParams(message)
	if r.ID, err = mtw.String(envelope.Raw("id")); err != nil || len(r.ID) > maxIDLen {
		return Request{}, malformed("a request needs a string id of at most %d bytes", maxIDLen)
	}
	if envelope.Text("type") != "request" {
		return r, errors.New(`type must be "request"`)
	}
	r.Op, r.Params, err = envelope.Operation()
	return r, err
}

// Params reads the members of an object. Null reads as absent. After a fault it returns
// zero values, and Err reports the first.
type Params struct {
	fields []field
	err    error
}

type field struct{ key, value []byte }

// ParseParams takes valid JSON, or nil for no parameters.
func ParseParams(object []byte) (p Params) {
	if object = bytes.TrimSpace(object); len(object) > 0 && object[0] != '{' {
		return Params{err: errors.New("expected a JSON object")}
	}
	p.fields = make([]field, 0, 4)
	for key, value := range mtw.Members(object) {
		if len(p.fields) == maxFields {
			p.err = fmt.Errorf("an object of parameters has at most %d members", maxFields)
			break
		}
		p.fields = append(p.fields, field{key, value})
	}
	return p
}

// Err returns the first fault in what has been read.
func (p *Params) Err() error { return p.err }

func (p *Params) fail(name, want string) {
	p.err = cmp.Or(p.err, fmt.Errorf("%s must be %s", name, want))
}

// Operation reads the op and params of a request or of an item in a batch.
func (p *Params) Operation() (op string, params Params, err error) {
	op, params = p.Need("op").Text("op"), ParseParams(p.Raw("params"))
	if params.err != nil {
		params.err = fmt.Errorf("params: %w", params.err)
	}
	return op, params, cmp.Or(p.err, params.err)
}

// Raw returns a member as JSON, or nil.
func (p *Params) Raw(name string) []byte {
	for i := len(p.fields) - 1; i >= 0; i-- {
		if f := p.fields[i]; string(f.key) == name {
			if string(f.value) == "null" {
				break
			}
			return f.value
		}
	}
	return nil
}

// Need makes it a fault that any of the members is absent.
func (p *Params) Need(names ...string) *Params {
	for _, name := range names {
		if p.Raw(name) == nil {
			p.fail(name, "given")
		}
	}
	return p
}

func optional[T any](p *Params, name, want string, decode func([]byte) (T, error)) (value T, found bool) {
	raw := p.Raw(name)
	if raw == nil {
		return value, false
	}
	decoded, err := decode(raw)
	if err != nil {
		p.fail(name, want)
		return value, false
	}
	return decoded, true
}

// Text returns a string, or "".
func (p *Params) Text(name string) string {
	text, _ := optional(p, name, "a string", mtw.String)
	return text
}

// OptionalText returns a string, or nil.
func (p *Params) OptionalText(name string) *string {
	if text, found := optional(p, name, "a string", mtw.String); found {
		return new(text)
	}
	return nil
}

// Offset returns an unsigned integer, or nil.
func (p *Params) Offset(name string) *uint64 {
	if number, found := optional(p, name, "an unsigned integer", mtw.Uint); found {
		return new(number)
	}
	return nil
}

// Count returns an unsigned integer, lowered to fit 31 bits.
func (p *Params) Count(name string, absent int) int {
	if number := p.Offset(name); number != nil {
		return int(min(*number, math.MaxInt32))
	}
	return absent
}

// Version returns an unsigned 32-bit integer that must be present.
func (p *Params) Version(name string) uint32 {
	number := p.Offset(name)
	if number == nil || *number > math.MaxUint32 {
		p.fail(name, "an unsigned 32-bit integer")
		return 0
	}
	return uint32(*number)
}

// Bool returns true or false.
func (p *Params) Bool(name string, absent bool) bool {
	if value, found := optional(p, name, "true or false", mtw.Bool); found {
		return value
	}
	return absent
}

// List returns the items of a list that has at most limit, as JSON.
func (p *Params) List(name string, limit int) []json.RawMessage {
	items, _ := optional(p, name, fmt.Sprintf("a list of at most %d", limit), func(raw []byte) ([]json.RawMessage, error) {
		return decodeList(raw, limit)
	})
	return items
}

// Texts returns a list of at most limit strings.
func (p *Params) Texts(name string, limit int) (texts []string) {
	for _, item := range p.List(name, limit) {
		text, err := mtw.String(item)
		if err != nil {
			p.fail(name, "a list of strings")
			return nil
		}
		texts = append(texts, text)
	}
	return texts
}

// decodeList stops at the limit, since a message can hold millions of items.
func decodeList(raw []byte, limit int) (items []json.RawMessage, err error) {
	decoder := json.NewDecoder(bytes.NewReader(raw))
	if open, err := decoder.Token(); err != nil || open != json.Delim('[') {
		return nil, errors.New("not a list")
	}
	for err == nil && decoder.More() {
		if len(items) == limit {
			return nil, errors.New("too long")
		}
		items = append(items, nil)
		err = decoder.Decode(&items[len(items)-1])
	}
	return items, err
}
