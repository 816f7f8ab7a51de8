package mtw

import (
	"bytes"
	"encoding/json"
	"reflect"
	"strings"
	"testing"
	"unicode/utf8"
)

var goodEnvelopes = map[string]Envelope{
	`{"type":"ping"}`: {Type: TypePing},
	`{"id":"a1","type":"publish","channel":"c.d","ref_id":"r","payload":{"kind":"Text","data":"h\u00e9\n"},"metadata":{"k": 1},"timestamp":5,"subscription":"c.*"}`: {
		ID: "a1", Type: TypePublish, Channel: "c.d", RefID: "r", Subscription: "c.*",
		Payload: Payload{KindText, []byte("hé\n")}, Metadata: []byte(`{"k": 1}`), Timestamp: 5,
	},
	` { "payload" : { "data" : {"z":18446744073709551615, "a":1.0,"a":"\ud800"} , "x":0, "kind" : "Json" } , "new":[{}], "new":1, "type" : "event" } `: {
		Type: TypeEvent, Payload: Payload{KindJSON, []byte(`{"z":18446744073709551615, "a":1.0,"a":"\ud800"}`)},
	},
	`{"type":"ack","id":null,"channel":null,"ref_id":null,"metadata":null,"payload":null,"timestamp":null}`: {Type: TypeAck},

	`{"type":"ack","id":12,"ref_id":-1.5,"timestamp":1766194000000.75}`: {Type: TypeAck, ID: "12", RefID: "-1.5", Timestamp: 1766194000000},
	`{"\u0074ype":"agent_tool\u005fresult","timestamp":-3}`:             {Type: TypeAgentToolResult, Timestamp: -3},
	`{"type":"ack","payload":{"kind":"Binary","data":"\/\/4="}}`:        {Type: TypeAck, Payload: Payload{KindBinary, []byte{0xff, 0xfe}}},
	`{"type":"ack","payload":{"kind":"Json","data":null}}`:              {Type: TypeAck, Payload: Payload{KindJSON, []byte("null")}},
	`{"type":"ack","payload":{"kind":"None","data":null}}`:              {Type: TypeAck},
}

// Each fault stands before the id and channel, which must be found all the same.
var faultyMembers = map[string]string{
	`"x":1`:                                `no "type"`,
	`"type":"shout"`:                       `unknown message type "shout"`,
	`"type":7`:                             "type: expected a string, found 7",
	`"type":"ack","type":"ack"`:            `"type" appears twice`,
	`"ref_id":"a","ref_\u0069d":"b"`:       `"ref_id" appears twice`,
	`"ref_id":{}`:                          "ref_id: expected a string, found an object",
	`"subscription":"\udc00"`:              "surrogate",
	`"metadata":[]`:                        "metadata: expected an object",
	`"timestamp":"now"`:                    `timestamp: expected Unix milliseconds, found the string "now"`,
	`"timestamp":1e300`:                    "timestamp",
	`"x":"` + "\xff" + `"`:                 "invalid UTF-8 at byte 6",
	`"x":"a` + "\n" + `"`:                  "must be escaped",
	`"x":{bad:[NaN]}`:                      "at byte 6: expected a quoted key",
	`"x":` + nested(100_000):               "nested more than 128 deep",
	`"metadata":{"a":` + nested(128) + `}`: "nested more than 128 deep",

	`"payload":"hi"`:                                       "wrap a value",
	`"payload":{"a":1}`:                                    `"kind" is missing`,
	`"payload":{"kind":"note","x":1}`:                      `unknown kind "note"`,
	`"payload":{"kind":"Json"}`:                            "undefined",
	`"payload":{"kind":"None","data":1}`:                   "None cannot have data",
	`"payload":{"kind":"Text"}`:                            "needs a string",
	`"payload":{"kind":"Text","data":1}`:                   "expected a string",
	`"payload":{"kind":"Text","data":"\ud83d"}`:            "surrogate",
	`"payload":{"kind":"Binary","data":"AQ"}`:              "base64",
	`"payload":{"kind":"Binary","data":"-_-_"}`:            "base64",
	`"payload":{"kind":"Json","data":1,"data":2}`:          `"data" appears twice`,
	`"payload":{"kind":"Json","data":` + nested(129) + `}`: "nested more than 128 deep",
	`"type":"` + strings.Repeat("é", 5000) + `"`:           `é"...`,
}

func TestDecode(t *testing.T) {
	var got Envelope // reused, so that anything left over shows
	for input, want := range goodEnvelopes {
		if err := Decode([]byte(input), &got); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%s:\n got %+v, %v\nwant %+v", input, got, err, want)
		}
	}
	for _, name := range strings.Fields(`connect disconnect ping pong request response event stream stream_end subscribe
		unsubscribe publish agent_task agent_chunk agent_tool_call agent_tool_result agent_complete error ack`) {
		if err := Decode([]byte(`{"type":"`+name+`"}`), &got); err != nil || string(got.Type) != name {
			t.Errorf("type %s: got %q, %v", name, got.Type, err)
		}
	}
}

func TestDecodeNamesTheFaultAndTheMessage(t *testing.T) {
	for member, want := range faultyMembers {
		var e Envelope
		err := Decode([]byte(`{`+member+`,"id":"a1","channel":"c"}`), &e)
		wantError(t, member, err, want)
		if !reflect.DeepEqual(e, Envelope{ID: "a1", Channel: "c"}) {
			t.Errorf("%.80s: left %+v", member, e)
		}
	}
}

