package mtw_test

import (
	"fmt"
	"net/url"
	"strings"
	"testing"

	"github.com/annal-project/annal/internal/testserver"
	"github.com/annal-project/annal/internal/wstest"
)

type message = wstest.Message

func equal[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s is %.300s; want %.300s", what, fmt.Sprintf("%+v", got), fmt.Sprintf("%+v", want))
	}
}

// refused checks that e is an error whose message mentions the cause.
func refused(t *testing.T, e wstest.Envelope, code int, reason, cause string) {
	t.Helper()
	if d := e.Data(); e.Type != "error" || d.Code != code || d.Reason != reason || !strings.Contains(d.Message, cause) {
		t.Errorf("got %v; want error %d %s that mentions %q", e, code, reason, cause)
	}
}

func messagesURL(s *testserver.Server, channel string) string {
	return s.URL + "/v1/channels/" + url.PathEscape(channel) + "/messages"
}

// post publishes each text over HTTP, and returns the ids.
func post(t *testing.T, s *testserver.Server, channel string, texts ...string) (ids []string) {
	t.Helper()
	for _, text := range texts {
		ids = append(ids, wstest.Decode[wstest.Data](t, wstest.Do(t, "POST", messagesURL(s, channel), text), 201).ID)
	}
	return ids
}

// stored returns the texts in a channel, separated by spaces.
func stored(t *testing.T, s *testserver.Server, channel string) string {
	t.Helper()
	var texts []string
	for _, e := range wstest.Get[wstest.Page](t, messagesURL(s, channel)+"?limit=1000").Messages {
		texts = append(texts, e.Text())
	}
	return strings.Join(texts, " ")
}

func publishing(id, channel, text string) string {
	return message{ID: id, Type: "publish", Channel: channel, Payload: wstest.TextPayload(text)}.String()
}

// fill publishes count copies of a text without waiting for each.
func fill(t *testing.T, s *testserver.Server, channel, text string, count int) {
	t.Helper()
	p := wstest.Dial(t, s.Addr, wstest.Text)
	for range count {
		p.SendRaw(publishing("fill", channel, text))
	}
	for range count {
		equal(t, "the answer", p.Next().Type, "ack")
	}
}

func after(cursor string) string { return `"after":` + wstest.Quote(cursor) }

// disconnectReason waits until the log says why a connection ended.
func disconnectReason(t *testing.T, s *testserver.Server, connID string) (reason string) {
	t.Helper()
	wstest.Eventually(t, "the disconnect is logged", func() bool {
		for _, r := range wstest.Get[wstest.Log](t, s.URL+"/v1/log?kind=disconnect").Records {
			if r.Source == connID {
				reason = wstest.Envelope{Payload: r.Payload}.Data().Reason
				return true
			}
		}
		return false
	})
	return reason
}

// awaitConfirmed answers the server's pings until it has moved a durable cursor to id.
func awaitConfirmed(t *testing.T, s *testserver.Server, p *wstest.Peer, id string) {
	t.Helper()
	wstest.Eventually(t, "the cursor has moved", func() bool {
		p.Sync()
		return strings.Contains(wstest.Do(t, "GET", s.URL+"/v1/log?kind=cursor", "").Body, id)
	})
}
