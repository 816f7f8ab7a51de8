package mist

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/annal-project/annal/protocol/mtw"
)

const head = `{"version":"1","id":"i","source":"s","type":"t"`

func TestChecksumCoversThePayloadAsSpelled(t *testing.T) {
	for payload, sum := range map[string]uint32{
		`{"from":"a"}`: 2049334476, `{"from": "a"}`: 3531644026, `{"from":"a<b"}`: 1794204164, `{"from":"a\u003cb"}`: 3980662536, `null`: 634125391,
	} {
		e, err := Decode(fmt.Appendf(nil, `%s,"payload": %s ,"checksum":%d}`, head, payload, sum))
		if err != nil || e.Verify() != nil || !bytes.Contains(e.Append(nil), []byte(payload)) {
			t.Errorf("%s: %v, %v, written as %s", payload, err, e.Verify(), e.Append(nil))
		}
		if e.Checksum++; e.Verify() == nil {
			t.Errorf("%s: a wrong checksum passed", payload)
		}
	}
}

func TestDecode(t *testing.T) {
	e, err := Decode([]byte(`{"VERSION":"01","Id":"i","source":"s","type":"t","timestamp_ns":1797729891923445998,"other":1}`))
	if err != nil || e.TimestampNS != 1797729891923445998 || e.ID != "i" {
		t.Errorf("got %+v, %v", e, err)
	}
	for text, cause := range map[string]string{
		``: "invalid JSON", `[]`: "must be a JSON object", `null`: "no version", head + `}x`: "invalid JSON",
		head + `,"version":1}`: "version cannot", head + `,"version":"2"}`: "not supported", head + `,"id":""}`: "no id",
		head + `,"source":""}`: "no source", head + `,"type":""}`: "no type", head + `,"timestamp_ns":1.7e18}`: "timestamp_ns",
		head + `,"checksum":-1}`: "checksum", head + ",\"payload\":\"\xff\"}": "UTF-8",
	} {
		if _, err := Decode([]byte(text)); err == nil || !strings.Contains(err.Error(), cause) {
			t.Errorf("%q: got %v, want %q", text, err, cause)
		}
	}
	if _, err := Decode(make([]byte, MaxSize+1)); !errors.Is(err, ErrTooLarge) {
		t.Errorf("got %v", err)
	}
}

func TestPayloadsKeepEveryField(t *testing.T) {
	for text, into := range map[string]any{
		`{"from":"a"}`: new(HealthPing),
		`{"from":"a","version":"1","uptime_s":3}`: new(HealthPong),
		`{"model":"m","provider":"p","messages":[{"role":"user","content":"c"}],"params":{"seed":9007199254740993},"meta":{"a":"b"}}`:            new(InferRequest),
		`{"model":"m","provider":"p","content":"c","tokens_in":1,"tokens_out":2,"cost_usd":0.5,"latency_ms":3,"finish_reason":"stop"}`:           new(InferResponse),
		`{"suite":"s","tasks":["t"],"baseline":true,"infer_url":"u","tags":{"a":"b"}}`:                                                           new(EvalRun),
		`{"suite":"s","task":"t","passed":true,"score":1,"baseline_score":0.5,"delta":0.5,"duration_ms":4,"error":"e"}`:                          new(EvalResult),
		`{"trace_id":"t","span_id":"s","parent_id":"p","operation":"o","start_ns":1797729891923445998,"end_ns":2,"status":"ok","attrs":{"a":1}}`: new(TraceSpan),
		`{"level":"warning","metric":"m","value":2,"threshold":1,"message":"x"}`:                                                                 new(TraceAlert),
		`{"count":1,"format":"csv","path":"p","schema":"s","checksum":"c"}`:                                                                      new(DataEntities),
		`{"name":"n","fields":[{"name":"f","type":"t","required":true}]}`:                                                                        new(DataSchema),
	} {
		err := Envelope{Payload: []byte(text)}.DecodePayload(into)
		if again, _ := json.Marshal(into); err != nil || string(again) != text {
			t.Errorf("%T: %v\n got %s\nwant %s", into, err, again, text)
		}
	}
}

func TestVersions(t *testing.T) {
	for version, want := range map[string]bool{"1": true, "01": true, "": false, "0": false, "2": false, "1.0": false} {
		if IsCompatible(version) != want {
			t.Errorf("%q: want %v", version, want)
		}
	}
	for _, c := range [][3]string{{"1-3", "2-5", "3"}, {"1-2", " 1 ", "1"}, {"1", "2", ""}, {"3-1", "2", ""}, {"1", "x", ""}, {"1-", "1", ""}} {
		if got, err := NegotiateVersion(c[0], c[1]); got != c[2] || (err != nil) != (c[2] == "") {
			t.Errorf("%q: got %q, %v", c, got, err)
		}
	}
}

func TestAnEnvelopeOutsideItsChannelIsWrapped(t *testing.T) {
	for channel, want := range map[string]string{"mist.t": "t", "chat": TypeWrapped} {
		text, _ := Stored{Channel: channel, Payload: mtw.Payload{Kind: mtw.KindJSON, Data: []byte(head + "}")}, Delivery: []byte(`{"a": "<"}`)}.Envelope()
		if e, err := Decode(text); err != nil || e.Type != want || e.Verify() != nil {
			t.Errorf("%s: %s, %v", channel, text, err)
		}
	}
}

func FuzzEnvelope(f *testing.F) {
	f.Add([]byte(head + `,"payload":{"from": "a"},"checksum":3531644026}`))
	f.Add(fmt.Appendf(nil, "%s,\r\n\"payload\":[\n\"<\"],\"checksum\":%d}", head, Checksum([]byte("[\n\"<\"]"))))
	f.Add([]byte(head + ",\n\"payload\":[\n1],\"checksum\":7}"))
	f.Fuzz(func(t *testing.T, text []byte) {
		e, err := Decode(text)
		if err != nil {
			return
		}
		again, err := Decode(e.Append(nil))
		if err != nil || !bytes.Equal(again.Append(nil), e.Append(nil)) || !bytes.Equal(again.Payload, e.Payload) {
			t.Fatalf("written as %s: %v", e.Append(nil), err)
		}
		line, err := OneLine(text)
		flat, flatErr := Decode(line)
		if err != nil || flatErr != nil || bytes.ContainsAny(line, "\r\n") || flat.ID != e.ID || (flat.Verify() == nil) != (e.Verify() == nil) {
			t.Fatalf("on one line: %s: %v, %v", line, err, flatErr)
		}
	})
}

func FuzzNegotiateVersion(f *testing.F) {
	f.Add("1-3", "2-5")
	f.Fuzz(func(t *testing.T, a, b string) {
		agreed, err := NegotiateVersion(a, b)
		if reverse, _ := NegotiateVersion(b, a); reverse != agreed {
			t.Fatalf("%q one way and %q the other", agreed, reverse)
		}
		if within, _ := NegotiateVersion(a, agreed); err == nil && within != agreed {
			t.Fatalf("%q is not in %q", agreed, a)
		}
	})
}
