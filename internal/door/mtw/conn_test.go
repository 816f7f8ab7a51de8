package mtw_test

import (
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/coder/websocket"

	"github.com/annal-project/annal/config"
	"github.com/annal-project/annal/internal/testserver"
	"github.com/annal-project/annal/internal/wstest"
)

func TestConnectIsAcknowledged(t *testing.T) {
	wstest.EachMode(t, func(t *testing.T, mode wstest.Mode) {
		p := wstest.Dial(t, testserver.Start(t).Addr, mode)
		p.SendRaw(`{"type":"connect"}`)
		e := p.Next()
		if e.Type != "ack" || e.RefID == "" || e.Metadata.ConnID == "" || string(e.Payload.Data) != `{"conn_id":"`+e.Metadata.ConnID+`"}` {
			t.Errorf("got %v", e)
		}
	})
}

func TestOfferedSubprotocolIsChosen(t *testing.T) {
	t.Parallel()
	conn, _, err := websocket.Dial(t.Context(), testserver.Start(t).URL+"/ws", &websocket.DialOptions{Subprotocols: []string{"mtw", "other"}}) //nolint:bodyclose // it has none
	if err != nil {
		t.Fatal(err)
	}
	_ = conn.CloseNow()
	equal(t, "the subprotocol", conn.Subprotocol(), "mtw")
}

func TestDisconnectAnswersEarlierPublishes(t *testing.T) {
	wstest.EachMode(t, func(t *testing.T, mode wstest.Mode) {
		s := testserver.Start(t)
		p := wstest.Dial(t, s.Addr, mode)
		id := p.Connect()
		p.SendRaw(publishing("1", "room", "a"), publishing("2", "room", "b"), `{"type":"disconnect"}`, publishing("3", "room", "too late"))
		reason, answers := p.Closed(1000)
		if reason != "normal" || len(answers) != 2 || answers[1].Data().Seq != 2 {
			t.Errorf("closed as %q after %v", reason, answers)
		}
		equal(t, "the logged reason", disconnectReason(t, s, id), "normal")
		equal(t, "history", stored(t, s, "room"), "a b")
	})
}

func TestPeersOwnEndingIsLogged(t *testing.T) {
	t.Parallel()
	s := testserver.Start(t)
	for want, end := range map[string]func(*wstest.Peer){
		"normal":          func(p *wstest.Peer) { _ = p.Conn.Close(websocket.StatusGoingAway, "") },
		"connection_lost": (*wstest.Peer).Drop,
	} {
		p := wstest.Dial(t, s.Addr, wstest.Text)
		id := p.Connect()
		end(p)
		equal(t, "the logged reason", disconnectReason(t, s, id), want)
	}
}

func TestRefusedPeerIsClosedWithoutAnAck(t *testing.T) {
	wstest.EachMode(t, func(t *testing.T, mode wstest.Mode) {
		s := testserver.Start(t)
		for param, cause := range map[string]string{"user=%01": "user", "client_key=" + strings.Repeat("k", 256): "client_key"} {
			p := wstest.Dial(t, s.Addr, mode, param)
			p.Send(message{Type: "connect"})
			reason, before := p.Closed(1008)
			if !strings.HasPrefix(reason, "refused") || !strings.Contains(reason, cause) || len(before) != 1 || before[0].Type != "error" {
				t.Errorf("closed as %q after %v", reason, before)
			}
		}
	})
}

func TestOnlyThePeerThatAnswersNoPingTimesOut(t *testing.T) {
	t.Parallel()
	s := testserver.Start(t, func(c *config.Config) {
		c.Timeouts.Ping, c.Timeouts.Pong = config.Duration(20*time.Millisecond), config.Duration(time.Second)
	})
	idle, dead := wstest.Dial(t, s.Addr, wstest.Text), wstest.Dial(t, s.Addr, wstest.Text)
	idle.Subscribe("room")
	dead.IgnorePings = true
	id := dead.Connect()
	dead.Subscribe("room", noPresence)
	ended := make(chan error, 1)
	go func() {
		_, err := dead.Read()
		ended <- err
	}()
	idle.Notice("join")
	equal(t, "who left", idle.Notice("leave").Metadata.ConnID, id)
	closed, _ := errors.AsType[websocket.CloseError](<-ended)
	equal(t, "the close", closed, websocket.CloseError{Code: 4000, Reason: "timeout"})
	equal(t, "the logged reason", disconnectReason(t, s, id), "timeout")
}

func TestPeerThatStopsReadingIsCutAndCanResume(t *testing.T) {
	t.Parallel()
	const count = 64 // of 256 KiB: more than the kernel buffers
	s := testserver.Start(t, func(c *config.Config) { c.Timeouts.Write = config.Duration(300 * time.Millisecond) })
	var ids []string
	var cursor string
	for range 4 { // the reader and the writer race to name the cause
		stalled := wstest.Dial(t, s.Addr, wstest.Batch)
		ids, cursor = append(ids, stalled.Connect()), stalled.Subscribe("room").Cursor
	}
	fill(t, s, "room", strings.Repeat("x", 256<<10), count)
	for _, id := range ids {
		equal(t, "the logged reason", disconnectReason(t, s, id), "timeout")
	}
	s.Config.Timeouts.Write = config.Default().Timeouts.Write
	s.Restart()
	p := wstest.Dial(t, s.Addr, wstest.Batch)
	p.Subscribe("room", after(cursor))
	for seq := range uint64(count) {
		equal(t, "the seq", p.Next().Metadata.Seq, seq+1)
	}
}

func TestEndlessMessageClosesTheConnection(t *testing.T) {
	t.Parallel()
	s := testserver.Start(t)
	p := wstest.Dial(t, s.Addr, wstest.Framed)
	id := p.Connect()
	p.SendBinary(make([]byte, 64<<20+1))
	reason, _ := p.Closed(1009)
	equal(t, "the reason", reason, "too_large")
	equal(t, "the logged reason", disconnectReason(t, s, id), "too_large")
}

func TestLogShowsAConnectionsLife(t *testing.T) {
	t.Parallel()
	s := testserver.Start(t)
	p := wstest.Dial(t, s.Addr, wstest.Framed)
	id := p.Connect()
	p.Subscribe("room")
	p.Sync()
	p.Publish("room", "hi")
	p.Request(`{"action":"presence","channel":"room"}`)
	p.Ask(message{Type: "publish", Channel: "_own", Payload: wstest.TextPayload("refused body")}, "error")
	p.Ask(message{Type: "unsubscribe", Channel: "room"}, "response")
	p.Drop()
	disconnectReason(t, s, id)
	var kinds []string
	for _, r := range wstest.Get[wstest.Log](t, s.URL+"/v1/log?door=mtw").Records {
		kinds = append(kinds, r.Kind)
		if r.Principal != "local" || r.Source != id || strings.Contains(string(r.Payload.Data), "refused body") {
			t.Errorf("the log has %+v", r)
		}
	}
	equal(t, "the kinds", fmt.Sprint(kinds), "[connect subscribe publish read refusal unsubscribe disconnect]")
}
