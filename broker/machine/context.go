package machine

import (
	"bytes"
	"encoding/json"
	"fmt"

	"github.com/annal-project/annal/protocol/mtw"
)

// Limits on a definition, a payload and a context.
const (
	MaxValueSize  = 256 << 10
	maxValueDepth = 64
)

// CheckValue checks a JSON value against the limits, and returns it on one line.
func CheckValue(what string, value []byte) ([]byte, error) {
	if len(value) > MaxValueSize {
		return nil, &SizeError{what, len(value)}
	}
	if err := mtw.ValidateJSON(value); err != nil {
		return nil, fmt.Errorf("%s: %w", what, err)
	}
	if tooDeep(value) {
		return nil, fmt.Errorf("%s is nested more than %d deep", what, maxValueDepth)
	}
	if bytes.IndexByte(value, '\n') < 0 && bytes.IndexByte(value, '\r') < 0 {
		return bytes.TrimSpace(value), nil
	}
	var compact bytes.Buffer
	err := json.Compact(&compact, value)
	return compact.Bytes(), err
}

// SizeError says that a value is over [MaxValueSize].
type SizeError struct {
	what string
	size int
}

func (e *SizeError) Error() string {
	return fmt.Sprintf("%s is %d bytes and the limit is %d", e.what, e.size, MaxValueSize)
}

func (e *SizeError) Unwrap() error { return mtw.ErrTooLarge }

func tooDeep(valid []byte) bool {
	if bytes.Count(valid, []byte("{"))+bytes.Count(valid, []byte("[")) <= maxValueDepth {
		return false
	}
	depth, quoted := 0, false
	for i := 0; i < len(valid) && depth <= maxValueDepth; i++ {
		switch c := valid[i]; {
		case c == '\\':
			i++
		case c == '"':
			quoted = !quoted
		case quoted:
		case c == '{' || c == '[':
			depth++
		case c == '}' || c == ']':
			depth--
		}
	}
	return depth > maxValueDepth
}

// IsObject reports whether a checked value is an object.
func IsObject(value []byte) bool { return len(value) > 0 && value[0] == '{' }

// Member returns the last value of a key in a valid JSON object, or nil if it is absent or null.
func Member(object []byte, key string) (found []byte) {
	for name, value := range mtw.Members(object) {
		if string(name) == key {
			found = value
		}
	}
	if string(found) == "null" {
		return nil
	}
	return found
}

// Patch is a payload made ready for merging.
type Patch struct {
	last   map[string]int // for each key, which member has its last value
	object []byte
}

// NewPatch prepares a checked payload. One that is not an object changes nothing.
func NewPatch(payload []byte) Patch {
	p, count := Patch{last: map[string]int{}, object: payload}, 0
	for key := range mtw.Members(payload) {
		p.last[string(key)] = count
		count++
	}
	if count > len(p.last) {
		p.object, count = nil, 0
		for key, value := range mtw.Members(payload) {
			if p.last[string(key)] == count {
				p.object = mtw.AppendMember(p.object, key, value)
			}
			count++
		}
	}
	return p
}

// Empty reports whether the patch leaves every context as it was.
func (p Patch) Empty() bool { return len(p.last) == 0 }

// Apply returns ctx with the patch's top-level keys replaced. Values are kept byte for
// byte. The result may share memory with either.
func (p Patch) Apply(ctx []byte) ([]byte, error) {
	if p.Empty() {
		return ctx, nil
	}
	var merged []byte
	for key, value := range mtw.Members(ctx) {
		if _, replaced := p.last[string(key)]; !replaced {
			merged = mtw.AppendMember(merged, key, value)
		}
	}
	if merged == nil {
		return p.object, nil
	}
	merged[len(merged)-1] = ','
	if merged = append(merged, p.object[1:]...); len(merged) > MaxValueSize {
		return nil, &SizeError{"the merged context", len(merged)}
	}
	return merged, nil
}
