package mcp

import (
	"bytes"
	"encoding/json"
	"errors"
	"io"
	"net/http"

	"github.com/annal-project/annal/broker"
)

// maxBatch bounds a JSON-RPC batch. The SDK runs all of one at once, and holds every result until the last.
const maxBatch = 10

// checkBatch refuses a long batch before any of it has run, and leaves the body to be read again.
func checkBatch(w http.ResponseWriter, r *http.Request, maxBody int64) error {
	body, err := io.ReadAll(http.MaxBytesReader(w, r.Body, maxBody))
	if errors.As(err, new(*http.MaxBytesError)) {
		return broker.TooLarge.Errorf("the body is over the limit of %d bytes", maxBody)
	} else if err != nil {
		return broker.BadRequest.Errorf("the body was cut short")
	}
	r.Body = io.NopCloser(bytes.NewReader(body))
	decoder := json.NewDecoder(bytes.NewReader(body))
	if first, _ := decoder.Token(); first != json.Delim('[') { // the SDK explains what is not JSON
		return nil
	}
	for count := 1; decoder.Decode(new(json.RawMessage)) == nil; count++ {
		if count > maxBatch {
			return broker.TooLarge.Errorf("a batch has at most %d messages", maxBatch)
		}
	}
	return nil
}
