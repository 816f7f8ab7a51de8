package mtw_test

import (
	"encoding/json"
	"testing"

	"github.com/annal-project/annal/internal/testserver"
	"github.com/annal-project/annal/internal/wstest"
)

func members(t *testing.T, s *testserver.Server, channel string) string {
	t.Helper()
	return string(wstest.Get[struct{ Members json.RawMessage }](t, s.URL+"/v1/channels/"+channel+"/presence").Members)
}

func TestPresence(t *testing.T) {
	wstest.EachMode(t, func(t *testing.T, mode wstest.Mode) {
		s := testserver.Start(t)
		ann, unnamed, deaf := wstest.Dial(t, s.Addr, mode, "user=ann"), wstest.Dial(t, s.Addr, mode), wstest.Dial(t, s.Addr, mode)
		annID, unnamedID := ann.Connect(), unnamed.Connect()
		equal(t, "the member count", ann.Subscribe("room").Members, 1)
		equal(t, "the member count", unnamed.Subscribe("room").Members, 2)
		equal(t, "the newcomer's notice", unnamed.Notice("join").Metadata, wstest.Metadata{Event: "join", ConnID: annID, UserID: "ann"})
		e := ann.Notice("join")
		equal(t, "the notice", e.Channel+" "+e.Metadata.ConnID+e.Metadata.UserID, "room "+unnamedID)

		equal(t, "the member count", deaf.Subscribe("room", noPresence).Members, 3)
		ann.Notice("join")
		unnamed.Drop()
		equal(t, "who left", ann.Notice("leave").Metadata.ConnID, unnamedID)
		post(t, s, "room", "no notice came first")
		deaf.Expect("no notice came first")
	})
}

func TestUserIsPresentUntilTheLastTabCloses(t *testing.T) {
	wstest.EachMode(t, func(t *testing.T, mode wstest.Mode) {
		s := testserver.Start(t)
		watcher, first, second := wstest.Dial(t, s.Addr, mode), wstest.Dial(t, s.Addr, mode, "user=ann"), wstest.Dial(t, s.Addr, mode, "user=ann")
		watcher.Subscribe("room")
		firstID := first.Connect()
		first.Subscribe("room")
		equal(t, "the member count", second.Subscribe("room").Members, 2)
		joined := watcher.Notice("join").Metadata
		first.Drop()
		disconnectReason(t, s, firstID)
		post(t, s, "room", "no notice came first")
		watcher.Expect("no notice came first")
		second.Ask(message{Type: "unsubscribe", Channel: "room"}, "response")
		// Upstream's client finds the member to remove by conn_id.
		equal(t, "the leave", watcher.Notice("leave").Metadata, wstest.Metadata{Event: "leave", ConnID: joined.ConnID, UserID: "ann"})
	})
}

func TestRestartAndReplayReviveNobody(t *testing.T) {
	t.Parallel()
	s := testserver.Start(t)
	wstest.Dial(t, s.Addr, wstest.Text, "user=ann", "client_key=tab").Subscribe("room")
	post(t, s, "room", "old")
	s.Restart()
	equal(t, "presence", members(t, s, "room"), "[]")
	p := wstest.Dial(t, s.Addr, wstest.Text)
	equal(t, "the member count", p.Subscribe("room", `"since":0`).Members, 1)
	p.Expect("old")
}
