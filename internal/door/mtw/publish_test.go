package mtw_test

import (
	"encoding/json"
	"fmt"
	"strings"
	"testing"

	"github.com/oklog/ulid/v2"

	"github.com/annal-project/annal/internal/testserver"
	"github.com/annal-project/annal/internal/wstest"
)

func TestPayloadsComeBackExactly(t *testing.T) {
	const channel = "чат/部屋 50%?#.général"
	payloads := []string{
		`{"kind":"None"}`,
		`{"kind":"Text","data":""}`,
		`{"kind":"Text","data":"שלום 世界 👩‍👩‍👧 <b>&amp; \"q\" \\ \n\u0000"}`,
		`{"kind":"Json","data":{"z":18446744073709551615,"a":-9223372036854775808,"z":1.10e+2,"é":"\u00e9<>&"}}`,
		`{"kind":"Json","data":[ 1, {"b" : 2} ]}`,
		`{"kind":"Json","data":null}`,
		`{"kind":"Binary","data":"AP/+gA=="}`,
		`{"kind":"Binary","data":""}`,
	}
	wstest.EachMode(t, func(t *testing.T, mode wstest.Mode) {
		s := testserver.Start(t)
		live, sender := wstest.Dial(t, s.Addr, mode), wstest.Dial(t, s.Addr, mode)
		live.Subscribe(channel)
		for _, payload := range payloads {
			sender.Ask(message{Type: "publish", Channel: channel, Payload: payload}, "ack")
		}
		var delivered []string
		for _, payload := range payloads {
			e := live.Next()
			if delivered = append(delivered, string(e.Raw)); e.Channel != channel || !strings.Contains(string(e.Raw), `"payload":`+payload) {
				t.Errorf("got %v; want the payload %s", e, payload)
			}
		}

		s.Restart()
		late := wstest.Dial(t, s.Addr, mode)
		late.Subscribe(channel, `"since":0`)
		for _, want := range delivered {
			equal(t, "the replay", string(late.Next().Raw), want)
		}
		page := `{"messages":[` + strings.Join(delivered, ",") + `],"has_more":false}`
		equal(t, "history", string(late.Request(`{"action":"history","channel":`+wstest.Quote(channel)+`}`).Payload.Data), page)
		equal(t, "history over HTTP", wstest.Do(t, "GET", messagesURL(s, channel), "").Body, page+"\n")
	})
}

func TestPublisherCannotForgeWhatTheServerSets(t *testing.T) {
	wstest.EachMode(t, func(t *testing.T, mode wstest.Mode) {
		s := testserver.Start(t)
		reader, forger := wstest.Dial(t, s.Addr, mode), wstest.Dial(t, s.Addr, mode, "user=mallory")
		reader.Subscribe("room")
		forger.SendRaw(`{"id":"mine","type":"event","channel":"room","ref_id":"r","subscription":"*","timestamp":5,"metadata":{"seq":9,"s\u0065q":9,` +
			`"sender":"ann","sender":"bob","client_id":"theirs","idempotency_key":"k","big":9007199254740993}}`)
		receipt, e := forger.Answer("mine").Data(), reader.Next()
		equal(t, "the receipt", receipt, wstest.Data{ID: e.ID, Seq: 1})
		equal(t, "the metadata", e.Metadata, wstest.Metadata{Seq: 1, Sender: "mallory", ClientID: "mine"})
		equal(t, "the timestamp", uint64(e.Timestamp), ulid.MustParseStrict(e.ID).Time())
		equal(t, "the type, ref_id and subscription", e.Type+e.RefID+e.Subscription, "publish")
		for part, count := range map[string]int{`"seq"`: 1, `\u0065`: 0, `"sender"`: 1, `"client_id"`: 1, "idempotency_key": 0, `"big":9007199254740993`: 1} {
			equal(t, "the count of "+part, strings.Count(string(e.Raw), part), count)
		}
	})
}

func TestPipelinedPublishesKeepTheirOrder(t *testing.T) {
	wstest.EachMode(t, func(t *testing.T, mode wstest.Mode) {
		s := testserver.Start(t)
		p := wstest.Dial(t, s.Addr, mode)
		var envelopes, texts []string
		for n := 1; n <= 500; n++ {
			texts = append(texts, fmt.Sprint(n))
			envelopes = append(envelopes, publishing(fmt.Sprint(n), "room", fmt.Sprint(n)))
		}
		p.SendRaw(envelopes...)
		for _, id := range texts {
			equal(t, "the seq", fmt.Sprint(p.Answer(id).Data().Seq), id)
		}
		equal(t, "history", stored(t, s, "room"), strings.Join(texts, " "))
	})
}

