package mtw_test

import (
	"strings"
	"testing"

	"github.com/coder/websocket"

	"github.com/annal-project/annal/internal/simfs"
	"github.com/annal-project/annal/internal/testserver"
	"github.com/annal-project/annal/internal/wstest"
)

const addCall = `{"id":"c1","name":"add","arguments":{"a":2}}`

func mentions(t *testing.T, e wstest.Envelope, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(string(e.Raw), part) {
			t.Errorf("%v lacks %s", e, part)
		}
	}
}

func dialWorker(t *testing.T, s *testserver.Server, mode wstest.Mode, options ...string) *wstest.Peer {
	t.Helper()
	w := wstest.Dial(t, s.Addr, mode, "user=worker")
	w.Register("calc", options...)
	return w
}

func dialResponder(t *testing.T, s *testserver.Server, mode wstest.Mode) *wstest.Peer {
	t.Helper()
	w := wstest.Dial(t, s.Addr, mode)
	w.Request(`{"action":"responder.register","channel":"rpc"}`)
	return w
}

func TestEveryMessageTypeDoesItsJob(t *testing.T) {
	wstest.EachMode(t, func(t *testing.T, mode wstest.Mode) {
		s := testserver.Start(t)
		p, w, responder := wstest.Dial(t, s.Addr, mode, "user=ann"), dialWorker(t, s, mode), dialResponder(t, s, mode)
		p.Connect()
		p.Send(message{Type: "pong"})
		pingBothWays(t, p)

		start := p.Subscribe("room", `"durable":"d","manual_ack":true`).Cursor
		w.Publish("room", "published")
		w.Ask(message{Type: "event", Channel: "room", Payload: wstest.TextPayload("happened")}, "ack")
		last := p.Expect("published", "happened").ID
		p.Ask(message{Type: "ack", Channel: "room", RefID: last}, "ack")
		p.Ask(message{Type: "unsubscribe", Channel: "room"}, "response")
		equal(t, "the cursor that was at "+start, p.Subscribe("room", `"durable":"d"`).Cursor, last)

		p.Ask(message{ID: "t1", Type: "agent_task", Payload: wstest.TextPayload("2+3?"), Metadata: `"agent":"calc","context":[1],"resumed":true,"timeout":"1h"`}, "ack")
		task := w.Want("agent_task", "")
		run := task.ID
		mentions(t, task, `"context":[1]`, `"sender":"ann"`, `"2+3?"`)
		equal(t, "the task's metadata", task.Run(), wstest.RunMetadata{Run: run, Agent: "calc"})
		w.Output("agent_chunk", run, wstest.TextPayload("2+3="))
		w.Output("agent_tool_call", run, wstest.JSONPayload(addCall))
		equal(t, "the chunk", p.Want("agent_chunk", "t1").Text(), "2+3=")
		mentions(t, p.Want("agent_tool_call", "t1"), `"params":{"a":2}`, `"arguments":{"a":2}`)
		p.Ask(message{Type: "agent_tool_result", RefID: "t1", Payload: wstest.JSONPayload(`{"toolCallId":"c1","content":"5","isError":false}`)}, "ack")
		mentions(t, w.Want("agent_tool_result", run), `"toolCallId":"c1"`, `"tool_call_id":"c1"`, `"result":"5"`, `"is_error":false`)
		w.SendRaw(message{Type: "agent_chunk", RefID: run, Payload: wstest.JSONPayload(`{"text":"5"}`)}.String(), message{Type: "agent_complete", RefID: run}.String())
		p.Want("agent_chunk", "t1")
		equal(t, "the end's payload", p.Want("agent_complete", "t1").Payload.Kind, "None")
		mentions(t, p.Request(`{"action":"run","run":"`+run+`"}`), `"state":"completed"`, `"text":"2+3=5"`)

		run = p.StartTask("t2", "calc", "1/0?")
		w.Want("agent_task", "") // outputs without an id were not acknowledged
		w.Output("error", run, wstest.TextPayload("division by zero"))
		refused(t, p.Want("error", "t2"), 500, "failed", "division by zero")

		p.Send(message{ID: "r1", Type: "request", Channel: "rpc", Payload: wstest.TextPayload("count")})
		request := responder.Want("request", "")
		equal(t, "the request", request.Channel+" "+request.Text(), "rpc count")
		for _, kind := range []string{"response", "stream", "stream_end"} {
			responder.Ask(message{Type: kind, RefID: request.ID, Payload: wstest.TextPayload(kind), Metadata: `"stream":true`}, "ack")
			equal(t, "the answer", p.Want(kind, "r1").Text(), kind)
		}

		p.Send(message{Type: "disconnect"})
		p.Closed(websocket.StatusNormalClosure)
	})
}

// Upstream's client takes the first message with a request's id for its answer.
func TestFirstAnswerToARequestIsAResponseOrAnError(t *testing.T) {
	wstest.EachMode(t, func(t *testing.T, mode wstest.Mode) {
		s := testserver.Start(t)
		p, responder := wstest.Dial(t, s.Addr, mode), dialResponder(t, s, mode)
		for sent, want := range map[string]string{
			"response":                 "response",
			"error":                    "error",
			"stream_end":               "response stream_end",
			"stream stream stream_end": "response stream stream stream_end",
			"stream response":          "response stream stream_end",
			"stream error":             "response stream error",
		} {
			id := p.Send(message{Type: "request", Channel: "rpc"})
			run := responder.Want("request", "").ID
			for kind := range strings.FieldsSeq(sent) {
				responder.Output(kind, run, wstest.TextPayload("x"))
			}
			for kind := range strings.FieldsSeq(want) {
				p.Want(kind, id)
			}
			pingBothWays(t, p)
		}
		p.Ask(message{Type: "request", Channel: "rpc", Metadata: `"detach":true`}, "ack")
		responder.Output("response", responder.Want("request", "").ID, "")
		refused(t, p.Ask(message{Type: "request", Channel: "nobody", Metadata: `"timeout":1`}, "error"), 504, "no_worker", "deadline")
		pingBothWays(t, p)
	})
}

