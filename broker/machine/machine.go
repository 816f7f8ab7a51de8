// Package machine holds the rules of state machines: definitions and their normal form,
// guards, transitions and the merging of contexts. It does no I/O and reads no clock.
package machine

import (
	"encoding/json"
	"errors"
	"fmt"
	"hash/crc32"
	"strings"
	"unicode"
	"unicode/utf8"
)

// maxNameLen bounds the names of states, events and instances, in bytes.
const maxNameLen = 255

// Why an event is refused.
var (
	ErrNoTransition = errors.New("no transition")
	ErrGuardFailed  = errors.New("no guard holds")
)

// Machine is a checked definition. It never changes.
type Machine struct {
	Initial string
	// Normal is the normal form, which equal definitions share.
	Normal []byte
	// Depth is how many levels of a context its guards may read, each with a pass over it.
	Depth int

	edges map[trigger][]edge
}

type trigger struct{ state, event string }

type edge struct {
	to    string
	guard guard // nil for none
}

// transition has the fields of the normal form, in their order.
type transition struct {
	From  []string `json:"from"`
	Event string   `json:"event"`
	To    string   `json:"to"`
	Guard *string  `json:"guard,omitempty"`
}

// CheckName says why a state, event or instance cannot have a name.
func CheckName(what, name string) error {
	if name == "" || len(name) > maxNameLen || !utf8.ValidString(name) || strings.ContainsFunc(name, unicode.IsControl) {
		return fmt.Errorf("%s must be 1 to %d bytes of UTF-8 without control characters", what, maxNameLen)
	}
	return nil
}

// Compile checks a definition, which is JSON.
func Compile(definition []byte) (*Machine, error) {
	definition, err := CheckValue("the definition", definition)
	if err != nil {
		return nil, err
	}
	var states []string
	var listed []json.RawMessage
	m := &Machine{edges: map[trigger][]edge{}}
	err = errors.Join(
		decodeMember(definition, "states", "a list of strings", &states),
		decodeMember(definition, "initial", "a string", &m.Initial),
		decodeMember(definition, "transitions", "a list", &listed))
	if err != nil {
		return nil, err
	}
	known := stateSet{}
	for _, state := range states {
		if err := CheckName("a state's name", state); err != nil {
			return nil, err
		}
		known[state] = true
	}
	if err := known.check(m.Initial); err != nil {
		return nil, fmt.Errorf("initial: %w", err)
	}
	transitions := make([]transition, len(listed))
	for i, raw := range listed {
		if err = transitions[i].decode(raw); err == nil {
			err = m.add(transitions[i], known)
		}
		if err != nil {
			return nil, fmt.Errorf("transitions[%d]: %w", i, err)
		}
	}
	m.Normal, err = normalForm(states, m.Initial, transitions, Member(definition, "meta"))
	return m, err
}

type stateSet map[string]bool

func (s stateSet) check(state string) error {
	if !s[state] {
		return fmt.Errorf("%.64q is not in states", state)
	}
	return nil
}

// decodeMember matches the key exactly, as encoding/json would not.
func decodeMember(object []byte, key, kind string, into any) error {
	if raw := Member(object, key); raw == nil || json.Unmarshal(raw, into) != nil {
		return fmt.Errorf("%s must be %s", key, kind)
	}
	return nil
}

func (t *transition) decode(raw []byte) error {
	t.From = make([]string, 1)
	var from, guard error
	if decodeMember(raw, "from", "", &t.From[0]) != nil {
		from = decodeMember(raw, "from", "a state or a list of states", &t.From)
	}
	if Member(raw, "guard") != nil {
		guard = decodeMember(raw, "guard", "a string", &t.Guard)
	}
	return errors.Join(from, decodeMember(raw, "event", "a string", &t.Event), decodeMember(raw, "to", "a string", &t.To), guard)
}

func (m *Machine) add(t transition, known stateSet) (err error) {
	if err := errors.Join(CheckName("an event's name", t.Event), known.check(t.To)); err != nil {
		return err
	}
	e := edge{to: t.To}
	if t.Guard != nil {
		var steps int
		if e.guard, steps, err = parseGuard(*t.Guard); err != nil {
			return err
		}
		m.Depth = max(m.Depth, min(steps, maxValueDepth))
	}
	added := stateSet{} // so that a repeated state does not repeat the guard's cost
	for _, from := range t.From {
		if err := known.check(from); err != nil {
			return err
		}
		if on := (trigger{from, t.Event}); !added[from] {
			m.edges[on], added[from] = append(m.edges[on], e), true
		}
	}
	return nil
}

// Next returns the target of the first transition for a state and event whose guard holds in ctx.
func (m *Machine) Next(state, event string, ctx []byte) (string, error) {
	edges := m.edges[trigger{state, event}]
	if len(edges) == 0 {
		return "", ErrNoTransition
	}
	var root *node
	for _, e := range edges {
		if e.guard != nil && root == nil {
			root = &node{raw: ctx}
		}
		if e.guard == nil || e.guard(root) {
			return e.to, nil
		}
	}
	return "", ErrGuardFailed
}

// Checksum is the CRC-32C of data, as 8 hexadecimal digits.
func Checksum(data []byte) string {
	return fmt.Sprintf("%08x", crc32.Checksum(data, crc32.MakeTable(crc32.Castagnoli)))
}
