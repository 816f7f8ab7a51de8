package door

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"

	"github.com/annal-project/annal/broker"
	"github.com/annal-project/annal/protocol/mtw"
)

// ParseBatch reads the JSON array of a batch's messages.
func ParseBatch(array []byte) ([]broker.Publish, error) {
	decoder := json.NewDecoder(bytes.NewReader(array))
	if token, err := decoder.Token(); err != nil || token != json.Delim('[') {
		return nil, errors.New("messages must be an array")
	}
	var messages []broker.Publish
	// One too many is enough for the broker to refuse.
	for decoder.More() && len(messages) <= broker.MaxBatchMessages {
		var object json.RawMessage
		var p broker.Publish
		err := decoder.Decode(&object)
		if err == nil {
			p, err = parseBatched(object)
		}
		if err != nil {
			return nil, fmt.Errorf("messages[%d]: %w", len(messages), err)
		}
		messages = append(messages, p)
	}
	return messages, nil
}

func parseBatched(object []byte) (p broker.Publish, err error) {
	if object[0] != '{' {
		return p, errors.New("must be an object")
	}
	for key, value := range mtw.Members(object) {
		switch name := string(key); {
		case string(value) == "null":
		case name == "channel":
			p.Channel, err = mtw.String(value)
		case name == "id":
			p.ClientID, err = mtw.String(value)
		case name == "payload":
			err = p.Payload.UnmarshalJSON(value)
		case name == "metadata":
			p.Metadata = value
		case name == "expected_seq":
			p.ExpectedSeq = new(uint64)
			*p.ExpectedSeq, err = mtw.Uint(value)
		default:
			err = errors.New("unknown field; there are channel, payload, metadata, id and expected_seq")
		}
		if err != nil {
			return p, fmt.Errorf("%.64s: %w", string(key), err)
		}
	}
	return p, nil
}

// AppendReceipts appends the answer to a batch as JSON.
func AppendReceipts(dst []byte, receipts []broker.Receipt) []byte {
	dst = append(dst, `{"receipts":[`...)
	for i, receipt := range receipts {
		if i > 0 {
			dst = append(dst, ',')
		}
		dst = AppendReceipt(dst, receipt)
	}
	return append(dst, "]}"...)
}