func TestDecodeFindsTheIDInAPrefix(t *testing.T) {
	const whole = `{"id":1234,"channel":"chat","type":"publish","payload":{"kind":"Text","data":"long"}}`
	for size := range len(whole) {
		var want Envelope
		if size >= len(`{"id":1234,`) {
			want.ID = "1234"
		}
		if size >= len(`{"id":1234,"channel":"chat"`) {
			want.Channel = "chat"
		}
		got := Envelope{ID: "stale", Channel: "stale"}
		if err := Decode([]byte(whole[:size]), &got); err == nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%s: got %+v, %v", whole[:size], got, err)
		}
	}
}

func TestAppendJSON(t *testing.T) {
	for want, e := range map[string]Envelope{
		`{"id":"","type":"pong","payload":{"kind":"None"},"metadata":{},"timestamp":0}`: {Type: TypePong},
		`{"id":"i","type":"ack","channel":"c","ref_id":"r","payload":{"kind":"Binary","data":"AQ=="},"metadata":{"a":1},"timestamp":7,"subscription":"*"}`: {
			ID: "i", Type: TypeAck, Channel: "c", RefID: "r", Subscription: "*", Payload: Payload{KindBinary, []byte{1}}, Metadata: []byte(`{"a":1}`), Timestamp: 7,
		},
	} {
		if got := string(e.AppendJSON(nil)); got != want {
			t.Errorf("got  %s\nwant %s", got, want)
		}
	}
}

func FuzzDecode(f *testing.F) {
	for input := range goodEnvelopes {
		f.Add([]byte(input))
	}
	for member := range faultyMembers {
		if len(member) < 1000 {
			f.Add([]byte(`{"id":1,` + member + `}`))
		}
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		var e, again Envelope
		if err := Decode(data, &e); err != nil {
			if text := err.Error(); len(text) > 500 || !utf8.ValidString(text+e.ID+e.Channel) || strings.ContainsAny(text, "\n\x1b") {
				t.Errorf("%q: the error %q or what is left, %+v, is not fit to send", data, err, e)
			}
			return
		}
		var fields map[string]json.RawMessage
		if err := json.Unmarshal(data, &fields); err != nil || !utf8.Valid(data) {
			t.Fatalf("%q was accepted: %v", data, err)
		}
		for key, got := range map[string]string{"id": e.ID, "type": string(e.Type), "channel": e.Channel, "ref_id": e.RefID, "subscription": e.Subscription} {
			var want string
			if json.Unmarshal(fields[key], &want) != nil {
				want = string(fields[key]) // a number, or absent
			}
			if got != want {
				t.Errorf("%q: %s is %q, want %q", data, key, got, want)
			}
		}
		if want := referencePayload(fields["payload"]); e.Payload.Kind != want.Kind || !bytes.Equal(e.Payload.Data, want.Data) {
			t.Errorf("%q: payload is %v, want %v", data, e.Payload, want)
		}
		if want := fields["metadata"]; !bytes.Equal(e.Metadata, want) && !isNull(want) {
			t.Errorf("%q: metadata is %q", data, e.Metadata)
		}
		encoded := e.AppendJSON(nil)
		if err := Decode(encoded, &again); err != nil || !bytes.Equal(again.AppendJSON(nil), encoded) {
			t.Errorf("%q changed on a second round: %v", encoded, err)
		}
	})
}

func referencePayload(raw []byte) (p Payload) {
	var fields map[string]json.RawMessage
	var kind, text string
	_ = json.Unmarshal(raw, &fields)
	_ = json.Unmarshal(fields["kind"], &kind)
	switch kind {
	case "Text":
		_ = json.Unmarshal(fields["data"], &text)
		return Payload{KindText, []byte(text)}
	case "Json":
		return Payload{KindJSON, fields["data"]}
	case "Binary":
		p.Kind = KindBinary
		_ = json.Unmarshal(fields["data"], &p.Data)
	}
	return p
}

func FuzzPayload(f *testing.F) {
	for kind := range byte(5) {
		for _, data := range []string{"", `{"a":1}`, "é\"\x00\n", "\xff"} {
			f.Add(kind, []byte(data))
		}
	}
	f.Fuzz(func(t *testing.T, kind byte, data []byte) {
		p := Payload{Kind(kind), data}
		if size := len(p.AppendJSON(nil)); p.EncodedLen() != size {
			t.Errorf("%v: EncodedLen is %d, not %d", p, p.EncodedLen(), size)
		}
		encoded, err := p.MarshalJSON()
		if valid := kind == 0 && len(data) == 0 || kind == 1 && utf8.Valid(data) || kind == 2 && ValidateJSON(data) == nil || kind == 3; valid != (err == nil) {
			t.Fatalf("%v: valid is %v, but the error is %v", p, valid, err)
		}
		if err != nil {
			return
		}
		var got Payload
		err = json.Unmarshal(encoded, &got)
		if clear(encoded); p.Kind == KindJSON {
			data = bytes.TrimSpace(data)
		}
		if err != nil || got.Kind != p.Kind || !bytes.Equal(got.Data, data) {
			t.Errorf("%v came back as %v, %v", p, got, err)
		}
	})
}
