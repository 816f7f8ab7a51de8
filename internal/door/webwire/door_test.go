package webwire_test

import (
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/coder/websocket"

	"github.com/annal-project/annal/config"
	"github.com/annal-project/annal/internal/testserver"
	"github.com/annal-project/annal/internal/webwiretest"
	"github.com/annal-project/annal/internal/wstest"
)

var (
	dial       = webwiretest.Dial
	publishing = webwiretest.Publishing
)

func post(t *testing.T, s *testserver.Server, channel, text string) string {
	t.Helper()
	return wstest.Decode[wstest.Data](t, wstest.Do(t, "POST", s.URL+"/v1/channels/"+channel+"/messages", text), http.StatusCreated).ID
}

func wantStored(t *testing.T, s *testserver.Server, channel, want string) {
	t.Helper()
	var texts []string
	for _, m := range wstest.Get[wstest.Page](t, s.URL+"/v1/channels/"+channel+"/messages").Messages {
		texts = append(texts, m.Text())
	}
	if got := strings.Join(texts, " "); got != want {
		t.Errorf("%s holds %q; want %q", channel, got, want)
	}
}

func TestChannelsAreSharedWithTheOtherDoors(t *testing.T) {
	t.Parallel()
	s := testserver.Start(t)
	native := wstest.Dial(t, s.Addr, wstest.Text)
	native.Subscribe("room", `"presence":false`)
	first := post(t, s, "room", "one")
	p := dial(t, s.Addr, "user=ada")
	p.Ask(publishing(1, "room", "two"), `3 1 1 {"Ok":{"id":"…","seq":2,"duplicate":false}}`)
	native.Expect("one", "two")
	p.Ask(`2 2 annal.Channels.subscribe {"channel":"room","after":"`+first+`"}`, `3 2 2 {"Ok":{"cursor":"`+first+`","reset":false}}`)
	p.Want(`1 3 annal.Peer.message {"subscription":"room","message":{"id":"…","kind":"publish","channel":"room","seq":2,"sender":"ada","payload":{"Text":"two"},"metadata":"{…}"}}`)
	p.Ask(`1 3 annal.Channels.publish {"channel":"room","payload":{"Binary":"/wA="},"metadata":"{\"a\":1}"}`, `1 4 …"payload":{"Binary":"/wA="},"metadata":"{\"a\":1,…`)
	p.Ask(`2 4 annal.Channels.unsubscribe {"channel":"room"}`, `3 5 4 {"Ok":null}`)
	const once = ` annal.Channels.publish {"channel":"room","payload":{"Json":"[1]"},"idempotency_key":"k"}`
	p.Ask("2 5"+once, `3 6 5 …"seq":4,"duplicate":false}}`)
	p.Ask("2 6"+once, `3 7 6 …"seq":4,"duplicate":true}}`)
	p.Ask(`2 7 annal.Channels.history {"channel":"room","limit":1}`, `3 8 7 {"Ok":{"has_more":true,"messages":[{…"payload":{"Json":"[1]"}…}]}}`)
	p.Ask(`2 8 annal.Channels.publish {"channel":"room","expected_seq":1}`, `3 9 8 {"Err":{"code":409,"reason":"seq_conflict",…`)
	p.Send(publishing(9, "last", "word"), "-1")
	if before := p.Closed(websocket.StatusNormalClosure, "normal"); len(before) != 2 || before[1] != "-1" {
		t.Errorf("got %q; want an answer and then -1", before)
	}
	if log := wstest.Do(t, "GET", s.URL+"/v1/log?kind=ledger", "").Body; strings.Contains(log, "ledger") {
		t.Errorf("a peer without a key left %s", log)
	}
}

