// Package mist is the MIST envelope, its payloads, its checksum and its version rules.
//
// A checksum covers the payload's bytes as they stand in the text, so nothing here
// respells a payload unless it also renews the checksum.
package mist

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"hash/crc32"
	"strconv"

	"github.com/annal-project/annal/protocol/mtw"
)

const (
	// MaxSize bounds an envelope that is read.
	MaxSize = 10 << 20
	// MaxPeerSize is the most that upstream's listener and line readers both take.
	MaxPeerSize = 1<<20 - 1
)

// ErrTooLarge is the error for an envelope over [MaxSize].
var ErrTooLarge = fmt.Errorf("the envelope is over the limit of %d bytes", MaxSize)

// Envelope is one message. Write it with [Envelope.Append]: [json.Marshal] would respell the payload.
type Envelope struct {
	Version     string          `json:"version"`
	ID          string          `json:"id"`
	Source      string          `json:"source"`
	Type        string          `json:"type"`
	TimestampNS int64           `json:"timestamp_ns"`
	Payload     json.RawMessage `json:"payload"`
	// Checksum is zero if there is none.
	Checksum uint32 `json:"checksum,omitempty"`
}

// Parse reads an envelope without validating it. Keys match in any case, and unknown ones are ignored.
func Parse(text []byte) (e Envelope, err error) {
	if len(text) > MaxSize {
		return e, ErrTooLarge
	}
	if err := mtw.ValidateJSON(text); err != nil { // unlike encoding/json, it refuses invalid UTF-8
		return e, err
	}
	err = unmarshal("the envelope", text, &e)
	return e, err
}

// Decode is [Parse] and [Envelope.Validate]. It leaves the checksum to [Envelope.Verify].
func Decode(text []byte) (Envelope, error) {
	e, err := Parse(text)
	if err == nil {
		err = e.Validate()
	}
	return e, err
}

// Validate checks that the required fields are there and that the version is supported.
func (e Envelope) Validate() error {
	for _, field := range [][2]string{{"version", e.Version}, {"id", e.ID}, {"source", e.Source}, {"type", e.Type}} {
		if field[1] == "" {
			return fmt.Errorf("the envelope has no %s", field[0])
		}
	}
	return CheckVersion(e.Version)
}

// Checksum is the CRC-32 (IEEE) of a payload's bytes.
func Checksum(payload []byte) uint32 { return crc32.ChecksumIEEE(payload) }

// Verify checks the checksum, if there is one.
func (e Envelope) Verify() error {
	if actual := Checksum(e.Payload); e.Checksum != 0 && e.Checksum != actual {
		return fmt.Errorf("the checksum is %d, but that of the payload's bytes is %d", e.Checksum, actual)
	}
	return nil
}

// DecodePayload fills one of the payload types.
func (e Envelope) DecodePayload(into any) error {
	if len(e.Payload) == 0 {
		return errors.New("the envelope has no payload")
	}
	return unmarshal("the payload", e.Payload, into)
}

func unmarshal(what string, text []byte, into any) error {
	err := json.Unmarshal(text, into)
	wrong, ok := errors.AsType[*json.UnmarshalTypeError](err)
	switch {
	case !ok:
		return err
	case wrong.Field == "":
		return fmt.Errorf("%s must be a JSON object", what)
	}
	return fmt.Errorf("in %s, %.64s cannot be this %.40s", what, wrong.Field, wrong.Value)
}

// New makes an envelope with a checksum. Its payload is compact and escaped as Go writes
// it, the only spelling that upstream's relay passes on unchanged.
func New(id, source, messageType string, timestampNS int64, payload any) (Envelope, error) {
	data, err := json.Marshal(payload)
	return Envelope{
		Version: Version, ID: id, Source: source, Type: messageType, TimestampNS: timestampNS, Payload: data, Checksum: Checksum(data),
	}, err
}

// Append appends the envelope as JSON, with the payload's bytes as they are.
func (e Envelope) Append(dst []byte) []byte {
	dst = mtw.AppendString(append(dst, `{"version":`...), e.Version)
	dst = mtw.AppendString(append(dst, `,"id":`...), e.ID)
	dst = mtw.AppendString(append(dst, `,"source":`...), e.Source)
	dst = mtw.AppendString(append(dst, `,"type":`...), e.Type)
	dst = strconv.AppendInt(append(dst, `,"timestamp_ns":`...), e.TimestampNS, 10)
	if len(e.Payload) > 0 {
		dst = append(append(dst, `,"payload":`...), e.Payload...)
	}
	if e.Checksum != 0 {
		dst = strconv.AppendUint(append(dst, `,"checksum":`...), uint64(e.Checksum), 10)
	}
	return append(dst, '}')
}

// OneLine returns an envelope's text without line breaks. If that respells the payload,
// a checksum that held is renewed and unknown keys are lost; one that did not hold stays wrong.
func OneLine(text []byte) ([]byte, error) {
	if !bytes.ContainsAny(text, "\r\n") {
		return text, nil
	}
	e, err := Parse(text)
	if err != nil {
		return nil, err
	}
	if e.Checksum == 0 || e.Verify() != nil || !bytes.ContainsAny(e.Payload, "\r\n") {
		// In valid JSON, a raw line break is only white space.
		return bytes.ReplaceAll(bytes.ReplaceAll(text, []byte("\r"), []byte(" ")), []byte("\n"), []byte(" ")), nil
	}
	e, err = New(e.ID, e.Source, e.Type, e.TimestampNS, e.Payload)
	return e.Append(nil), err
}
