package mtw

import (
	"bytes"
	"encoding/json"
	"errors"
	"maps"
	"strconv"
	"strings"
	"testing"
	"unicode/utf8"
)

func nested(depth int) string { return strings.Repeat("[", depth) + strings.Repeat("]", depth) }

// addJSONSeeds also serves as the table of the differential tests, since seeds run with every go test.
func addJSONSeeds(f *testing.F) {
	for _, seed := range []string{
		``, ` `, `null`, `nul`, `nullx`, `true`, `false`, `0`, `-0`, `-`, `01`, `1.`, `1.e1`, `.5`, `1e`, `1e+`, `-1.5E-7`, `+1`,
		`18446744073709551615`, `18446744073709551616`, `99999999999999999999`, `184467440737095516150`,
		`""`, `"`, `"\"`, `"\x"`, `"\u12"`, `"\u00e9\u00C9"`, `"\ud83d\ude42"`, `"\ud83d"`, `"\ude42\ud83d"`, `"\ud83d\n"`, `"\ufffd"`,
		`"\b\f\n\r\t\/\\\""`, `"<é日本🙂>"`, "\"\xff\"", "\"\xed\xa0\x80\"", "\"\xc3\"", "\"\x7f\"", "\"\t\"", "\ufeff1", "1\x00",
		`[]`, `[ ]`, `[1,]`, `[,1]`, `[1 2]`, `[1}`, `{}`, `{ }`, `{"a"}`, `{"a":}`, `{"a":1,}`, `{a:1}`, `{"a":1]`, `{}{}`,
		" {\n\"a\" :\t[ 1 , {\"b\":\"}]\\\\\"} ] ,\r\"\" : null , \"\\u0061\":2 } ", nested(MaxDepth), nested(MaxDepth + 1),
	} {
		f.Add([]byte(seed))
	}
	// Strings are read a word at a time, so put each kind of byte at each offset.
	for offset := range 17 {
		for _, special := range []string{`"`, `\n`, "\x1f", " !", "é", "\x80"} {
			f.Add([]byte(`"` + strings.Repeat("a", offset) + special + `bbbbbbbbb"`))
		}
	}
}

func depthOf(valid []byte) (deepest int) {
	decoder := json.NewDecoder(bytes.NewReader(valid))
	decoder.UseNumber()
	for depth := 0; ; deepest = max(deepest, depth) {
		switch token, err := decoder.Token(); {
		case err != nil:
			return deepest
		case token == json.Delim('[') || token == json.Delim('{'):
			depth++
		case token == json.Delim(']') || token == json.Delim('}'):
			depth--
		}
	}
}

func FuzzValidateJSON(f *testing.F) {
	addJSONSeeds(f)
	f.Fuzz(func(t *testing.T, raw []byte) {
		err := ValidateJSON(raw)
		if want := json.Valid(raw) && utf8.Valid(raw) && depthOf(raw) <= MaxDepth; want != (err == nil) {
			t.Fatalf("%q: valid is %v, but the error is %v", raw, want, err)
		}
		if err != nil {
			return
		}
		var e Envelope
		err = Decode((&Envelope{Type: TypePublish, Payload: Payload{KindJSON, raw}}).AppendJSON(nil), &e)
		if err != nil || !bytes.Equal(e.Payload.Data, bytes.TrimSpace(raw)) {
			t.Errorf("%q came out of an envelope as %q, %v", raw, e.Payload.Data, err)
		}
	})
}

func FuzzMembers(f *testing.F) {
	addJSONSeeds(f)
	f.Fuzz(func(t *testing.T, raw []byte) {
		got := map[string]json.RawMessage{}
		for key, value := range Members(raw) {
			got[string(key)] = value
		}
		var want map[string]json.RawMessage
		if ValidateJSON(raw) != nil || json.Unmarshal(raw, &want) != nil {
			return
		}
		if !maps.EqualFunc(got, want, func(a, b json.RawMessage) bool { return bytes.Equal(a, b) }) {
			t.Errorf("%q: got %q, want %q", raw, got, want)
		}
	})
}

func FuzzScalars(f *testing.F) {
	addJSONSeeds(f)
	f.Fuzz(func(t *testing.T, raw []byte) {
		raw = bytes.Trim(raw, " \t\r\n")
		var value any
		if !utf8.Valid(raw) || json.Unmarshal(raw, &value) != nil {
			value = nil
		}

		wantText, isText := value.(string)
		text, err := String(raw)
		if errors.Is(err, errLoneSurrogate) {
			if !strings.ContainsRune(wantText, utf8.RuneError) {
				t.Errorf("%q has no lone surrogate", raw)
			}
		} else if isText != (err == nil) || text != wantText {
			t.Errorf("String(%q) = %q, %v", raw, text, err)
		}

		wantBool, isBool := value.(bool)
		if got, err := Bool(raw); isBool != (err == nil) || got != wantBool {
			t.Errorf("Bool(%q) = %v, %v", raw, got, err)
		}

		wantNumber, notNumber := strconv.ParseUint(string(raw), 10, 64)
		if got, err := Uint(raw); (notNumber == nil && value != nil) != (err == nil) || err == nil && got != wantNumber {
			t.Errorf("Uint(%q) = %v, %v", raw, got, err)
		}
	})
}

func FuzzAppendString(f *testing.F) {
	addJSONSeeds(f)
	f.Add([]byte("\x00\x01\x08\x0c\x1b\r\n"))
	f.Fuzz(func(t *testing.T, text []byte) {
		encoded := AppendString(nil, string(text))
		var got string
		if err := json.Unmarshal(encoded, &got); err != nil || !utf8.Valid(encoded) || got != string(bytes.Runes(text)) {
			t.Errorf("%q was encoded as %q: %v", text, encoded, err)
		}
	})
}

func TestAppendStringLeavesHTMLAlone(t *testing.T) {
	if got, want := string(AppendString([]byte("x"), "<a&é>\n")), `x"<a&é>\n"`; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}
