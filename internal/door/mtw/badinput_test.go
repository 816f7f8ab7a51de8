package mtw_test

import (
	"fmt"
	"strconv"
	"strings"
	"testing"

	"github.com/annal-project/annal/config"
	"github.com/annal-project/annal/internal/testserver"
	"github.com/annal-project/annal/internal/wstest"
)

// unharmed returns a check that p still works, that no other message was stored,
// and that a bystander noticed nothing.
func unharmed(t *testing.T, s *testserver.Server, p *wstest.Peer) (check func()) {
	bystander := wstest.Dial(t, s.Addr, wstest.Text)
	bystander.Subscribe("*")
	return func() {
		t.Helper()
		p.SendRaw(publishing("good", "room", "good"))
		equal(t, "the next answer", p.Next().RefID, "good")
		bystander.Expect("good")
	}
}

func TestBadEnvelopes(t *testing.T) {
	const publish, subscribe = `"type":"publish","channel":"room",`, `"type":"subscribe","channel":"room","metadata":`
	cases := []struct {
		rest          string // what follows the id
		code          int
		reason, cause string
	}{
		{publish, 400, "bad_request", "JSON"},
		{publish + `"payload":{"kind":"Json","data":{"a":}}}`, 400, "bad_request", "JSON"},
		{publish + `"payload":{"kind":"None"}} x`, 400, "bad_request", "JSON"},
		{`"channel":"room"}`, 400, "bad_request", "type"},
		{`"type":"shout"}`, 400, "bad_request", "shout"},
		{`"type":"response"}`, 400, "bad_request", "ref_id"},
		{`"type":"agent_chunk","ref_id":"01KCX0J5T2000000000YKQ3W8D"}`, 404, "not_found", "run"},
		{`"type":"agent_chunk","ref_id":"01KCX0J5T2000000000YKQ3W8D","metadata":{"index":0}}`, 400, "bad_request", "index"},
		{`"type":"agent_tool_result","ref_id":"t1"}`, 404, "not_found", "t1"},
		{`"type":"agent_task"}`, 400, "bad_request", "agent"},
		{`"type":"agent_task","metadata":{"agent":"calc","timeout":"soon"}}`, 400, "bad_request", "timeout"},
		{`"type":"request","payload":{"kind":"Json","data":{"action":"agent.register"}}}`, 400, "bad_request", "agent"},
		{publish + "\"payload\":{\"kind\":\"Text\",\"data\":\"\xff\"}}", 400, "bad_request", "UTF-8"},
		{publish + "\"payload\":{\"kind\":\"Json\",\"data\":[\"\xc3\"]}}", 400, "bad_request", "UTF-8"},
		{publish + "\"metadata\":{\"\xff\":1}}", 400, "bad_request", "UTF-8"},
		{publish + `"payload":{"kind":"Text","data":"\ud800"}}`, 400, "bad_request", "surrogate"},
		{publish + `"payload":{"kind":"Json","data":` + strings.Repeat("[", 200_000) + strings.Repeat("]", 200_000) + `}}`, 400, "bad_request", "nest"},
		{publish + `"metadata":` + strings.Repeat(`{"a":`, 200_000), 400, "bad_request", "nest"},
		{publish + `"payload":{"kind":"note","x":1}}`, 400, "bad_request", "note"},
		{publish + `"payload":{"kind":"Json"}}`, 400, "bad_request", "data"},
		{publish + `"payload":{"kind":"Binary","data":"AP8"}}`, 400, "bad_request", "base64"},
		{publish + `"metadata":[]}`, 400, "bad_request", "metadata"},
		{publish + `"metadata":{"producer_seq":0}}`, 400, "bad_request", "producer_seq"},
		{publish + `"metadata":{"idempotency_key":7}}`, 400, "bad_request", "idempotency_key"},
		{`"type":"publish"}`, 400, "bad_channel", "empty"},
		{`"type":"publish","channel":"room.*"}`, 400, "bad_channel", "*"},
		{`"type":"publish","channel":"a\nb"}`, 400, "bad_channel", "control"},
		{`"type":"publish","channel":"` + strings.Repeat("n", 5000) + `"}`, 400, "bad_channel", "255"},
		{`"type":"publish","channel":"_run.1"}`, 403, "forbidden", "_"},
		{`"type":"subscribe","channel":"a.*.b"}`, 400, "bad_channel", "*"},
		{`"type":"unsubscribe"}`, 400, "bad_channel", "empty"},
		{subscribe + `{"after":"01KCX0J5T2000000000YKQ3W8"}}`, 400, "bad_cursor", "after"},
		{subscribe + `{"after":"01KCX0J5T2000000000YKQ3W8U"}}`, 400, "bad_cursor", "after"},
		{subscribe + `{"after":"81KCX0J5T2000000000YKQ3W8D"}}`, 400, "bad_cursor", "after"},
		{subscribe + `{"after":7}}`, 400, "bad_cursor", "after"},
		{subscribe + `{"since":"soon"}}`, 400, "bad_cursor", "since"},
		{subscribe + `{"history":-1}}`, 400, "bad_request", "history"},
		{subscribe + `{"history":1,"since":0}}`, 400, "bad_request", "only one"},
		{subscribe + `{"echo":"perhaps"}}`, 400, "bad_request", "echo"},
		{`"type":"request"}`, 501, "unsupported", "action"},
		{`"type":"request","payload":{"kind":"Json","data":{"action":"dance"}}}`, 501, "unsupported", "dance"},
		{`"type":"request","payload":{"kind":"Json","data":{"action":"history","channel":"room","limit":1001}}}`, 400, "bad_request", "limit"},
	}
	wstest.EachMode(t, func(t *testing.T, mode wstest.Mode) {
		s := testserver.Start(t)
		p := wstest.Dial(t, s.Addr, mode)
		defer unharmed(t, s, p)()
		for i, c := range cases {
			p.SendRaw(fmt.Sprintf(`{"id":"%d",%s`, i, c.rest))
			e := p.Next()
			refused(t, e, c.code, c.reason, c.cause)
			if e.RefID != fmt.Sprint(i) || strings.Contains(c.rest, `"channel":"room",`) && !strings.Contains(c.rest, "action") && e.Channel != "room" {
				t.Errorf("%v does not name the id and channel of %.100s", e, c.rest)
			}
		}
		for _, nameless := range []string{"", "hello", "[]", "null", publishing(strings.Repeat("i", 5000), "room", "")} {
			p.SendRaw(nameless)
			refused(t, p.Next(), 400, "bad_request", "")
		}
	})
}