func TestPeerIsAnsweredInTheKindItLastUsed(t *testing.T) {
	t.Parallel()
	s := testserver.Start(t)
	p := wstest.Dial(t, s.Addr, wstest.Text)
	p.Subscribe("room")
	for _, p.Mode = range []wstest.Mode{wstest.Framed, wstest.Text} {
		p.Sync()
		post(t, s, "room", "hello")
		p.Expect("hello") // the peer checks the kind
	}
}

func TestIdempotencyKey(t *testing.T) {
	const key = `"idempotency_key":"k"`
	wstest.EachMode(t, func(t *testing.T, mode wstest.Mode) {
		s := testserver.Start(t)
		want := wstest.Dial(t, s.Addr, mode).Publish("room", "one", key)
		want.Duplicate = true
		s.Restart()
		p := wstest.Dial(t, s.Addr, mode)
		equal(t, "the repeat", p.Publish("room", "one", key), want)
		equal(t, "the repeat over HTTP", wstest.Decode[wstest.Data](t, wstest.Do(t, "POST", messagesURL(s, "room"), "one", "Idempotency-Key: k"), 200), want)
		for channel, text := range map[string]string{"room": "two", "hall": "one"} {
			refused(t, p.Ask(message{Type: "publish", Channel: channel, Payload: wstest.TextPayload(text), Metadata: key}, "error"), 409, "key_reused", "key")
		}
		wstest.Dial(t, s.Addr, mode, "user=bob").Publish("room", "bob's", key)
		equal(t, "history", stored(t, s, "room"), "one bob's")
	})
}

func TestProducerNumbers(t *testing.T) {
	wstest.EachMode(t, func(t *testing.T, mode wstest.Mode) {
		s := testserver.Start(t)
		p := wstest.Dial(t, s.Addr, mode)
		refused(t, p.Ask(message{Type: "publish", Channel: "room", Metadata: `"producer_seq":1`}, "error"), 400, "bad_request", "producer")
		p.Connect(`"producer":"p"`)
		want := p.Publish("room", "one", `"producer_seq":1`)
		want.Duplicate = true
		p.Publish("room", "three", `"producer_seq":3`)

		s.Restart()
		p = wstest.Dial(t, s.Addr, mode)
		p.Connect(`"producer":"p"`)
		equal(t, "the repeat", p.Publish("room", "one", `"producer_seq":1`), want)
		refused(t, p.Ask(message{Type: "publish", Channel: "room", Metadata: `"producer_seq":2`}, "error"), 409, "out_of_order", "2")
		equal(t, "history", stored(t, s, "room"), "one three")
	})
}

func TestRequests(t *testing.T) {
	wstest.EachMode(t, func(t *testing.T, mode wstest.Mode) {
		s := testserver.Start(t)
		ids := post(t, s, "chat.a", "1", "2", "3", "4")
		post(t, s, "chat.b", "1")
		post(t, s, "chat.c", "1")
		p := wstest.Dial(t, s.Addr, mode, "user=ann")
		p.Subscribe("chat.a")
		for data, path := range map[string]string{
			`"history","channel":"chat.a","limit":2`:                           "/chat.a/messages?limit=2",
			`"history","channel":"chat.a","limit":1,` + after(ids[1]):          "/chat.a/messages?limit=1&after=" + ids[1],
			`"history","channel":"chat.a","since":0,"before":"` + ids[2] + `"`: "/chat.a/messages?since=0&before=" + ids[2],
			`"channels","pattern":"chat.*","after":"chat.a","limit":1`:         "?pattern=chat.*&after=chat.a&limit=1",
			`"presence","channel":"chat.a"`:                                    "/chat.a/presence",
		} {
			response := p.Request(`{"action":` + data + `}`)
			equal(t, data, string(response.Payload.Data), string(wstest.Get[json.RawMessage](t, s.URL+"/v1/channels"+path)))
			equal(t, "the response's channel, which would make it a message to upstream's client,", response.Channel, "")
		}
	})
}
