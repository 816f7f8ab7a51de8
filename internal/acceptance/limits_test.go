package acceptance

import (
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/coder/websocket"

	"github.com/annal-project/annal/config"
	"github.com/annal-project/annal/internal/wstest"
)

func subscribeTo(channel string) wstest.Message {
	return wstest.Message{Type: "subscribe", Channel: channel}
}

func TestPrincipalsConnectionsCountSocketsAndStreams(t *testing.T) {
	t.Parallel()
	s := start(t, func(cfg *config.Config) { cfg.Limits.Principal.Connections = 2 })
	const path = "/v1/channels/room/events"
	token := s.tokenFor("ada", "room")
	socket, _ := s.connect(token), s.stream(token, path)
	s.refusedConnect(token, "limit", websocket.StatusTryAgainLater)
	_, refusal := s.openStream(token, path)
	refusal.Problem(t, http.StatusTooManyRequests, "limit")

	s.post(token, "room", "a single request is no connection")
	s.connect(s.tokenFor("bob"))
	for range 3 {
		s.connect(s.admin)
	}
	socket.Drop()
	wstest.Eventually(t, "the place is free", func() bool {
		events, _ := s.openStream(token, path)
		return events != nil
	})
}

func TestPrincipalsSubscriptionsCountOverItsConnections(t *testing.T) {
	t.Parallel()
	s := start(t, func(cfg *config.Config) { cfg.Limits.Principal.Subscriptions = 2 })
	token := s.tokenFor("ada", "*")
	first, second := s.connect(token), s.connect(token)
	first.Subscribe("a")
	second.Subscribe("b")
	second.Subscribe("b", `"since":0`)
	wantReason(t, second.Ask(subscribeTo("c"), "error"), "limit")
	_, refusal := s.openStream(token, "/v1/channels/c/events")
	refusal.Problem(t, http.StatusTooManyRequests, "limit")
	s.connect(s.tokenFor("bob", "*")).Subscribe("c")

	second.Ask(wstest.Message{Type: "unsubscribe", Channel: "b"}, "response")
	second.Subscribe("c")
	first.Drop()
	wstest.Eventually(t, "its subscription is released", func() bool { return second.Answer(second.Send(subscribeTo("d"))).Type == "response" })
}

func TestRateLimitRefusesARequestAndOnlySlowsASocket(t *testing.T) {
	t.Parallel()
	const burst = 50
	s := start(t, func(cfg *config.Config) { cfg.Limits.Principal.Rate, cfg.Limits.Principal.Burst = 1, burst })
	token := s.tokenFor("ada", "room")
	batch := `{"messages":[` + strings.Repeat(`{"channel":"room"},`, burst-2) + `{"channel":"room"}]}`
	socket := s.connect(token)
	s.must(token, "POST /v1/batch", batch)
	s.call(token, "POST /v1/batch", batch).Problem(t, http.StatusTooManyRequests, "limit")
	if seq := socket.Publish("room", "waited for").Seq; seq != burst {
		t.Fatalf("the message after one batch has seq %d", seq)
	}
	for _, other := range []string{s.tokenFor("bob", "room"), s.admin, s.admin} {
		s.must(other, "POST /v1/batch", batch)
	}
}

func TestMaxMembersCountsPeople(t *testing.T) {
	t.Parallel()
	s := start(t, func(cfg *config.Config) { cfg.Channels = []config.Channel{{Pattern: "duo.*", MaxMembers: 2}} })
	join := func(token string) *wstest.Peer {
		p := s.connect(token)
		p.Subscribe("duo.1")
		return p
	}
	join(s.tokenFor("ada", "*"))
	bob := join(s.tokenFor("bob", "*"))
	join(s.tokenFor("ada", "*"))
	token := s.tokenFor("eve", "*")
	eve := s.connect(token, "client_key=k")
	wantReason(t, eve.Ask(subscribeTo("duo.1"), "error"), "channel_full")
	_, refusal := s.openStream(token, "/v1/channels/duo.1/events")
	refusal.Problem(t, http.StatusTooManyRequests, "channel_full")
	if inbox := s.must(token, "GET /v1/inbox", ""); strings.Contains(inbox, "duo.1") {
		t.Fatalf("the channel that refused her is in %s", inbox)
	}
	eve.Subscribe("duo.2")

	for _, p := range []*wstest.Peer{join(s.admin), bob} {
		p.Ask(wstest.Message{Type: "unsubscribe", Channel: "duo.1"}, "response")
	}
	if members := eve.Subscribe("duo.1").Members; members != 2 {
		t.Fatalf("the channel has %d members", members)
	}
}

func TestStrangerIsDroppedAndLeavesNoRecord(t *testing.T) {
	t.Parallel()
	quick := start(t, func(cfg *config.Config) { cfg.Timeouts.Auth = config.Duration(50 * time.Millisecond) })
	wstest.Dial(t, quick.Addr, wstest.Text).Closed(websocket.StatusPolicyViolation)

	s := start(t, func(cfg *config.Config) { cfg.Timeouts.Auth = config.Duration(time.Hour) })
	chatty := wstest.Dial(t, s.Addr, wstest.Batch)
	chatty.SendRaw(slices.Repeat([]string{`{"type":"ping"}`}, 100)...)
	if _, answers := chatty.Closed(websocket.StatusPolicyViolation); len(answers) > 20 {
		t.Errorf("a stranger got %d answers", len(answers))
	}
	large := wstest.Dial(t, s.Addr, wstest.Text)
	large.Send(wstest.Message{Type: "connect", Metadata: connectWith(s.admin).Metadata, Payload: wstest.TextPayload(strings.Repeat("x", 20<<10))})
	if e, err := large.Read(); err == nil {
		wantReason(t, e, "too_large")
	} else if websocket.CloseStatus(err) != websocket.StatusMessageTooBig {
		t.Fatal(err)
	}
	hasty := wstest.Dial(t, s.Addr, wstest.Text, "user=root")
	wantReason(t, hasty.Ask(wstest.Message{Type: "publish", Channel: "room"}, "error"), "unauthorized")
	hasty.Closed(websocket.StatusPolicyViolation)

	first := s.post(s.admin, "room", "")
	if log := wstest.Decode[wstest.Log](t, s.call(s.admin, "GET /v1/log?before="+first, ""), http.StatusOK); len(log.Records) > 0 {
		t.Fatalf("strangers left %+v", log.Records)
	}
}
