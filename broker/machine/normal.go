package machine

import (
	"bytes"
	"encoding/json"
	"strings"
)

// unescapeSeparators undoes the two escapes that encoding/json makes even when told not to.
// Matching an escaped backslash first keeps it from being taken for the start of one.
var unescapeSeparators = strings.NewReplacer(`\\`, `\\`, `\u2028`, "\u2028", `\u2029`, "\u2029")

func normalForm(states []string, initial string, transitions []transition, meta []byte) ([]byte, error) {
	form := struct {
		States      []string     `json:"states"`
		Initial     string       `json:"initial"`
		Transitions []transition `json:"transitions"`
		Meta        any          `json:"meta,omitempty"`
	}{States: states, Initial: initial, Transitions: transitions}
	if meta != nil { // maps are encoded in key order, and numbers as they were written
		decoder := json.NewDecoder(bytes.NewReader(meta))
		decoder.UseNumber()
		if err := decoder.Decode(&form.Meta); err != nil {
			return nil, err
		}
	}
	var out strings.Builder
	encoder := json.NewEncoder(&out)
	encoder.SetEscapeHTML(false)
	err := encoder.Encode(form)
	return []byte(unescapeSeparators.Replace(strings.TrimSpace(out.String()))), err
}
