package mtw

import (
	"bytes"
	"encoding/json"
	"maps"
	"testing"

	"github.com/annal-project/annal/broker"
	"github.com/annal-project/annal/protocol/mtw"
)

// FuzzPublishOptions compares the door's reading of metadata with encoding/json's.
func FuzzPublishOptions(f *testing.F) {
	for _, seed := range []string{
		`{}`, `{"a":1,"producer_seq":18446744073709551615,"b":[{}]}`, `{ "idempotency_\u006bey" : "k" , "\"" : null }`,
		`{"idempotency_key":null}`, `{"producer_seq":1.5}`, `{"producer_seq":1,"producer_seq":2}`, `{"\ud800":1}`,
	} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, metadata []byte) {
		var e mtw.Envelope
		if mtw.Decode([]byte(`{"type":"publish","metadata":`+string(metadata)+`}`), &e) != nil || e.Metadata == nil {
			return
		}
		var p broker.Publish
		if new(conn).readPublishOptions(e.Metadata, &p) != nil {
			return
		}
		var want, got map[string]json.RawMessage
		if err := json.Unmarshal(e.Metadata, &want); err != nil {
			t.Fatal(err)
		}
		key, seq := p.IdempotencyKey, uint64(0) // null leaves an earlier key standing
		_ = json.Unmarshal(want["idempotency_key"], &key)
		_ = json.Unmarshal(want["producer_seq"], &seq)
		if p.IdempotencyKey != key || p.ProducerSeq != seq {
			t.Errorf("read %q and %d; want %q and %d", p.IdempotencyKey, p.ProducerSeq, key, seq)
		}
		delete(want, "idempotency_key")
		delete(want, "producer_seq")
		if p.Metadata != nil && (mtw.ValidateJSON(p.Metadata) != nil || json.Unmarshal(p.Metadata, &got) != nil) {
			t.Fatalf("left invalid JSON: %q", p.Metadata)
		}
		if !maps.EqualFunc(got, want, func(a, b json.RawMessage) bool { return bytes.Equal(a, b) }) {
			t.Errorf("left %s of %s", p.Metadata, e.Metadata)
		}
	})
}
