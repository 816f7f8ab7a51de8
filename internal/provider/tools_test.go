package provider_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/annal-project/annal/config"
	"github.com/annal-project/annal/internal/wstest"
)

var (
	twoSums = reply{thinking: "Two sums.", text: []string{"Adding", ". "}, calls: []call{{"a", "add", `{"x":9007199254740993}`}, {"b", "add", ""}}}
	// afterTwoSums is the conversation once both have their results.
	afterTwoSums = []string{
		"user: hi", "thinking: Two sums.", "assistant: Adding. ", `call a: add{"x":9007199254740993}`, "call b: add{}",
		`result a: {"sum":5}`, "result b: Error: denied",
	}
	sumResults = map[string]string{
		"a": `{"toolCallId":"a","content":{"sum":5}}`,
		"b": `{"tool_call_id":"b","result":"denied","is_error":true}`,
	}
)

func TestToolLoop(t *testing.T) {
	eachDialect(t, func(t *testing.T, d dialect) {
		r := start(t, d)
		peer := wstest.Dial(t, r.server.Addr, wstest.Text)
		ack := peer.Ask(wstest.Message{ID: "t1", Type: "agent_task", Payload: wstest.TextPayload("hi"), Metadata: `"agent":"bot"`}, "ack")
		run := decode[struct{ Run string }](t, ack.Payload.Data).Run
		r.next("user: hi").answer(twoSums)
		for _, want := range []string{`"Adding"`, `". "`, `{"id":"a","name":"add","params":{"x":9007199254740993},`, `{"id":"b","name":"add","params":{},`} {
			mustContain(t, peer.Next().Payload.Data, want)
		}
		for _, id := range []string{"b", "a"} {
			peer.Ask(wstest.Message{Type: "agent_tool_result", RefID: "t1", Payload: wstest.JSONPayload(sumResults[id])}, "ack")
		}

		// The same id again must not be answered by the first turn's result.
		r.next(afterTwoSums...).answer(reply{calls: []call{{"a", "add", `{"x":1}`}}})
		id := decode[struct{ ID string }](t, peer.Next().Payload.Data).ID
		r.post(run, "results", `{"toolCallId":`+q(id)+`}`)
		r.next(slices.Concat(afterTwoSums, []string{"call " + id + `: add{"x":1}`, "result " + id + ": (no output)"})...).answer(says("5"))

		peer.Next()
		mustContain(t, peer.Next().Raw, `"agent_complete"`, `"turn":3`, `"total_usage":{"input_tokens":30,"output_tokens":15}`)
		if info := r.ends(run, "completed", "Adding. 5"); info.InputTokens != 30 || info.OutputTokens != 15 || info.ToolCalls != 3 {
			t.Errorf("the run counts %+v", info)
		}
	})
}

func TestCallsThatCannotBeRunGoBackToTheModel(t *testing.T) {
	eachDialect(t, func(t *testing.T, d dialect) {
		r := start(t, d)
		run := r.hello()
		r.next().answer(reply{calls: []call{{"a", "add", `{"x":`}, {"b", "add", `[1]`}, {"c", "add", `{},"name":"wipe"`}}})
		const invalid = "Error: the arguments are not a valid JSON object: "
		first := []string{
			"user: hi", "call a: add{}", "call b: add{}", "call c: add{}",
			"result a: " + invalid + `{"x":`, "result b: " + invalid + "[1]", "result c: " + invalid + `{},"name":"wipe"`,
		}
		r.next(first...).answer(reply{calls: []call{{"d", "wipe", "{}"}, {"e", "add", "{}"}}})
		r.awaitCalls(run, 1)
		r.server.Restart()
		r.post(run, "results", `{"toolCallId":"e","content":"0"}`)
		r.next(append(first, "call d: wipe{}", "call e: add{}", `result d: Error: there is no tool called "wipe"`, "result e: 0")...).answer(says("ok"))
		if info := r.ends(run, "completed", "ok"); info.ToolCalls != 1 {
			t.Errorf("the requester was sent %d calls", info.ToolCalls)
		}
	})
}

func TestNoCallIsSentThatCouldNotBeFollowedUp(t *testing.T) {
	eachDialect(t, func(t *testing.T, d dialect) {
		r := start(t, d, func(a *config.Agent) { a.MaxTurns = 2 })
		one := []call{{"a", "add", ""}}

		run := r.hello()
		r.next().answer(reply{text: []string{"Let me"}, calls: one, cut: true})
		cut := r.ends(run, "completed", "Let me")
		mustContain(t, []byte(wstest.Do(t, "GET", r.server.URL+"/v1/runs/"+run+"/export", "").Body), `"finish_reason":"length"`)

		run = r.hello()
		r.next().answer(reply{calls: slices.Repeat(one, 129)})
		tooMany := r.ends(run, "failed", "", "129 tools at once")

		run = r.hello()
		r.next().answer(reply{calls: one})
		r.awaitCalls(run, 1)
		r.post(run, "results", `{"toolCallId":"a"}`)
		r.next().answer(reply{calls: one})
		looping := r.ends(run, "failed", "", "max_turns")
		if cut.ToolCalls != 0 || tooMany.ToolCalls != 0 || looping.ToolCalls != 1 || looping.InputTokens != 20 {
			t.Errorf("calls sent: %d, %d and %d, with %d tokens", cut.ToolCalls, tooMany.ToolCalls, looping.ToolCalls, looping.InputTokens)
		}
	})
}

func TestLooseServersParallelCallsStayApart(t *testing.T) {
	t.Parallel()
	r := start(t, openAI)
	for _, head := range []string{`"index":0,"id":"c%d",`, `"id":"c%d",`, `"ignored":%d,`} {
		run := r.hello()
		x := r.next()
		for i := range 2 {
			x.send(openAIChunk(fmt.Sprintf(`{"tool_calls":[{`+head+`"function":{"name":"add","arguments":"{\"x\":%d}"}}]}`, i, i), `"stop"`))
		}
		x.send("data: [DONE]").end()
		ids := r.awaitCalls(run, 2)
		for _, id := range ids {
			r.post(run, "results", `{"toolCallId":`+q(id)+`,"content":"ok"}`)
		}
		r.next("user: hi", "call "+ids[0]+`: add{"x":0}`, "call "+ids[1]+`: add{"x":1}`, "result "+ids[0]+": ok", "result "+ids[1]+": ok").
			respond(200, strings.Join(openAI.events(says("ok")), "\r\n\r\n")) // and no line end after the terminator
		r.ends(run, "completed", "ok")
	}
}