func TestBadRequestsGetTheirCodeAndCostNothing(t *testing.T) {
	t.Parallel()
	s := testserver.Start(t)
	p := dial(t, s.Addr, "")
	for request, code := range map[string]string{
		"get_time":                                             "ServiceNotFound",
		"nobody.Home.knock":                                    "ServiceNotFound",
		"annal.Channels.nope":                                  "MethodNotFound",
		"annal.Channels.publish":                               "ValidationError bad_request: the data must be a JSON object…",
		"annal.Channels.history [1]":                           "ValidationError bad_request: the data must be a JSON object",
		`annal.Channels.publish {"channel":"a b*"}`:            "ValidationError bad_channel: …",
		`annal.Channels.publish {"channel":"a","payload":"x"}`: "ValidationError bad_request: payload: …",
		`annal.Channels.publish {"channel":"a","payload":{"Json":"{"}}`:     "ValidationError bad_request: …",
		`annal.Channels.publish {"channel":"a","payload":{"Binary":"!"}}`:   "ValidationError bad_request: payload: …",
		`annal.Channels.subscribe {"channel":"a","after":"x"}`:              "ValidationError bad_cursor: after: …",
		`annal.Services.register {"service":"annal.Channels"}`:              "ValidationError bad_request: service: …",
		"annal.Channels.publish " + strings.Repeat("x", wstest.MaxBody+100): "ValidationError too_large: …",
	} {
		p.Send("1 1 " + request) // never answered
		p.Ask("2 2 "+request, "4 … 2 "+code)
	}
	p.Send("3 3 99 null", publishing(4, "a", "kept"), "7 5 what")
	if before := p.Closed(websocket.StatusProtocolError, "bad_request: a frame is…"); len(before) != 2 || !strings.HasPrefix(before[0], `3 13 4 {"Ok"`) {
		t.Errorf("got %q; want the answer to the publish, and -1", before)
	}
	wantStored(t, s, "a", "kept")
	for _, query := range []string{"last_id=1", "client_key=k&last_id=x"} {
		if _, r := webwiretest.Open(t, s.Addr, query); r.Status != http.StatusBadRequest || !strings.Contains(r.Body, "last_id") {
			t.Errorf("%s got %d %s", query, r.Status, r.Body)
		}
	}
}

func TestPeersCallEachOtherByteForByte(t *testing.T) {
	t.Parallel()
	s := testserver.Start(t, func(cfg *config.Config) { cfg.Limits.MaxMessageSize = 1 << 10 })
	responder, caller := dial(t, s.Addr, ""), dial(t, s.Addr, "")
	responder.Ask(`2 1 annal.Services.register {"service":"chat.Server"}`, `3 1 1 {"Ok":null}`)
	if err := caller.Write(t.Context(), websocket.MessageBinary, []byte("2 1 chat.Server.send \xff a")); err != nil {
		t.Fatal(err)
	}
	if responder.Want("2 2 chat.Server.send \xff a"); responder.Kind != websocket.MessageBinary {
		t.Error("invalid UTF-8 was sent as text")
	}
	responder.Send("3 2 2")
	if caller.Want("3 1 1 null"); caller.Kind != websocket.MessageBinary {
		t.Error("a binary request was answered in text")
	}
	for _, exchange := range [][2]string{
		{"3 3 3 plain words", "3 2 2 plain words"},
		{"4 4 4 MethodNotFound here", "4 3 2 MethodNotFound"},
		{"4 5 5 DeserializerError no x", "4 4 2 ValidationError no x"},
		{"4 6 6", "4 5 2 InternalError"},
		{"3 7 7 " + strings.Repeat("x", 2<<10), "4 6 2 InternalError the responder's answer was refused: …"},
	} {
		caller.Send(`2 2 chat.Server.ask {"x": 1}`)
		responder.Want(`2 … chat.Server.ask {"x": 1}`)
		responder.Send(exchange[0])
		caller.Want(exchange[1])
	}
	caller.Send("1 3 chat.Server.wave")
	responder.Want("2 8 chat.Server.wave")
	responder.Send("3 8 8 1")
	responder.Ask(`2 9 annal.Services.unregister {"service":"chat.Server"}`, `3 9 9 {"Ok":null}`)
	caller.Ask("2 4 chat.Server.send", "4 7 4 ServiceNotFound")
}

