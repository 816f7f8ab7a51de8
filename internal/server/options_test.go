package server_test

import (
	"testing"
	"time"

	"github.com/annal-project/annal/config"
	"github.com/annal-project/annal/internal/testserver"
	"github.com/annal-project/annal/internal/wstest"
)

func memberToken(s *testserver.Server, name string) string {
	return "token=" + s.Token(map[string]any{"sub": name, "publish": "*", "subscribe": "*"})
}

func TestPrincipalLimitsAreConfigured(t *testing.T) {
	t.Parallel()
	s := testserver.Start(t, testserver.WithAuth, func(c *config.Config) {
		c.Limits.Principal = config.PrincipalLimits{Rate: 1, Burst: 10, Connections: 1, Subscriptions: 2}
	})
	ada := wstest.Dial(t, s.Addr, wstest.Text, memberToken(s, "ada"))
	ada.Subscribe("a")
	ada.Subscribe("b")
	if e := ada.Ask(wstest.Message{Type: "subscribe", Channel: "c"}, "error"); e.Data().Reason != "limit" {
		t.Errorf("a third subscription got %v", e)
	}
	second := wstest.Dial(t, s.Addr, wstest.Text, memberToken(s, "ada"))
	second.Send(wstest.Message{Type: "connect"})
	second.Closed(1013)

	url, answered := s.URL+room+"?"+memberToken(s, "bob"), 0
	wstest.Eventually(t, "the rate is exceeded", func() bool {
		r := wstest.Do(t, "GET", url, "")
		if r.Status == 200 {
			answered++
			return false
		}
		return r.Problem(t, 429, "limit") != ""
	})
	if answered < 10 {
		t.Errorf("%d requests were answered; want the burst of 10", answered)
	}
}

func TestTheFirstEntryWithASayDecides(t *testing.T) {
	t.Parallel()
	s := testserver.Start(t, testserver.WithAuth, func(c *config.Config) {
		c.Retention.Interval = config.Duration(10 * time.Millisecond)
		c.Channels = []config.Channel{
			{Pattern: "chat.pair", MaxMembers: 2},
			{Pattern: "chat.kept", KeepForever: true},
			{Pattern: "chat.*", MaxCount: 2, MaxMembers: 1},
			{Pattern: "small", MaxBytes: 15},
			{Pattern: "*", MaxAge: config.Duration(time.Millisecond)},
		}
	})
	want := map[string]int{"chat.kept": 4, "chat.pair": 2, "small": 1, "other": 0}
	ada, bob := wstest.Dial(t, s.Addr, wstest.Text, memberToken(s, "ada")), wstest.Dial(t, s.Addr, wstest.Text, memberToken(s, "bob"))
	for range 4 {
		for channel := range want {
			ada.Publish(channel, "ten bytes.")
		}
	}
	wstest.Eventually(t, "retention has been applied", func() bool {
		for channel, count := range want {
			if len(wstest.Get[wstest.Page](t, s.URL+"/v1/channels/"+channel+"/messages?"+memberToken(s, "ada")).Messages) != count {
				return false
			}
		}
		return true
	})
	for channel, answer := range map[string]string{"chat.pair": "response", "chat.kept": "error", "other": "response"} {
		ada.Subscribe(channel)
		bob.Ask(wstest.Message{Type: "subscribe", Channel: channel}, answer)
	}
}