func TestBadFrames(t *testing.T) {
	t.Parallel()
	s := testserver.Start(t)
	p := wstest.Dial(t, s.Addr, wstest.Framed)
	defer unharmed(t, s, p)()
	good := string(wstest.Frame(wstest.FrameJSON, publishing("1", "room", "bad")))
	for _, c := range []struct{ data, cause string }{
		{"", "frame"},
		{good[:5], "frame"},
		{good[9:], "MTW"},
		{"MTW\x02" + good[4:], "version"},
		{"MTW\x01\x09" + good[5:], "type"},
		{good[:len(good)-1], "bytes"},
		{good + good, "batch=1"},
		{string(wstest.Frame(wstest.FrameRaw, "abc")), "Binary"},
	} {
		p.SendBinary([]byte(c.data))
		refused(t, p.Next(), 400, "bad_request", c.cause)
	}
	p.SendBinary([]byte("MTW\x01\x01\xff\xff\xff\xff"))
	refused(t, p.Next(), 413, "too_large", "10485760")
}

func TestBadMessageInABatchSparesItsNeighbours(t *testing.T) {
	t.Parallel()
	s := testserver.Start(t)
	p := wstest.Dial(t, s.Addr, wstest.Batch)
	p.SendRaw(publishing("1", "room", "a"), `{"id":"2",`, publishing("3", "room", "b"))
	equal(t, "the answers", p.Answer("1").Type+" "+p.Answer("2").Type+" "+p.Answer("3").Type, "ack error ack")
	equal(t, "history", stored(t, s, "room"), "a b")
}

func TestOversizedMessageIsRefused(t *testing.T) {
	wstest.EachMode(t, func(t *testing.T, mode wstest.Mode) {
		s := testserver.Start(t, func(c *config.Config) { c.Limits.MaxMessageSize = 1 << 10 })
		p := wstest.Dial(t, s.Addr, mode)
		p.Publish("edge", strings.Repeat("x", 1<<10))
		defer unharmed(t, s, p)()
		empty := publishing("big", "room", "")
		for size, limit := range map[int]string{len(empty) + 1<<10 + 1: "1024", wstest.MaxBody + 1: "104857", wstest.MaxBody + 100: "104857"} {
			p.SendRaw(strings.Replace(empty, `""`, `"`+strings.Repeat("x", size-len(empty))+`"`, 1))
			e := p.Next()
			refused(t, e, 413, "too_large", limit)
			equal(t, "what the error names", e.RefID+" "+e.Channel, "big room")
		}
	})
}

// Every name is as long, and grows as much when escaped, as it can. The peer fails
// on a frame over the limit.
func TestLargestMessageCanBeDelivered(t *testing.T) {
	t.Parallel()
	s := testserver.Start(t)
	parent := strings.Repeat(`"`, 253)
	channel, id := parent+`."`, strings.Repeat("\x01", 256)
	sender := wstest.Dial(t, s.Addr, wstest.Framed, "user="+strings.Repeat("%22", 255))
	sender.Publish(channel, "before")
	const wrapping = len(`{"kind":"Text","data":""}`)
	publish := func(size int, answerType string) wstest.Envelope {
		return sender.Ask(message{ID: id, Type: "publish", Channel: channel, Payload: `{"kind":"Text","data":"` + strings.Repeat("x", size) + `"}`}, answerType)
	}
	refusal := publish(wstest.MaxBody-3<<10, "error").Data().Message
	_, stated, _ := strings.Cut(refusal, "the limit is ")
	limit, err := strconv.Atoi(stated)
	if err != nil {
		t.Fatalf("no limit in %q", refusal)
	}
	largest := limit - wrapping
	refused(t, publish(largest+1, "error"), 413, "too_large", "delivered")
	publish(largest, "ack")

	reader := wstest.Dial(t, s.Addr, wstest.Batch)
	reader.Subscribe(parent+".**", `"since":0`)
	reader.Expect("before")
	equal(t, "the delivered size", len(reader.Next().Payload.Data), largest+2)
	history := message{ID: strings.Repeat("\x01", 1024), Type: "request", Payload: wstest.JSONPayload(`{"action":"history","channel":` + wstest.Quote(channel) + `}`)}
	if page := reader.Ask(history, "response").Payload.Data; len(page) < largest {
		t.Errorf("the newest page is %.300s", page)
	}
}
