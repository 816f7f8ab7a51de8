package replay

import (
	"bytes"
	"encoding/json"
	"testing"
	"time"
	"unicode/utf8"

	"github.com/oklog/ulid/v2"

	"github.com/annal-project/annal/protocol/mtw"
	"github.com/annal-project/annal/store"
	"github.com/annal-project/annal/wal"
)

func sameContent(a, b Content) bool {
	return a.ClientID == b.ClientID && bytes.Equal(a.Metadata, b.Metadata) &&
		a.Payload.Kind == b.Payload.Kind && bytes.Equal(a.Payload.Data, b.Payload.Data)
}

func FuzzParseContent(f *testing.F) {
	f.Add([]byte(nil))
	f.Add([]byte{1, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 1})
	f.Add([]byte{2, 9, 'a'})
	f.Add(Content{ClientID: "a1", Metadata: []byte(`{"k":1}`), Payload: mtw.Payload{Kind: mtw.KindText, Data: []byte("hi")}}.Encode())
	f.Fuzz(func(t *testing.T, body []byte) {
		content := ParseContent(body)
		if again := ParseContent(content.Encode()); !sameContent(again, content) {
			t.Fatalf("%+v came back as %+v", content, again)
		}
	})
}

// FuzzEnvelope stores what the broker would accept, and reads its envelope with encoding/json.
func FuzzEnvelope(f *testing.F) {
	f.Add(byte(mtw.KindNone), []byte(nil), "", "", "chat", "ann")
	f.Add(byte(mtw.KindText), []byte("\x00\"\\</script>\u2028😀"), "\x01\"", "line\n", `quote"d`, `back\slash`)
	f.Add(byte(mtw.KindJSON), []byte(`{"z": 9007199254740993,"a":[1.0,"\u00e9"]}`), "a1", "note", "чат.é", "名前")
	f.Add(byte(mtw.KindBinary), []byte{0, 0xff, 0xfe, '"'}, "b", "", "c", "d")
	f.Fuzz(func(t *testing.T, kind byte, data []byte, clientID, note, channel, sender string) {
		content := Content{ClientID: clientID, Payload: mtw.Payload{Kind: mtw.Kind(kind % 4), Data: data}}
		if content.Payload.Validate() != nil || !utf8.ValidString(clientID) || !utf8.ValidString(note) ||
			mtw.ValidateChannel(channel) != nil || mtw.ValidateChannel(sender) != nil {
			t.Skip()
		}
		if note != "" {
			content.Metadata, _ = json.Marshal(map[string]string{"note": note})
		}
		id := wal.NextID(ulid.ULID{}, time.UnixMilli(1766194000000), 7)
		record := &wal.Record{ID: id, Kind: store.KindPublish, Position: 1, Seq: 1<<64 - 1, Channel: channel, Principal: sender, Body: content.Encode()}
		m := newMessage(record)
		if !sameContent(m.Content, content) {
			t.Fatalf("%+v came back as %+v", content, m.Content)
		}

		encoded := m.AppendEnvelope(nil)
		var got struct {
			ID            ulid.ULID
			Type, Channel string
			Timestamp     uint64
			Payload       struct {
				Kind string
				Data json.RawMessage
			}
			Metadata struct {
				Seq          uint64
				Sender, Note string
				ClientID     string `json:"client_id"`
			}
		}
		if err := json.Unmarshal(encoded, &got); err != nil || !utf8.Valid(encoded) {
			t.Fatalf("%q is not valid JSON: %v", encoded, err)
		}
		meta := got.Metadata
		if got.ID != id || got.Type != "publish" || got.Channel != channel || got.Timestamp != id.Time() ||
			meta.Seq != record.Seq || meta.Sender != sender || meta.ClientID != clientID || meta.Note != note ||
			got.Payload.Kind != content.Payload.Kind.String() || !samePayload(content.Payload, got.Payload.Data, encoded) {
			t.Fatalf("%+v was sent as %s", content, encoded)
		}

		room := pageRoom{messages: 1}
		if room.take(&m); -room.bytes < len(encoded) {
			t.Fatalf("a page allows %d bytes for an envelope of %d", -room.bytes, len(encoded))
		}
		live := new(tail)
		live.add(record, true)
		for range 2 { // the second comes from the shared copy
			if shared := live.get(1).AppendEnvelope([]byte("x")); string(shared) != "x"+string(encoded) {
				t.Fatalf("live readers get %s and others %s", shared[1:], encoded)
			}
		}
	})
}

func samePayload(want mtw.Payload, data json.RawMessage, envelope []byte) bool {
	switch want.Kind {
	case mtw.KindText:
		var text string
		return json.Unmarshal(data, &text) == nil && text == string(want.Data)
	case mtw.KindBinary:
		var raw []byte
		return json.Unmarshal(data, &raw) == nil && bytes.Equal(raw, want.Data)
	case mtw.KindJSON:
		return bytes.Equal(data, bytes.TrimSpace(want.Data)) && bytes.Contains(envelope, want.Data)
	}
	return data == nil
}
