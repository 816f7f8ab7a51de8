package machine_test

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"strings"
	"testing"

	"github.com/annal-project/annal/broker/machine"
)

func guarded(guard string) []byte {
	quoted, _ := json.Marshal(guard)
	return fmt.Appendf(nil, `{"states":["a","b"],"initial":"a","transitions":[{"from":"a","event":"E","to":"b","guard":%s}]}`, quoted)
}

func TestNormalForm(t *testing.T) {
	m, err := machine.Compile([]byte(`{"meta":{"b":2,"a":1},"x":0,"initial":"off","states":["off","on"],
		"transitions":[{"guard":"ctx.n > 0","to":"on","event":"FLIP","from":"off"}]}`))
	if err != nil || machine.Checksum(m.Normal) != "46b93fc3" {
		t.Fatalf("got %+v, %v", m, err)
	}
	m, err = machine.Compile([]byte(`{"states":["a"],"initial":"a","transitions":[],"meta":[{"z":1.0,"<":"é\u2028\\u2028"}]}`))
	if want := `{"states":["a"],"initial":"a","transitions":[],"meta":[{"<":"é` + "\u2028" + `\\u2028","z":1.0}]}`; err != nil || string(m.Normal) != want {
		t.Fatalf("got %s, %v", m.Normal, err)
	}
}

func TestGuards(t *testing.T) {
	const ctx = `{"n":2,"zero":0,"s":"é","esc":"a\\\"b","empty":"","list":[ ],"full":[0],"o":{"in":{"x":true}},"none":{},"null":null,"tiny":1e-17}`
	for want, guards := range map[bool][]string{
		true: {"ctx.n", "ctx.n==2", "ctx.n >= 2.", "ctx.n > .5", "ctx.n > -1", "ctx.n<=2", `ctx.s == "é"`, `ctx.esc == "a\"b"`, "ctx.full",
			"ctx.o.in.x == true", "ctx.missing == null", "ctx.missing != 1", "!ctx.n == 1", "ctx.tiny == 0", "ctx.n || ctx.zero && ctx.zero", "!!ctx.o"},
		false: {"ctx.zero", "ctx.empty", "ctx.list", "ctx.none", "ctx.null", "ctx.missing", "ctx.full.length", "ctx.n.x", `ctx.n == "2"`,
			"ctx.s > 0", "ctx.s <= 0", "ctx.n < 2", "ctx.missing != null", "ctx.list == null", "(ctx.n || ctx.zero) && ctx.zero", "ctx.zero == false"},
	} {
		for _, guard := range guards {
			m, err := machine.Compile(guarded(guard))
			if err != nil {
				t.Fatalf("%s: %v", guard, err)
			}
			if _, err := m.Next("a", "E", []byte(ctx)); (err == nil) != want {
				t.Errorf("%s: got %v, want it to be %v", guard, err, want)
			}
		}
	}
}

func TestBadDefinitions(t *testing.T) {
	bad := []string{`[]`, `{}`, `{"states":["a"],"initial":"b","transitions":[]}`, `{"States":["a"],"initial":"a","transitions":[]}`,
		`{"states":["a\u0000"],"initial":"a\u0000","transitions":[]}`, `{"states":["a"],"initial":"a","transitions":[{"from":"x","event":"E","to":"a"}]}`,
		`{"states":["a"],"initial":"a","transitions":[{"from":1,"event":"E","to":"a"}]}`,
		`{"states":["a"],"initial":"a","transitions":[],"meta":` + strings.Repeat("[", 64) + strings.Repeat("]", 64) + `}`}
	for _, guard := range []string{"", "n", "ctx.", "ctx.a = 1", "ctx.a > 1e3", `ctx.a > "x"`, `ctx.a == "x`, "(ctx.a", "ctx.a &&",
		strings.Repeat("!", 33) + "ctx.a", "ctx.a" + strings.Repeat("||ctx.a", 600)} {
		bad = append(bad, string(guarded(guard)))
	}
	for _, definition := range bad {
		if _, err := machine.Compile([]byte(definition)); err == nil {
			t.Errorf("accepted %.200s", definition)
		}
	}
}

func TestFirstGuardThatHoldsWins(t *testing.T) {
	m, err := machine.Compile([]byte(`{"states":["a","b","c"],"initial":"a","transitions":[
		{"from":["a","b"],"event":"E","to":"b","guard":"ctx.n > 1"},{"from":"a","event":"E","to":"c","guard":"ctx.n > 0"}]}`))
	if err != nil {
		t.Fatal(err)
	}
	for _, c := range []struct {
		state, ctx, want string
		err              error
	}{{"a", `{"n":2}`, "b", nil}, {"a", `{"n":1}`, "c", nil}, {"b", `{"n":1}`, "", machine.ErrGuardFailed}, {"c", `{}`, "", machine.ErrNoTransition}} {
		if got, err := m.Next(c.state, "E", []byte(c.ctx)); got != c.want || !errors.Is(err, c.err) {
			t.Errorf("%+v: got %q, %v", c, got, err)
		}
	}
}

func FuzzGuard(f *testing.F) {
	f.Add(`!(ctx.a.b == "x\"") && ctx.n >= -.5 || ctx.é`, `{"a":{"b":"x"},"n":1e999}`)
	f.Fuzz(func(t *testing.T, guard, text string) {
		m, err := machine.Compile(guarded(guard))
		ctx, invalid := machine.CheckValue("ctx", []byte(text))
		if err != nil || invalid != nil || !machine.IsObject(ctx) {
			return
		}
		again, err := machine.Compile(m.Normal)
		if err != nil || !bytes.Equal(again.Normal, m.Normal) {
			t.Fatalf("the normal form %s is not its own: %v", m.Normal, err)
		}
		_, plain := m.Next("a", "E", ctx)
		if negated, err := machine.Compile(guarded("!(" + guard + ")")); err == nil {
			if _, err := negated.Next("a", "E", ctx); (err == nil) == (plain == nil) {
				t.Fatal("a guard and its negation agree")
			}
		}
	})
}

func FuzzMerge(f *testing.F) {
	f.Add(`{"a":{"x":1},"big":18446744073709551615,"b":1}`, "{ \"a\":{\"y\":2},\n\"b\":0,\"\\u0062\":null }")
	f.Add(`{"a":1}`, `[1]`)
	f.Fuzz(func(t *testing.T, first, second string) {
		ctx, want := []byte("{}"), map[string]json.RawMessage{}
		for _, text := range []string{first, second} {
			payload, err := machine.CheckValue("payload", []byte(text))
			if err == nil {
				ctx, err = machine.NewPatch(payload).Apply(ctx)
			}
			if err != nil {
				return
			}
			if machine.IsObject(payload) {
				_ = json.Unmarshal(payload, &want)
			}
		}
		var got map[string]json.RawMessage
		if err := json.Unmarshal(ctx, &got); err != nil || !maps.EqualFunc(got, want, func(a, b json.RawMessage) bool { return bytes.Equal(a, b) }) {
			t.Fatalf("got %s, %v; want %s", ctx, err, want)
		}
	})
}
