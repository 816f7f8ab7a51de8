// Package mdp holds the wire types of the Model Drive Protocol, version 2: its seven
// messages, a client's catalog of paths, and the matching of a call against it.
package mdp

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"unicode/utf8"
)

// Version is the version of the protocol.
const Version = "2.0.0"

// Type names a message.
type Type string

// The messages. Only a server sends CallClient; both sides send Ping and Pong.
const (
	RegisterClient      Type = "registerClient"
	UpdateClientCatalog Type = "updateClientCatalog"
	UnregisterClient    Type = "unregisterClient"
	CallClient          Type = "callClient"
	CallClientResult    Type = "callClientResult"
	Ping                Type = "ping"
	Pong                Type = "pong"
)

// Message is any message. An absent field is left out, since clients drop a call that has a null.
type Message struct {
	Type      Type    `json:"type"`
	Client    *Client `json:"client,omitempty"`
	RequestID string  `json:"requestId,omitempty"`
	ClientID  string  `json:"clientId,omitempty"`
	Paths     Catalog `json:"paths,omitzero"`
	// Call has the Auth of a registration too.
	Call
	Params map[string]string `json:"params,omitempty"`

	OK    *bool           `json:"ok,omitempty"`
	Data  json.RawMessage `json:"data,omitempty"`
	Error *Error          `json:"error,omitempty"`
	// Timestamp is in Unix milliseconds.
	Timestamp json.Number `json:"timestamp,omitempty"`
}

// Error is a client's account of a failed call.
type Error struct {
	Code    string          `json:"code"`
	Message string          `json:"message"`
	Details json.RawMessage `json:"details,omitempty"`
}

// HandlerError is the code of a failure that has no other.
const HandlerError = "handler_error"

// Result is the outcome of a call that a client answered.
type Result struct {
	OK    bool            `json:"ok"`
	Data  json.RawMessage `json:"data,omitempty"`
	Error *Error          `json:"error,omitempty"`
}

const maxTimestampLen = 32

// Decode reads and checks a message. It ignores unknown fields, and keeps no part of data.
func Decode(data []byte) (*Message, error) {
	m := new(Message)
	if !utf8.Valid(data) {
		return nil, errors.New("the message is not valid UTF-8")
	}
	if err := json.Unmarshal(data, m); err != nil {
		return nil, explain(err)
	}
	if err := m.check(); err != nil {
		return nil, err
	}
	return m, nil
}

func (m *Message) check() error {
	need := func(present bool, fields string) error {
		if !present {
			return fmt.Errorf("%s needs %s", m.Type, fields)
		}
		return nil
	}
	switch m.Type {
	case RegisterClient:
		return need(m.Client != nil, "client")
	case UpdateClientCatalog:
		return need(m.ClientID != "" && m.Paths != nil, "clientId and paths")
	case UnregisterClient:
		return need(m.ClientID != "", "clientId")
	case CallClient:
		if err := need(m.RequestID != "" && m.ClientID != "", "requestId and clientId"); err != nil {
			return err
		}
		return m.Check()
	case CallClientResult:
		return need(m.RequestID != "" && m.OK != nil, "requestId and ok")
	case Ping, Pong:
		return need(m.Timestamp != "" && len(m.Timestamp) <= maxTimestampLen, "a timestamp in milliseconds")
	}
	return fmt.Errorf("no message has the type %.32q", m.Type)
}

// explain keeps Go's type names, and values that may be credentials, out of a decoding error.
func explain(err error) error {
	if wrong, ok := errors.AsType[*json.UnmarshalTypeError](err); ok {
		kind, _, _ := strings.Cut(wrong.Value, " ")
		if wrong.Field == "" {
			return fmt.Errorf("wanted a JSON object, not a JSON %s", kind)
		}
		return fmt.Errorf("%s cannot be a JSON %s", strings.TrimPrefix(wrong.Field, "Call."), kind)
	}
	if syntax, ok := errors.AsType[*json.SyntaxError](err); ok {
		return fmt.Errorf("not valid JSON, at byte %d", syntax.Offset)
	}
	return err
}

// DecodeStrictly reads one JSON object into value, and refuses a field that value lacks.
func DecodeStrictly(data []byte, value any) error {
	decoder := json.NewDecoder(bytes.NewReader(data))
	decoder.DisallowUnknownFields()
	if err := decoder.Decode(value); err != nil {
		return explain(err)
	}
	return nil
}

// Encode writes a value of this package. It panics on raw JSON that is not valid, which nothing decoded has.
func Encode(value any) []byte {
	var out bytes.Buffer
	encoder := json.NewEncoder(&out)
	encoder.SetEscapeHTML(false)
	if err := encoder.Encode(value); err != nil {
		panic(err)
	}
	return bytes.TrimSuffix(out.Bytes(), []byte("\n"))
}

// object returns nil for an absent or null value, and refuses anything else but an object.
func object(name string, raw json.RawMessage) (json.RawMessage, error) {
	switch {
	case len(raw) == 0 || string(raw) == "null":
		return nil, nil
	case raw[0] != '{':
		return nil, fmt.Errorf("%s must be a JSON object", name)
	}
	return raw, nil
}