func TestCallsCrossToAndFromTheNativeDoor(t *testing.T) {
	t.Parallel()
	s := testserver.Start(t)
	p, native := dial(t, s.Addr, ""), wstest.Dial(t, s.Addr, wstest.Text)
	native.Request(`{"action":"responder.register","channel":"Clock"}`)
	p.Send("2 1 Clock.now")
	task := native.Next()
	if !strings.Contains(string(task.Raw), `"method":"now"`) {
		t.Errorf("%v does not name its method", task)
	}
	native.Output("stream", task.ID, wstest.TextPayload("no"))
	native.Output("stream_end", task.ID, wstest.TextPayload("on"))
	p.Want(`3 1 1 "noon"`)

	p.Ask(`2 2 annal.Services.register {"service":"Math"}`, `3 2 2 {"Ok":null}`)
	id := native.Send(wstest.Message{Type: "request", Channel: "Math", Payload: wstest.JSONPayload("[2,3]"), Metadata: `"method":"add"`})
	p.Want("2 3 Math.add [2,3]")
	p.Send("3 3 3 5")
	if e := native.Want("response", id); string(e.Payload.Data) != "5" {
		t.Errorf("got %v; want 5", e)
	}
	native.Send(wstest.Message{Type: "request", Channel: "Math", Payload: wstest.TextPayload("hi"), Metadata: `"method":"Other.smuggled x"`})
	p.Want(`2 4 Math.call "hi"`)
}

func TestSubscribingToAPendingCallsRunLeavesItsAnswer(t *testing.T) {
	t.Parallel()
	for _, query := range []string{"", "client_key=k"} {
		s := testserver.Start(t)
		p, native := dial(t, s.Addr, query), wstest.Dial(t, s.Addr, wstest.Text)
		native.Request(`{"action":"responder.register","channel":"Clock"}`)
		await := func(part string) {
			for frame := ""; !strings.Contains(frame, part); {
				frame = p.Next()
			}
		}
		p.Send("2 1 Clock.now")
		task := native.Next()
		channel := `{"channel":"_run.` + task.ID + `"}`
		p.Send("2 2 annal.Channels.subscribe " + channel)
		await(` 2 {"Ok":{`)
		p.Send("2 3 annal.Channels.unsubscribe " + channel)
		await(` 3 {"Ok":null`)
		p.Send("2 4 annal.Channels.subscribe " + channel)
		await(` 4 {"Ok":{`)
		native.Output("response", task.ID, wstest.TextPayload("noon"))
		await(` 1 "noon"`)
	}
}

func TestShutdownSaysGoodbye(t *testing.T) {
	t.Parallel()
	s := testserver.Start(t)
	p := dial(t, s.Addr, "")
	p.Ask(publishing(1, "a", "x"), "3 1 1 …")
	stopped := make(chan struct{})
	go func() {
		defer close(stopped)
		s.Stop()
	}()
	p.Want("-1")
	p.Closed(websocket.StatusGoingAway, "server_shutdown")
	<-stopped
}

func TestAPeerThatStopsReadingIsCut(t *testing.T) {
	t.Parallel()
	for name, tweak := range map[string]func(*config.Timeouts){
		"unanswered ping": func(timeouts *config.Timeouts) {
			timeouts.Ping, timeouts.Pong = config.Duration(20*time.Millisecond), config.Duration(20*time.Millisecond)
		},
		"stalled write": func(timeouts *config.Timeouts) { timeouts.Write = config.Duration(50 * time.Millisecond) },
	} {
		s := testserver.Start(t, func(cfg *config.Config) { tweak(&cfg.Timeouts) })
		post(t, s, "big", strings.Repeat("x", 512<<10))
		p := dial(t, s.Addr, "")
		for i := 0; i < 64 && name == "stalled write"; i++ {
			_ = p.Write(t.Context(), websocket.MessageText, []byte(`2 1 annal.Channels.history {"channel":"big"}`)) // it may be cut already
		}
		wstest.Eventually(t, "the peer is cut for its "+name, func() bool {
			return strings.Contains(wstest.Do(t, "GET", s.URL+"/v1/log?kind=disconnect&door=webwire", "").Body, "timeout")
		})
	}
}
