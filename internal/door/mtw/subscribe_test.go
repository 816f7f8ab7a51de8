package mtw_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/annal-project/annal/config"
	"github.com/annal-project/annal/internal/testserver"
	"github.com/annal-project/annal/internal/wstest"
)

func TestWhereASubscriptionStarts(t *testing.T) {
	wstest.EachMode(t, func(t *testing.T, mode wstest.Mode) {
		s := testserver.Start(t)
		ids := post(t, s, "room", "a", "b", "c")
		wants := map[*wstest.Peer]string{}
		for option, want := range map[string]string{
			``: "", `"history":0`: "", `"history":null`: "", `"history":2`: "b c", `"history":99`: "a b c",
			after(ids[0]): "b c", after(strings.ToLower(ids[1])): "c", after(ids[2]): "",
			`"since":0`: "a b c", `"since":"2h"`: "a b c", `"since":"2001-02-03"`: "a b c", `"since":"2001-02-03T04:05:06Z"`: "a b c",
		} {
			p, resumed := wstest.Dial(t, s.Addr, mode), wstest.Dial(t, s.Addr, mode)
			p.Send(message{Type: "subscribe", Channel: "room", Metadata: strings.TrimSuffix(`"presence":false,`+option, ",")})
			response := p.Next()
			equal(t, "what comes first", response.Type+" "+response.Data().Subscribed, "response room")
			resumed.Subscribe("room", `"presence":false`, after(response.Data().Cursor))
			wants[p], wants[resumed] = want, want
		}
		post(t, s, "room", "live")
		for p, want := range wants {
			p.Expect(strings.Fields(want + " live")...)
		}
	})
}

func TestCursorOfAnEmptyChannelResumes(t *testing.T) {
	wstest.EachMode(t, func(t *testing.T, mode wstest.Mode) {
		s := testserver.Start(t)
		p := wstest.Dial(t, s.Addr, mode)
		cursor := p.Subscribe("room").Cursor
		p.Drop()
		post(t, s, "room", "missed")
		s.Restart()
		p = wstest.Dial(t, s.Addr, mode)
		equal(t, "the response", p.Subscribe("room", after(cursor)), wstest.Data{Subscribed: "room", Members: 1, Cursor: cursor})
		p.Expect("missed")
	})
}

func TestCursorFromAnotherLogResets(t *testing.T) {
	wstest.EachMode(t, func(t *testing.T, mode wstest.Mode) {
		foreign := post(t, testserver.Start(t), "room", "1", "2", "3", "4", "5", "6")[5]
		s := testserver.Start(t)
		var held []string
		for _, growth := range []int{1, 10} { // the log is shorter than the cursor, and then longer
			for range growth {
				held = append(held, fmt.Sprint(len(held)))
				post(t, s, "room", held[len(held)-1])
			}
			p := wstest.Dial(t, s.Addr, mode)
			response := p.Subscribe("room", `"presence":false`, after(foreign))
			notice := p.Notice("reset")
			if !response.Reset || notice.Channel != "room" || notice.Metadata.Cursor != response.Cursor {
				t.Errorf("got %+v and %v", response, notice)
			}
			p.Expect(held...)
			history := wstest.JSONPayload(`{"action":"history","channel":"room",` + after(foreign) + `}`)
			refused(t, p.Ask(message{Type: "request", Payload: history}, "error"), 409, "reset", "cursor")
		}
	})
}

func TestPatterns(t *testing.T) {
	wstest.EachMode(t, func(t *testing.T, mode wstest.Mode) {
		s := testserver.Start(t)
		publishAll := func() {
			for _, channel := range []string{"chat.z", "chat", "chatter", "chat.a.b", "Chat.a", "chat.end"} {
				post(t, s, channel, channel)
			}
		}
		publishAll()
		wants := map[string]string{
			"chat.*":  "chat.z chat.a.b chat.end",
			"chat.**": "chat.z chat chat.a.b chat.end",
			"*":       "chat.z chat chatter chat.a.b Chat.a chat.end",
		}
		peers := map[string]*wstest.Peer{}
		for pattern := range wants {
			peers[pattern] = wstest.Dial(t, s.Addr, mode)
			peers[pattern].Subscribe(pattern, `"since":0`)
		}
		publishAll()
		for pattern, want := range wants {
			e := peers[pattern].Expect(strings.Fields(want + " " + want)...)
			equal(t, "the channel", e.Channel, "chat.end")
			equal(t, "the subscription", e.Subscription, map[wstest.Mode]string{wstest.Batch: pattern}[mode])
		}
		p := wstest.Dial(t, s.Addr, mode)
		p.Subscribe("chat.*", `"history":2`)
		p.Expect("chat.a.b", "chat.end")
	})
}

func TestEachSubscriptionGetsItsOwnCopy(t *testing.T) {
	t.Parallel()
	s := testserver.Start(t)
	p := wstest.Dial(t, s.Addr, wstest.Batch)
	p.Subscribe("chat.a")
	p.Subscribe("chat.*")
	post(t, s, "chat.a", "hi")
	equal(t, "the copies' subscriptions", p.Expect("hi").Subscription+p.Expect("hi").Subscription, "chat.*")
}

