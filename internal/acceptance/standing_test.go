package acceptance

import (
	"bufio"
	"fmt"
	"net"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/annal-project/annal/internal/wstest"
)

// shortLived returns a token for "room" that is about to expire.
func (s site) shortLived(user string) string {
	all := rightsOf(user, "room")
	all["exp"] = time.Now().Add(2 * time.Second)
	return s.Token(all)
}

func TestExpiryEndsDeliveryUnlessTheTokenIsRenewed(t *testing.T) {
	t.Parallel()
	s := start(t)
	stale, lasting, other := s.Token(claims{"sub": "ada", "exp": time.Now().Add(-time.Minute)}), s.tokenFor("ada", "room"), s.tokenFor("bob", "room")
	token := s.shortLived("ada")
	renewed, idle, refused := s.connect(token), s.connect(token), s.connect(token)
	events := s.stream(token, "/v1/channels/room/events")
	for _, p := range []*wstest.Peer{renewed, idle, refused} {
		p.Subscribe("room")
	}
	renewed.Ask(renewal(lasting), "response")
	for token, reason := range map[string]string{stale: "token_expired", other: "forbidden", "not.a.token": "unauthorized", "": "unauthorized"} {
		wantReason(t, refused.Ask(renewal(token), "error"), reason)
	}
	refused.Request(`{"action":"history","channel":"room"}`)

	wantCutOff(t, idle, "token_expired", closeExpired)
	wantCutOff(t, refused, "token_expired", closeExpired)
	events.wantEnd("token_expired")
	s.refusedConnect(token, "token_expired", closeExpired)
	s.post(s.admin, "room", "later")
	renewed.Expect("later")
}

func TestRenewalReplacesTheRights(t *testing.T) {
	t.Parallel()
	s := start(t)
	ada := s.connect(s.Token(claims{"sub": "ada", "roles": adminRole}))
	ada.Subscribe("chat.*")
	ada.Subscribe("chat.lost")
	ada.Subscribe("news.*")
	ada.Ask(renewal(s.tokenFor("ada", "chat.kept")), "response")
	ended := map[string]bool{}
	for range 2 {
		e := ada.Next()
		wantReason(t, e, "forbidden")
		ended[e.Channel] = true
	}
	if !ended["chat.lost"] || !ended["news.*"] {
		t.Fatalf("the subscriptions that ended are %v", ended)
	}
	if members := s.must(s.admin, "GET /v1/channels/chat.lost/presence", ""); strings.Contains(members, "ada") {
		t.Fatalf("she is still among %s", members)
	}
	for _, channel := range []string{"chat.lost", "news.today", "chat.kept"} {
		s.post(s.admin, channel, "in "+channel)
	}
	ada.Expect("in chat.kept")
	wantReason(t, ada.Ask(wstest.Message{Type: "publish", Channel: "chat.lost"}, "error"), "forbidden")

	ada.Ask(renewal(s.tokenFor("ada", "chat.*")), "response")
	s.post(s.admin, "chat.new", "widened")
	ada.Expect("widened")
}

func TestCursorBelongsToItsPrincipal(t *testing.T) {
	t.Parallel()
	s := start(t)
	ada := s.connect(s.tokenFor("ada", "room"), "client_key=shared")
	ada.Subscribe("room", `"manual_ack":true`)
	ada.Subscribe("room", `"durable":"shared"`, `"manual_ack":true`)
	ada.Drop()
	s.post(s.admin, "room", "missed")

	bob := s.connect(s.tokenFor("bob", "room"), "client_key=shared")
	ack := wstest.Message{Type: "ack", Channel: "room", RefID: s.post(s.admin, "room", "missed too")}
	wantReason(t, bob.Ask(ack, "error"), "not_found")
	bob.Subscribe("room", `"durable":"shared"`, `"presence":false`)
	ack.RefID = s.post(s.admin, "room", "live")
	bob.Expect("live")
	bob.Ask(ack, "ack")

	ada = s.connect(s.tokenFor("ada", "room"))
	ada.Subscribe("room", `"durable":"shared"`, `"presence":false`)
	ada.Expect("missed", "missed too", "live")
}

func TestKickClosesEveryConnectionOfOnePrincipal(t *testing.T) {
	t.Parallel()
	s := start(t)
	token := s.tokenFor("ada", "room")
	tab, silent, bob := s.connect(token), s.connect(token), s.connect(s.tokenFor("bob", "room"))
	tab.Subscribe("room", `"presence":false`)
	events := s.stream(token, "/v1/channels/room/events")
	bob.Subscribe("room")
	bob.Notice("join")

	s.must(s.admin, "POST /v1/principals/ada/kick", "")
	s.post(s.admin, "room", "after the kick")
	wantCutOff(t, tab, "kicked", closeKicked)
	wantCutOff(t, silent, "kicked", closeKicked)
	events.wantEnd("kicked")
	if a, b := bob.Next(), bob.Next(); a.Text()+b.Text() != "after the kick" || a.Metadata.Event+b.Metadata.Event != "leave" {
		t.Fatalf("bob got %v and %v; want the message and her leaving", a, b)
	}
	s.connect(token).Publish("room", "back")
}

func TestRevocationLastsUntilItIsLifted(t *testing.T) {
	t.Parallel()
	s := start(t)
	old, undated := s.tokenFor("ada", "room"), s.Token(claims{"sub": "ada", "iat": nil})
	socket, events := s.connect(old), s.stream(old, "/v1/channels/room/events")
	s.must(s.admin, "POST /v1/principals/ada/revoke", "")
	wantCutOff(t, socket, "revoked", closeKicked)
	events.wantEnd("revoked")

	later := s.tokenFor("ada", "room")
	s.acrossRestarts(func() {
		for _, token := range []string{old, undated} {
			s.refusedConnect(token, "revoked", closeKicked)
			s.call(token, "GET /v1/inbox", "").Problem(t, http.StatusUnauthorized, "revoked")
		}
		p := s.connect(later)
		defer p.Drop()
		wantReason(t, p.Ask(renewal(old), "error"), "revoked")
		p.Publish("room", "with a later token")
	})
	s.must(s.admin, "POST /v1/principals/ada/reinstate", "")
	s.acrossRestarts(func() { s.post(old, "room", "reinstated") })
}

func TestRequestBegunBeforeARevocationIsRefused(t *testing.T) {
	t.Parallel()
	s := start(t)
	conn, err := net.Dial("tcp", s.Addr)
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close()
	_ = conn.SetDeadline(time.Now().Add(wstest.Patience))
	answers := bufio.NewReader(conn)
	send := func(text string, want int) {
		t.Helper()
		fmt.Fprint(conn, text)
		r, err := http.ReadResponse(answers, nil)
		if err != nil || r.StatusCode != want {
			t.Fatalf("got %v (%v); want %d", r, err, want)
		}
		_ = r.Body.Close()
	}
	send("POST /v1/channels/room/messages HTTP/1.1\r\nHost: "+s.Addr+"\r\nAuthorization: Bearer "+s.tokenFor("ada", "room")+
		"\r\nExpect: 100-continue\r\nContent-Length: 4\r\n\r\n", http.StatusContinue)
	s.must(s.admin, "POST /v1/principals/ada/revoke", "")
	send("late", http.StatusUnauthorized)
	if texts := s.history("room"); len(texts) > 0 {
		t.Fatalf("%q was stored", texts)
	}
}
