package acceptance

import (
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/annal-project/annal/config"
	"github.com/annal-project/annal/internal/wstest"
)

func wantParts(t *testing.T, got string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(got, part) {
			t.Fatalf("%s lacks %s", got, part)
		}
	}
}

func TestChangesThroughOneDoorShowInTheOthers(t *testing.T) {
	t.Parallel()
	s := start(t)
	ada, bob := s.tokenFor("ada", "room"), s.tokenFor("bob", "room")
	edited, deleted := s.post(ada, "room", "first"), s.post(ada, "room", "second")
	s.connect(ada).Request(`{"action":"edit","channel":"room","id":"` + edited + `","payload":{"kind":"Text","data":"better"}}`)
	s.must(ada, "DELETE /v1/channels/room/messages/"+deleted, "")

	socket, events := s.connect(bob), s.stream(bob, "/v1/channels/room/events", "Last-Event-ID: "+deleted)
	socket.Subscribe("room", `"after":"`+deleted+`"`, `"presence":false`)
	for _, parts := range [][]string{
		{`"type":"event"`, `"change":"edit"`, `"target_id":"` + edited, `"seq":3`, "better"},
		{`"type":"event"`, `"change":"delete"`, `"target_id":"` + deleted, `"target_seq":2`},
	} {
		_, data := events.next()
		wantParts(t, data, parts...)
		wantParts(t, string(socket.Next().Raw), parts...)
	}
	if texts := s.history("room"); !slices.Equal(texts, []string{"better", ""}) {
		t.Fatalf("history has %q", texts)
	}
	wantParts(t, s.must(bob, "GET /v1/inbox", ""), `"unread":1`, `"deleted":true`)
	socket.Request(`{"action":"mark_read","channel":"room","id":"` + deleted + `"}`)
	wantParts(t, s.must(bob, "PUT /v1/channels/room/read?id="+edited, ""), `"read_seq":2`, `"unread":0`)
}

func TestErasureIsAnsweredOnceTheBytesAreGone(t *testing.T) {
	t.Parallel()
	s := start(t)
	ada := s.tokenFor("ada", "*")
	for channel, erase := range map[string]func(id string){
		"http": func(id string) { s.must(ada, "DELETE /v1/channels/http/messages/"+id+"?erase=true", "") },
		"socket": func(id string) {
			s.connect(ada).Request(`{"action":"delete","channel":"socket","erase":true,"id":"` + id + `"}`)
		},
		"channel": func(string) { s.must(s.admin, "DELETE /v1/channels/channel?erase=true", "") },
		"person":  func(string) { s.must(s.admin, "POST /v1/principals/ada/erase", "") },
	} {
		id := s.post(ada, channel, "regrettable")
		s.must(ada, "PATCH /v1/channels/"+channel+"/messages/"+id, "still regrettable")
		if !s.onDisk("regrettable") {
			t.Fatal("the search finds nothing")
		}
		if erase(id); s.onDisk("regrettable") {
			t.Fatalf("the text is left after erasing by %s", channel)
		}
		wantParts(t, s.must(s.admin, "GET /v1/log?kind=publish&channel="+channel, ""), id, `"erased":true`)
	}
}

func TestErasureDoesNotIgnoreExpectedSeq(t *testing.T) {
	t.Parallel()
	s := start(t)
	id := s.post(s.admin, "room", "kept")
	socket := s.connect(s.admin)
	socket.Ask(request(`{"action":"delete","channel":"room","erase":true,"expected_seq":7,"id":"`+id+`"}`), "error")
	r := s.call(s.admin, "DELETE /v1/channels/room/messages/"+id+"?erase=true&expected_seq=7", "")
	if texts := s.history("room"); r.Status/100 != 4 || !slices.Equal(texts, []string{"kept"}) {
		t.Fatalf("got %d, and history has %q", r.Status, texts)
	}
}

func TestCursorBehindRetentionGetsAGapThroughEveryDoor(t *testing.T) {
	t.Parallel()
	s := start(t, func(cfg *config.Config) {
		cfg.Channels, cfg.Retention.Interval = []config.Channel{{Pattern: "room", MaxCount: 1}}, config.Duration(time.Hour)
	})
	token := s.tokenFor("ada", "room")
	away := s.connect(token, "client_key=k")
	cursor := away.Subscribe("room", `"manual_ack":true`).Cursor
	away.Drop()
	s.post(s.admin, "room", strings.Repeat("expiring ", 10_000))
	s.post(s.admin, "room", "held")
	sizes := wstest.Decode[map[string]int](t, s.call(s.admin, "POST /v1/sweep", ""), http.StatusOK)
	if sizes["bytes_before"]-sizes["bytes_after"] < 80_000 || s.onDisk("expiring") {
		t.Fatalf("the sweep reports %v", sizes)
	}
	s.acrossRestarts(func() {
		resumed := s.connect(token)
		defer resumed.Drop()
		resumed.Subscribe("room", `"after":"`+cursor+`"`)
		wantParts(t, string(resumed.Notice("gap").Raw), `"first_seq":2`)
		resumed.Expect("held")
		events := s.stream(token, "/v1/channels/room/events", "Last-Event-ID: "+cursor)
		event, data := events.next()
		wantParts(t, event+" "+data, "gap {", `"first_seq":2`)
		wantParts(t, s.must(token, "GET /v1/channels/room/messages?after="+cursor, ""), `"gap":{"first_seq":2`, "held")
	})
	restored := s.connect(token, "client_key=k")
	restored.Notice("gap")
	restored.Expect("held")
}