func TestEcho(t *testing.T) {
	wstest.EachMode(t, func(t *testing.T, mode wstest.Mode) {
		s := testserver.Start(t)
		p := wstest.Dial(t, s.Addr, mode)
		p.SendRaw(publishing("old", "quiet", "own history"))
		p.Subscribe("quiet", `"history":1`)
		p.Answer("old")
		p.Publish("quiet", "own live")
		post(t, s, "quiet", "another's")
		p.Expect("own history", "another's")
		p.Subscribe("loud", `"echo":true`)
		p.Publish("loud", "own live")
		p.Expect("own live")
	})
}

func TestSubscribingAgain(t *testing.T) {
	wstest.EachMode(t, func(t *testing.T, mode wstest.Mode) {
		s := testserver.Start(t)
		ids := post(t, s, "room", "a", "b")
		p := wstest.Dial(t, s.Addr, mode)
		p.Subscribe("room", `"history":2`)
		p.Expect("a", "b")
		cursor := p.Subscribe("room", `"history":2`).Cursor
		post(t, s, "room", "c")
		p.Expect("c")
		p.Subscribe("room", after(cursor))
		p.Notice("presence_reset")
		p.Expect("c")
		p.Subscribe("room", after(ids[0]))
		p.Notice("presence_reset")
		post(t, s, "room", "d")
		p.Expect("b", "c", "d")
	})
}

func TestUnsubscribingInMidReplayLeavesTheRest(t *testing.T) {
	wstest.EachMode(t, func(t *testing.T, mode wstest.Mode) {
		s := testserver.Start(t)
		fill(t, s, "big", strings.Repeat("x", 1<<10), 2000)
		p := wstest.Dial(t, s.Addr, mode)
		p.Subscribe("other")
		p.Subscribe("big", `"since":0`)
		p.Next()
		id := p.Send(message{Type: "unsubscribe", Channel: "big"})
		e := p.Next()
		for seq := uint64(2); e.RefID != id; e, seq = p.Next(), seq+1 {
			equal(t, "the seq", e.Metadata.Seq, seq)
		}
		equal(t, "the response", e.Type+string(e.Payload.Data), `response{"unsubscribed":"big"}`)
		post(t, s, "big", "unwanted")
		post(t, s, "other", "wanted")
		p.Expect("wanted")
	})
}

func TestDeliveriesWaitBehindThePingBarrier(t *testing.T) {
	t.Parallel()
	s := testserver.Start(t)
	post(t, s, "room", "old")
	for _, answers := range []bool{true, false} {
		p := wstest.Dial(t, s.Addr, wstest.Framed)
		p.ManualPong = true
		p.Subscribe("room", `"history":1`, `"presence":false`)
		equal(t, "what follows the response", p.Next().Frame, wstest.FramePing)
		for range 3 {
			p.SendBinary(wstest.Frame(wstest.FramePing, ""))
			equal(t, "what comes before the pong is sent", p.Next().Frame, wstest.FramePong)
		}
		if answers { // or else the barrier lifts by itself
			p.SendBinary(wstest.Frame(wstest.FramePong, ""))
		}
		p.Expect("old")
	}

	p := wstest.Dial(t, s.Addr, wstest.Batch)
	p.ManualPong = true
	p.Subscribe("room", `"history":1`, `"presence":false`)
	p.Expect("old")
}

func TestSubscriptionLimit(t *testing.T) {
	t.Parallel()
	s := testserver.Start(t, func(c *config.Config) { c.Limits.MaxSubscriptions = 1 })
	p := wstest.Dial(t, s.Addr, wstest.Text)
	p.Subscribe("a")
	refused(t, p.Ask(message{Type: "subscribe", Channel: "b"}, "error"), 429, "limit", "1 subscription")
	p.Ask(message{Type: "unsubscribe", Channel: "a"}, "response")
	p.Subscribe("b")
}

func TestManyReplaysAtOnceLeavePublishingAlive(t *testing.T) {
	t.Parallel()
	const readers, backlog = 30, 300
	s := testserver.Start(t)
	fill(t, s, "room", strings.Repeat("x", 200), backlog)
	s.Restart()
	var peers []*wstest.Peer
	for range readers {
		p := wstest.Dial(t, s.Addr, wstest.Batch)
		p.Send(message{ID: "s", Type: "subscribe", Channel: "room", Metadata: `"since":0,"presence":false`})
		peers = append(peers, p)
	}
	publisher := wstest.Dial(t, s.Addr, wstest.Text)
	for range readers {
		publisher.Publish("room", "meanwhile")
	}
	for _, p := range peers {
		p.Answer("s")
		for seq := uint64(1); seq <= backlog+readers; seq++ {
			if e := p.Next(); e.Metadata.Seq != seq {
				t.Fatalf("got %v; want seq %d", e, seq)
			}
		}
	}
}
