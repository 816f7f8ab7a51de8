package mist_test

import (
	"strings"
	"sync"
	"testing"

	"github.com/annal-project/annal/config"
	"github.com/annal-project/annal/internal/wstest"
	"github.com/annal-project/annal/protocol/mist"
)

func TestEnvelopesAreStoredAsSentAndOnce(t *testing.T) {
	s := start(t)
	reader := wstest.Dial(t, s.Addr, wstest.Text)
	reader.Subscribe("mist.*")
	first, second := envelope("1", "eval.run", "{\"suite\": \"a<b\",\n\"n\":1}"), envelope("2", "eval.run", `null`)
	id := s.send(202, first+"\n").Header.Get("Annal-Id")
	if got := reader.Next(); got.ID != id || string(got.Payload.Data) != first {
		t.Errorf("delivered as %s", got)
	}
	s.do(202, "POST /", second)
	s.rebuild()
	for _, repeat := range []string{first, envelope("1", "eval.run", `{"n":1,"suite":"a\u003cb"}`)} {
		if h := s.send(202, repeat).Header; h.Get("Annal-Id") != id || h.Get("Annal-Duplicate") != "true" {
			t.Errorf("a repeat got %v", h)
		}
	}
	s.send(409, envelope("1", "eval.run", `{"n":2}`))
	other := strings.Replace(first, `"test"`, `"other"`, 1)
	s.send(202, other)
	s.wantStored("mist.eval.run", first, second, other)
}

func TestPingGetsOnePong(t *testing.T) {
	s := start(t)
	ping := envelope("p", "health.ping", `{"from":"me"}`)
	var replies [8]wstest.Response
	var senders sync.WaitGroup
	for i := range replies {
		senders.Go(func() { replies[i], _ = wstest.Try("POST", s.URL+"/mist", ping) })
	}
	senders.Wait()
	s.rebuild()
	want := s.send(200, ping).Body
	for _, r := range replies {
		if r.Body != want {
			t.Errorf("got %v, want %s", r, want)
		}
	}
	if pong := payloadOf[mist.HealthPong](t, want, "health.pong"); pong.From != "annal" || pong.Version != "1" {
		t.Errorf("got %+v", pong)
	}
	s.send(202, want) // as when an export is imported again
	s.wantStored("mist.health.pong", strings.TrimSpace(want))
}

func TestBadInputIsRefusedWithItsCause(t *testing.T) {
	s := start(t, func(c *config.Config) { c.Limits.MaxMessageSize = 64 << 10 })
	good := envelope("1", "t", `{"a":1}`)
	corrupt := strings.Replace(good, `"a":1`, `"a":2`, 1)
	for body, cause := range map[string]string{
		"": "invalid JSON", good + good: "invalid JSON", corrupt: "checksum", envelope("", "t", "1"): "no id", envelope("1", "a.*", "1"): "channel name",
		strings.Replace(good, `"1"`, `"99"`, 1): "version", envelope("1", "trace.span", `{"trace_id":1}`): "trace_id", envelope("1", "infer.request", `[]`): "object",
	} {
		if r := s.send(400, body); !strings.Contains(r.Body, cause) || !strings.HasPrefix(r.Header.Get("Content-Type"), "text/plain") {
			t.Errorf("%s: got %v, want %q", body, r, cause)
		}
	}
	s.send(413, envelope("1", "t", `"`+strings.Repeat("x", 200<<10)+`"`))
	s.send(400, good, "Annal-Via: ?")
	s.do(405, "GET /mist", "")
	s.do(400, "GET /mist/runs/x/spans", "")
	s.do(413, "POST /mist/import", strings.Repeat("1\n", 1001))
	s.wantStored("mist.t")

	s.Config.MIST.AllowBadChecksums = true
	s.Restart()
	s.send(202, corrupt)
	if page := s.do(200, "GET /v1/channels/mist.t/messages", "").Body; !strings.Contains(page, `"bad_checksum":true`) {
		t.Errorf("not marked: %s", page)
	}
}
