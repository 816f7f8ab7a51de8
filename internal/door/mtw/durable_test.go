package mtw_test

import (
	"testing"

	"github.com/annal-project/annal/internal/testserver"
	"github.com/annal-project/annal/internal/wstest"
)

const noPresence = `"presence":false`

func TestDurableCursorFollowsAnsweredPings(t *testing.T) {
	wstest.EachMode(t, func(t *testing.T, mode wstest.Mode) {
		s := testserver.Start(t)
		post(t, s, "room", "a", "b")
		p := wstest.Dial(t, s.Addr, mode)
		p.Subscribe("room", `"durable":"d","history":1`)
		awaitConfirmed(t, s, p, p.Expect("b").ID)
		post(t, s, "room", "c") // sent, but never read
		p.Drop()

		s.Restart()
		p = wstest.Dial(t, s.Addr, mode)
		p.Subscribe("room", `"durable":"d","since":0`, noPresence)
		p.Expect("c")
		for user, name := range map[string]string{"user=bob": `"durable":"d"`, "": `"durable":"other"`} {
			p = wstest.Dial(t, s.Addr, mode, user)
			p.Subscribe("room", name, `"since":0`, noPresence)
			p.Expect("a", "b", "c")
		}
	})
}

func TestManualAckAndForget(t *testing.T) {
	wstest.EachMode(t, func(t *testing.T, mode wstest.Mode) {
		s := testserver.Start(t)
		ids := post(t, s, "jobs.x", "a", "b", "c")
		resume := func(want ...string) *wstest.Peer {
			t.Helper()
			p := wstest.Dial(t, s.Addr, mode)
			p.Subscribe("jobs.*", `"durable":"d","manual_ack":true,"since":0`)
			p.Expect(want...)
			p.Sync()
			p.Sync()
			return p
		}
		resume("a", "b", "c").Drop()
		p := resume("a", "b", "c")
		p.Ask(message{Type: "ack", Channel: "jobs.*", RefID: ids[1]}, "ack")
		p.Ask(message{Type: "ack", Channel: "jobs.*", RefID: ids[0]}, "ack") // moves nothing back
		refused(t, p.Ask(message{Type: "ack", Channel: "jobs.*", RefID: "x"}, "error"), 400, "bad_cursor", "ref_id")
		refused(t, p.Ask(message{Type: "ack", Channel: "jobs.x", RefID: ids[2]}, "error"), 404, "not_found", "subscription")
		p.Ask(message{Type: "unsubscribe", Channel: "jobs.*"}, "response")
		p.Drop()

		s.Restart()
		resume("c").Ask(message{Type: "unsubscribe", Channel: "jobs.*", Metadata: `"forget":true`}, "response")
		p = resume("a", "b", "c")
		p.Subscribe("plain")
		refused(t, p.Ask(message{Type: "ack", Channel: "plain", RefID: ids[2]}, "error"), 400, "bad_request", "durable")
	})
}

func TestClientKeyRestoresSubscriptions(t *testing.T) {
	wstest.EachMode(t, func(t *testing.T, mode wstest.Mode) {
		s := testserver.Start(t)
		connect := func(params ...string) *wstest.Peer {
			p := wstest.Dial(t, s.Addr, mode, params...)
			p.Connect()
			return p
		}
		p := connect("client_key=tab")
		for _, name := range []string{"room", "news.*", "left"} {
			p.Subscribe(name)
		}
		p.Ask(message{Type: "unsubscribe", Channel: "left"}, "response")
		post(t, s, "room", "seen")
		awaitConfirmed(t, s, p, p.Expect("seen").ID)
		p.Drop()
		post(t, s, "left", "unwanted")
		post(t, s, "room", "missed")

		p = connect("client_key=tab")
		awaitConfirmed(t, s, p, p.Expect("missed").ID)
		p.Publish("room", "its own")
		p.Drop()
		s.Restart()
		post(t, s, "news.x", "missed too")
		p = connect("client_key=tab")
		p.Expect("missed too")
		post(t, s, "room", "live")
		p.Expect("live")

		for _, stranger := range []*wstest.Peer{connect("client_key=tab", "user=bob"), connect("client_key=other")} {
			stranger.Subscribe("marker", `"echo":true`, noPresence)
			stranger.Publish("marker", "first")
			stranger.Expect("first")
		}
	})
}

// A reloaded page has the same key, but listens only once it has subscribed again.
func TestSubscribingAfterARestoreMissesNothing(t *testing.T) {
	wstest.EachMode(t, func(t *testing.T, mode wstest.Mode) {
		s := testserver.Start(t)
		p := wstest.Dial(t, s.Addr, mode, "client_key=tab")
		p.Connect()
		p.Subscribe("room")
		p.Drop()
		post(t, s, "room", "missed")
		p = wstest.Dial(t, s.Addr, mode, "client_key=tab")
		p.Connect()
		awaitConfirmed(t, s, p, p.Expect("missed").ID)
		p.Subscribe("room")
		p.Notice("presence_reset")
		post(t, s, "room", "live")
		p.Expect("missed", "live")
	})
}

func TestEndOfTheOldSocketLeavesTheNewOneAlone(t *testing.T) {
	wstest.EachMode(t, func(t *testing.T, mode wstest.Mode) {
		s := testserver.Start(t)
		old, renewed := wstest.Dial(t, s.Addr, mode, "client_key=tab"), wstest.Dial(t, s.Addr, mode, "client_key=tab")
		id := old.Connect()
		old.Subscribe("room")
		equal(t, "the new connection's id", renewed.Connect(), id)
		old.Drop()
		disconnectReason(t, s, id)
		equal(t, "presence", members(t, s, "room"), `[{"conn_id":"`+id+`"}]`)
		post(t, s, "room", "still here")
		renewed.Expect("still here")
	})
}
