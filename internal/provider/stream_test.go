package provider_test

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/annal-project/annal/config"
	"github.com/annal-project/annal/internal/testserver"
	"github.com/annal-project/annal/internal/wstest"
)

func TestAnswerStreamsToTheRequester(t *testing.T) {
	eachDialect(t, func(t *testing.T, d dialect) {
		r := start(t, d, func(a *config.Agent) { a.System, a.MaxTokens = "Be brief.", 77 })
		peer := wstest.Dial(t, r.server.Addr, wstest.Text)
		peer.Ask(wstest.Message{ID: "t1", Type: "agent_task", Payload: wstest.TextPayload("hi"), Metadata: `"agent":"bot"`}, "ack")
		x := r.next("system: Be brief.", "user: hi")
		mustContain(t, x.body, `"model":"m"`, `"max_tokens":77`)
		if got := x.request.Header.Get("Authorization"); got != "Bearer "+apiKey {
			t.Errorf("Authorization is %q", got)
		}
		rest := x.begin("Hé <b>")
		if e := peer.Next(); e.Type != "agent_chunk" || e.RefID != "t1" || e.Text() != "Hé <b>" { // while the provider is still answering
			t.Fatalf("got %s", e)
		}
		x.send(rest...).end()
		if e := peer.Next(); e.Text() != " and the rest" {
			t.Fatalf("got %s", e)
		}
		mustContain(t, peer.Next().Raw, `"agent_complete"`, `"kind":"None"`, `"finish_reason":"stop"`, `"usage":{"input_tokens":10,"output_tokens":5}`)
	})
}

func TestLongAnswerKeepsItsOrder(t *testing.T) {
	eachDialect(t, func(t *testing.T, d dialect) {
		r := start(t, d)
		var words []string
		for i := range 1500 {
			words = append(words, fmt.Sprint(i, " "))
		}
		run := r.hello()
		r.next().answer(says(words...))
		r.ends(run, "completed", strings.Join(words, ""))
	})
}

func TestTaskBecomesAConversation(t *testing.T) {
	const context = `{"role":"system","content":"Rhyme."},{"role":"user","content":"a"},{"role":"assistant","content":"b"},{"role":"assistant","content":""}`
	const withSystem = `"input":"c","metadata":{"system_prompt":"Shout.","context":[` + context + `,{"role":"user","content":"c"}]}`
	eachDialect(t, func(t *testing.T, d dialect) {
		r := start(t, d, func(a *config.Agent) { a.System = "Own." })
		check := func(members string, want ...string) {
			t.Helper()
			run := r.ask(members)
			r.next(want...).answer(says("ok"))
			r.ends(run, "completed", "ok")
		}
		check(withSystem, "system: Own.", "user: a", "assistant: b", "user: c")
		check(`"input":"a","metadata":{"context":[`+context+`]}`, "system: Own.", "user: a", "assistant: b", "user: a")
		check(`"input":{"n":1},"metadata":{"context":null}`, "system: Own.", `user: {"n":1}`)
		for members, cause := range map[string]string{
			`"input":" "`: "no prompt",
			`"payload":{"kind":"Binary","data":"AAE="}`:                          "not Binary",
			`"input":"a","metadata":{"context":"b"}`:                             "must be a list",
			`"input":"a","metadata":{"context":[{"role":"tool","content":"b"}]}`: "item 1",
		} {
			r.ends(r.ask(members), "failed", "", "bad_request", cause)
		}
		r.server.Config.Agents[0].AllowSystemPrompt = true
		r.server.Restart()
		check(withSystem, "system: Own.\n\nShout.\n\nRhyme.", "user: a", "assistant: b", "user: c")
	})
}

func TestCancelReachesTheProviderAndFreesItsPlace(t *testing.T) {
	eachDialect(t, func(t *testing.T, d dialect) {
		r := start(t, d, func(a *config.Agent) { a.MaxConcurrent = 1 })
		first, second := r.hello(), r.ask(`"input":"second"`)
		x := r.next("user: hi")
		x.begin("Once")
		r.awaitText(first, "Once")
		if state := wstest.Get[struct{ State string }](t, r.server.URL+"/v1/runs/"+second).State; state != "queued" {
			t.Errorf("a run beyond max_concurrent is %s", state)
		}
		r.post(first, "cancel", "")
		x.awaitHangUp()
		r.ends(first, "cancelled", "Once")

		x = r.next("user: second") // which has not even had its headers
		r.post(second, "cancel", "")
		x.awaitHangUp()
	})
}

func TestDeadlineHangsUpOnASilentProvider(t *testing.T) {
	t.Parallel()
	r := start(t, openAI)
	run := r.ask(`"input":"hi","timeout":"1s"`)
	r.next().awaitHangUp()
	r.ends(run, "failed", "", "deadline")
}

func TestReasoningModelGetsTheNewerTokenLimit(t *testing.T) {
	t.Parallel()
	r := start(t, openAI, func(a *config.Agent) { a.Model, a.MaxTokens = "gpt-5", 77 })
	r.hello()
	mustContain(t, r.next().body, `"max_completion_tokens":77`, `"include_usage":true`)
}

func TestSchemaReachesTheProviderAsWritten(t *testing.T) {
	const schema = `{"additionalProperties":false,"properties":{"CITYNAME":{"type":"string"},"a.b":{"maxLength":3},"cityName":{"type":"string"}},"type":"object"}`
	eachDialect(t, func(t *testing.T, d dialect) {
		a, file := newAPI(t, d), filepath.Join(t.TempDir(), "annal.yaml")
		text := fmt.Sprintf("agents:\n- {name: bot, provider: %s, base_url: %q, model: m, tools: [{name: look, description: Looks., parameters: %s}]}", d.name, a.url+"/v1", schema)
		if err := os.WriteFile(file, []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
		loaded, err := config.Load(file, nil)
		if err != nil {
			t.Fatal(err)
		}
		r := &rig{a, testserver.Start(t, func(cfg *config.Config) { cfg.Agents = loaded.Agents })}
		r.hello()
		mustContain(t, r.next().body, schema, `"name":"look"`, `"description":"Looks."`)
	})
}
