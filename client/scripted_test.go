package client

import (
	"errors"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/coder/websocket"

	"github.com/annal-project/annal/protocol/mtw"
)

// scriptedServer says what a real one cannot be made to say at a chosen moment. It answers each envelope with the
// script's, in which REF stands for the envelope's id and "" hangs up.
func scriptedServer(t *testing.T, script func(e *mtw.Envelope) []string) string {
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		ws, err := websocket.Accept(w, r, nil)
		if err != nil {
			return
		}
		defer func() { _ = ws.CloseNow() }()
		for {
			_, data, err := ws.Read(t.Context())
			if err != nil {
				return
			}
			var e mtw.Envelope
			if _, body, _, _ := mtw.NextFrame(data); mtw.Decode(body, &e) != nil || e.Type == mtw.TypeDisconnect {
				return
			}
			for _, answer := range script(&e) {
				frame := mtw.AppendFrame(nil, mtw.FrameJSON, []byte(strings.Replace(answer, "REF", e.ID, 1)))
				if answer == "" || ws.Write(t.Context(), websocket.MessageBinary, frame) != nil {
					return
				}
			}
		}
	}))
	t.Cleanup(server.Close)
	return server.URL
}

const (
	scriptedAck      = `{"type":"ack","ref_id":"REF"}`
	scriptedResponse = `{"type":"response","ref_id":"REF","payload":{"kind":"Json","data":{"cursor":"2"}}}`
)

func TestResumeAroundAGap(t *testing.T) {
	for name, wantAfter := range map[string]string{"a.b": "5", "a.*": "1"} {
		afters := make(chan string, 3)
		rounds := [][]string{
			{scriptedResponse, ""}, // the notice is lost
			{scriptedResponse, `{"type":"ack","channel":"a.b","subscription":"` + name + `","metadata":{"event":"gap","first_seq":9,"cursor":"5"}}`, ""},
			{scriptedResponse, `{"type":"error","channel":"` + name + `","payload":{"kind":"Json","data":{"code":500,"reason":"internal"}}}`},
		}
		server := scriptedServer(t, func(e *mtw.Envelope) []string {
			if e.Type != mtw.TypeSubscribe {
				return []string{scriptedAck}
			}
			afters <- stringMember(e.Metadata, "after")
			return rounds[len(afters)-1]
		})
		sub := subscribe(t, dial(t, server, Options{}), name, SubscribeOptions{After: "1"})
		if m := next(t, sub); m.Event != "gap" || m.Channel != "a.b" || sub.Cursor() != wantAfter {
			t.Errorf("%s: got %s, and the cursor is %s", name, m.Raw, sub.Cursor())
		}
		_, err := sub.Next(patient(t))
		expectRefusal(t, err, "internal")
		if got := <-afters + <-afters + <-afters; got != "11"+wantAfter {
			t.Errorf("%s: subscribed after each of %q", name, got)
		}
	}
}

func TestDurablePatternGetsAGapWithoutACursor(t *testing.T) {
	server := scriptedServer(t, func(e *mtw.Envelope) []string {
		if e.Type != mtw.TypeSubscribe {
			return []string{scriptedAck}
		}
		return []string{scriptedResponse, `{"type":"ack","channel":"a.b","subscription":"a.*","metadata":{"event":"gap","first_seq":9}}`}
	})
	if m := next(t, subscribe(t, dial(t, server, Options{}), "a.*", SubscribeOptions{Durable: "worker"})); m.Event != "gap" {
		t.Errorf("got %s", m.Raw)
	}
}

func TestBadAnswersToConnect(t *testing.T) {
	for answer, want := range map[string]string{
		`{"type":"error","ref_id":"REF","payload":{"kind":"Json","data":{"code":401,"message":"no token"}}}`: "refused the connection: no token (401)",
		`{"type":"error","payload":{"kind":"Text","data":"oh\n"}}`:                                           `the server sent the error "oh\n"`,
		`hello`: "cannot read what the server sent",
		``:      "the connection was cut",
	} {
		_, err := Dial(patient(t), scriptedServer(t, func(*mtw.Envelope) []string { return []string{answer} }), Options{})
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v", answer, err)
		}
	}
	ctx := brief(t)
	if _, err := Dial(ctx, scriptedServer(t, func(*mtw.Envelope) []string { return nil }), Options{}); !errors.Is(err, ctx.Err()) {
		t.Errorf("no answer: got %v", err)
	}
}
