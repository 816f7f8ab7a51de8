package mist_test

import (
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/annal-project/annal/config"
	"github.com/annal-project/annal/internal/wstest"
)

// scriptedPeer returns its URL, and a function that waits for a POST, runs its steps and then answers it.
func scriptedPeer(t *testing.T) (string, func(status int, steps ...func()) string) {
	bodies, statuses := make(chan string), make(chan int)
	peer := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path != "/mist" {
			t.Errorf("%s was asked for", r.URL.Path)
		}
		body, _ := io.ReadAll(r.Body)
		select {
		case bodies <- string(body):
			w.Header().Set("Location", "/elsewhere")
			w.WriteHeader(<-statuses)
		case <-r.Context().Done():
		}
	}))
	t.Cleanup(peer.Close)
	return peer.URL + "/mist", func(status int, steps ...func()) string {
		t.Helper()
		select {
		case body := <-bodies:
			defer func() { statuses <- status }()
			for _, step := range steps {
				step()
			}
			return body
		case <-time.After(wstest.Patience):
			t.Fatal("nothing was forwarded")
			return ""
		}
	}
}

func TestForwardingRetriesInOrderAndListsWhatItSkips(t *testing.T) {
	url, answer := scriptedPeer(t)
	s := start(t)
	first, refused, withdrawn := envelope("1", "a", `{"x": "<"}`), envelope("2", "b", `2`), envelope("4", "a", `4`)
	s.send(202, first)
	s.send(202, refused)
	s.send(202, envelope("3", "a", `"`+strings.Repeat("x", 1<<20)+`"`))
	id := s.send(202, withdrawn).Header.Get("Annal-Id")
	s.do(201, "POST /v1/channels/chat/messages", "hello")
	s.Config.MIST.Forward = []config.Forward{{Channel: "*", URL: url + "?token=old"}}
	s.Restart()
	for _, status := range []int{307, 401, 202} {
		if got := answer(status); got != first {
			t.Fatalf("got %s, want %s", got, first)
		}
	}
	if got := answer(400); got != refused {
		t.Fatalf("got %s", got)
	}
	if got := answer(503, func() { s.do(200, "DELETE /v1/channels/mist.a/messages/"+id+"?erase=true", "") }); got != withdrawn {
		t.Fatalf("got %.200s", got)
	}
	if got := payloadOf[wstest.Envelope](t, answer(200), "annal.message"); got.Channel != "chat" || got.Text() != "hello" {
		t.Errorf("got %s", got)
	}
	deletion := answer(503)
	if !strings.Contains(deletion, `"target_id":"`+id) {
		t.Errorf("got %s", deletion)
	}
	s.Config.MIST.Forward[0].URL = url + "?token=new"
	s.rebuild()
	if got := answer(202); got != deletion {
		t.Errorf("went on from %s", got)
	}
	if got := s.stored("mist-forward.skipped"); len(got) != 2 || !strings.Contains(got[0], "400") || !strings.Contains(got[1], "1 MiB") {
		t.Errorf("skipped %q", got)
	}
}

func TestServersThatForwardToEachOtherDoNotLoop(t *testing.T) {
	a := start(t)
	b := start(t, func(c *config.Config) {
		c.MIST.Forward = []config.Forward{{Channel: "mist.*", URL: a.URL + "/mist?user=b"}}
	})
	a.Config.MIST.Forward = []config.Forward{{Channel: "mist.*", URL: b.URL + "/mist?user=a"}}
	a.Restart()
	first, second := envelope("1", "t", `1`), envelope("2", "t", `2`)
	a.send(202, first)
	wstest.Eventually(t, "b has the first", func() bool { return len(b.stored("mist.t")) > 0 })
	b.send(202, second) // it follows the first on the way back
	wstest.Eventually(t, "a has the second", func() bool { return len(a.stored("mist.t")) > 1 })
	a.wantStored("mist.t", first, second)
	b.wantStored("mist.t", first, second)
	b.wantStored("mist-forward.skipped")
}

func TestWhatIsErasedWhileItWaitsItsTurnIsNotForwarded(t *testing.T) {
	url, answer := scriptedPeer(t)
	s := start(t)
	s.send(202, envelope("1", "a", `1`))
	id := s.send(202, envelope("2", "a", `"its own erasure"`)).Header.Get("Annal-Id")
	s.send(202, envelope("3", "b", `"its channel's erasure"`))
	last := envelope("4", "a", `4`)
	s.send(202, last)
	s.Config.MIST.Forward = []config.Forward{{Channel: "mist.*", URL: url}}
	s.Restart()
	answer(202, func() {
		s.do(200, "DELETE /v1/channels/mist.a/messages/"+id+"?erase=true", "")
		s.do(200, "DELETE /v1/channels/mist.b?erase=true", "")
	})
	if got := answer(202); got != last {
		t.Errorf("got %s; want %s", got, last)
	}
}
