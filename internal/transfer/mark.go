package transfer

import (
	"bytes"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"maps"
	"slices"
)

// mark stands for one line of an import. How it is computed is frozen: a change would bring every line in again.
type mark [16]byte

// marker gives lines their marks.
type marker struct {
	source string
	seen   map[mark]int
}

// mark tells the nth of several identical lines from the others. An exported message is one message, however often it appears.
func (m *marker) mark(e *entry) mark {
	first := digest(append([]string{m.source, e.channel}, e.identity...)...)
	if e.exportedID != "" {
		return first
	}
	if m.seen[first]++; m.seen[first] == 1 {
		return first
	}
	return digest(string(first[:]), fmt.Sprint(m.seen[first]))
}

func digest(parts ...string) mark {
	hash := sha256.New()
	for _, part := range parts {
		fmt.Fprintf(hash, "%d:%s", len(part), part)
	}
	return mark(hash.Sum(nil))
}

// canonical spells valid JSON in one way, whatever its spacing, escapes and key order.
func canonical(raw []byte) string {
	var value any
	decoder := json.NewDecoder(bytes.NewReader(raw))
	if decoder.UseNumber(); raw == nil || decoder.Decode(&value) != nil {
		return string(raw)
	}
	return string(appendCanonical(nil, value))
}

// appendCanonical does not use json.Marshal, because stored marks depend on every byte that it writes.
func appendCanonical(dst []byte, value any) []byte {
	switch value := value.(type) {
	case string:
		return fmt.Appendf(dst, "%d:%s", len(value), value)
	case []any:
		dst = append(dst, '[')
		for _, item := range value {
			dst = appendCanonical(dst, item)
		}
		return append(dst, ']')
	case map[string]any:
		dst = append(dst, '{')
		for _, key := range slices.Sorted(maps.Keys(value)) {
			dst = appendCanonical(appendCanonical(dst, key), value[key])
		}
		return append(dst, '}')
	}
	return fmt.Appendf(dst, "%v,", value)
}
