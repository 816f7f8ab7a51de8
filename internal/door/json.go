package door

import (
	"bytes"
	"encoding/json"

	"github.com/annal-project/annal/broker"
	"github.com/annal-project/annal/protocol/mtw"
)

// maxParams is how many members of a JSON object are read as parameters.
const maxParams = 256

// JSONParams reads the members of a valid JSON object: a string as its text, null as
// absent, and anything else as written.
func JSONParams(object []byte) *Params {
	values := map[string]string{}
	for key, raw := range mtw.Members(object) {
		if len(values) == maxParams {
			break
		}
		if text, err := mtw.String(raw); err == nil {
			values[string(key)] = text
		} else if string(raw) != "null" {
			values[string(key)] = string(raw)
		}
	}
	return NewParams(values)
}

// Marshal encodes one of the broker's results. Unlike [json.Marshal], it leaves the
// characters of payloads as they were.
func Marshal(value any) ([]byte, error) {
	var out bytes.Buffer
	encoder := json.NewEncoder(&out)
	encoder.SetEscapeHTML(false)
	if err := encoder.Encode(value); err != nil {
		return nil, broker.Internal.Errorf("encode the answer: %v", err)
	}
	return bytes.TrimSuffix(out.Bytes(), []byte("\n")), nil
}