func TestTaskAndItsToolCallOutliveAReconnectAndARestart(t *testing.T) {
	wstest.EachMode(t, func(t *testing.T, mode wstest.Mode) {
		s := testserver.Start(t)
		rejoin := func() *wstest.Peer {
			p := wstest.Dial(t, s.Addr, mode, "user=ann", "client_key=tab")
			p.Connect()
			return p
		}
		p, w := rejoin(), dialWorker(t, s, mode, `"worker_id":"w1"`)
		run := p.StartTask("t1", "calc", "2+3?")
		w.Want("agent_task", "")
		w.Output("agent_chunk", run, wstest.TextPayload("2+3="))
		awaitConfirmed(t, s, p, p.Want("agent_chunk", "t1").ID)
		p.Drop()
		w.Output("agent_tool_call", run, wstest.JSONPayload(addCall))
		p = rejoin()
		awaitConfirmed(t, s, p, p.Want("agent_tool_call", "t1").ID)
		p.Drop()
		w.Drop()
		s.Restart()

		p = rejoin()
		result := message{Type: "agent_tool_result", RefID: "t1", Payload: wstest.JSONPayload(`{"tool_call_id":"c1","result":5}`)}
		p.Ask(result, "ack")
		refused(t, p.Ask(result, "error"), 409, "not_pending", "tool call")
		w = wstest.Dial(t, s.Addr, mode, "user=worker")
		mentions(t, w.Register("calc", `"worker_id":"w1"`), `"resumed":["`+run+`"]`)
		equal(t, "the task's metadata", w.Want("agent_task", "").Run(), wstest.RunMetadata{Run: run, Agent: "calc", Resumed: true, Outputs: 2})
		mentions(t, w.Want("agent_tool_result", run), `"content":5`)
		w.Output("agent_complete", run, wstest.TextPayload("5"))
		equal(t, "the rest", p.Want("agent_complete", "t1").Text(), "5")
	})
}

func TestWorkerIsToldOfACancelAndOfItsReplacement(t *testing.T) {
	wstest.EachMode(t, func(t *testing.T, mode wstest.Mode) {
		s := testserver.Start(t)
		p, w := wstest.Dial(t, s.Addr, mode), dialWorker(t, s, mode, `"worker_id":"w1"`)
		run := p.StartTask("t1", "calc", "")
		w.Want("agent_task", "")
		mentions(t, p.Request(`{"action":"run.cancel","run":"t1"}`), `"state":"cancelled"`)
		refused(t, p.Want("error", "t1"), 499, "cancelled", "cancelled")
		equal(t, "the state", w.Want("error", run).Run().State, "cancelled")
		refused(t, w.Ask(message{Type: "agent_chunk", RefID: run}, "error"), 409, "run_ended", "cancelled")

		w.Register("calc", `"worker_id":"w1"`, `"concurrency":1`)
		pingBothWays(t, w)
		successor := dialWorker(t, s, mode, `"worker_id":"w1"`)
		equal(t, "the event", w.Want("error", "").Metadata.Event, "unregistered")
		successor.Request(`{"action":"unregister","agent":"calc"}`)
		mentions(t, p.Request(`{"action":"run","run":"`+p.StartTask("t2", "calc", "")+`"}`), `"state":"queued"`)
	})
}

func TestTaskIsNeitherAckedNorSentBeforeTheFsync(t *testing.T) {
	wstest.EachMode(t, func(t *testing.T, mode wstest.Mode) {
		disk := simfs.New()
		s := testserver.StartOn(t, disk)
		p, w := wstest.Dial(t, s.Addr, mode), dialWorker(t, s, mode)
		p.Publish("room", "leaves nothing else to write")
		stuck, release := holdSyncs(t, disk)
		id := p.Send(message{Type: "agent_task", Metadata: `"agent":"calc"`})
		<-stuck
		pingBothWays(t, p)
		pingBothWays(t, w)
		release()
		p.Want("ack", id)
		w.Want("agent_task", "")
	})
}

func TestRunWithALargeResultStillFitsAFrame(t *testing.T) {
	t.Parallel()
	s := testserver.StartOn(t, simfs.New())
	w := dialWorker(t, s, wstest.Framed)
	wstest.Dial(t, s.Addr, wstest.Text).Ask(message{Type: "agent_task", Metadata: `"agent":"calc","detach":true`}, "ack")
	run := w.Want("agent_task", "").ID
	w.Output("agent_chunk", run, wstest.TextPayload(strings.Repeat("x", 512<<10)))
	w.Output("agent_complete", run, wstest.JSONPayload(wstest.Quote(strings.Repeat("x", wstest.MaxBody-256<<10))))
	mentions(t, w.Request(`{"action":"run","run":"`+run+`"}`), `"state":"completed"`, `"truncated":true`)
}
