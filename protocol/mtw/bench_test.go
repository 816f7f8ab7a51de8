package mtw

import "testing"

var (
	sample = []byte(`{"n":1234567,"user":"alice.example","room":"chat.general","ts":1766194000000,"ok":true,"score":12.5,` +
		`"tags":["a","bb","ccc"],"geo":{"lat":52.52,"lon":13.405},` +
		`"text":"The quick brown fox jumps over the lazy dog, and then it does so again, and again, twice."}`)
	delivery = Envelope{
		ID: "01KCX0J5T2000000000YKQ3W8D", Type: TypePublish, Channel: "chat.general", Payload: Payload{KindJSON, sample},
		Metadata: []byte(`{"seq":123456,"sender":"local","client_id":"2n9c"}`), Timestamp: 1766194000000,
	}
)

func TestDecodingAllocatesOnlyTheID(t *testing.T) {
	data, members := delivery.AppendJSON(nil), 0
	var e Envelope
	allocations := testing.AllocsPerRun(10, func() {
		_ = Decode(data, &e)
		for range Members(e.Metadata) {
			members++
		}
	})
	if allocations > 1 || members == 0 {
		t.Errorf("%v allocations, %d members", allocations, members)
	}
}

func BenchmarkValidateJSON(b *testing.B) {
	b.SetBytes(int64(len(sample)))
	for b.Loop() {
		if err := ValidateJSON(sample); err != nil {
			b.Fatal(err)
		}
	}
}

func BenchmarkDecode(b *testing.B) {
	data := delivery.AppendJSON(nil)
	b.SetBytes(int64(len(data)))
	var e Envelope
	for b.Loop() {
		if err := Decode(data, &e); err != nil {
			b.Fatal(err)
		}
	}
}

func BenchmarkMembers(b *testing.B) {
	for b.Loop() {
		for range Members(delivery.Metadata) {
		}
	}
}

func BenchmarkAppendJSON(b *testing.B) {
	var data []byte
	for b.Loop() {
		data = delivery.AppendJSON(data[:0])
	}
}
