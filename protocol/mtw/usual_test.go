package mtw

import (
	"reflect"
	"testing"
)

var usualEnvelopes = []string{
	`{"id":"1","type":"publish","channel":"a.b","payload":{"kind":"Json","data":{"n":[1,"é"]}},"metadata":{"producer_seq":1}}`,
	`{"id":"","type":"agent_chunk","ref_id":"R","payload":{"kind":"Text","data":"a\nb"},"metadata":{},"timestamp":17}`,
	`{"id":"x","type":"publish","channel":"","payload":{"kind":"Text","data":""}}`,
}

func TestUsualLayoutIsRecognised(t *testing.T) {
	for _, text := range usualEnvelopes {
		if !decodeUsual([]byte(text), new(Envelope)) {
			t.Errorf("%s takes the slow path", text)
		}
	}
}

func FuzzUsualLayoutAgreesWithTheParser(f *testing.F) {
	for _, text := range usualEnvelopes {
		f.Add([]byte(text))
	}
	f.Add([]byte(`{"id":"1","type":"publish","payload":{"kind":"Text","data":"\ud800"}}`))
	f.Add([]byte(`{"id":"1","type":"publish","payload":{"kind":"Json","data":1},"metadata":[],"timestamp":9223372036854775808}`))
	f.Add([]byte(`{"id":"1","type":"publish","payload":{"kind":"Json","data":1},"timestamp":}`))
	f.Fuzz(func(t *testing.T, data []byte) {
		fast, slow := Envelope{Channel: "a.b", Subscription: "old", Timestamp: 1}, Envelope{}
		if !decodeUsual(data, &fast) {
			return
		}
		if err := decodeAny(data, &slow); err != nil || !reflect.DeepEqual(fast, slow) {
			t.Fatalf("%q matched as %+v, but parses as %+v, %v", data, fast, slow, err)
		}
	})
}
