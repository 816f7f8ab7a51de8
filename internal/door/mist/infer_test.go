package mist_test

import (
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/annal-project/annal/config"
	"github.com/annal-project/annal/internal/testserver"
	"github.com/annal-project/annal/internal/wstest"
	"github.com/annal-project/annal/protocol/mist"
)

const noWait = "Prefer: wait=0"

func inferRequest(id, model, prompt string) string {
	return envelope(id, "infer.request", fmt.Sprintf(`{"model":%q,"messages":[{"role":"assistant","content":"earlier"},{"role":"user","content":%q}]}`, model, prompt))
}

func TestInferenceOutlivesItsSenderAndRetriesJoinIt(t *testing.T) {
	s := start(t)
	worker, request := s.worker("calc"), inferRequest("1", "auto", "2+3?")
	run := s.send(202, request, noWait).Header.Get("Annal-Run")
	if task := worker.Next(); task.ID != run || task.Text() != "2+3?" || !strings.Contains(string(task.Raw), `"context":[{"role":"assistant","content":"earlier"}]`) {
		t.Fatalf("the task is %s", task)
	}
	if again := s.send(202, request, noWait).Header.Get("Location"); again != "/v1/runs/"+run {
		t.Errorf("a retry got %s", again)
	}
	worker.Output("agent_chunk", run, wstest.TextPayload("it is "))
	worker.Ask(wstest.Message{Type: "agent_complete", RefID: run, Payload: wstest.TextPayload("5"), Metadata: `"usage":{"input_tokens":3,"output_tokens":2}`}, "ack")
	wstest.Eventually(t, "the response is logged", func() bool { return len(s.stored("mist.infer.response")) > 0 })
	worker.Drop()
	s.rebuild()
	reply := s.send(200, request).Body
	s.wantStored("mist.infer.response", strings.TrimSpace(reply))
	got := payloadOf[mist.InferResponse](t, reply, "infer.response")
	if got.LatencyMS = 0; got != (mist.InferResponse{Model: "calc", Provider: "annal", Content: "it is 5", TokensIn: 3, TokensOut: 2, FinishReason: "stop"}) {
		t.Errorf("got %+v", got)
	}
	if runs := wstest.Get[struct{ Runs []any }](t, s.URL+"/v1/runs").Runs; len(runs) != 1 {
		t.Errorf("there are %d runs", len(runs))
	}
}

func TestAResponseIsLoggedAfterARestartWithoutARetry(t *testing.T) {
	s := start(t)
	worker := s.worker("calc")
	run := s.send(202, inferRequest("1", "calc", "?"), noWait).Header.Get("Annal-Run")
	worker.Next()
	s.rebuild()
	s.worker("calc").Output("agent_complete", run, wstest.TextPayload("late"))
	wstest.Eventually(t, "the response is logged", func() bool { return len(s.stored("mist.infer.response")) > 0 })
	if got := payloadOf[mist.InferResponse](t, s.stored("mist.infer.response")[0], "infer.response"); got.Content != "late" {
		t.Errorf("got %+v", got)
	}
}

func TestInferenceFailures(t *testing.T) {
	s := start(t)
	refused := func(request, cause string) {
		t.Helper()
		if body := s.send(502, request, noWait).Body; !strings.Contains(body, cause) {
			t.Errorf("got %s, want %q", body, cause)
		}
	}
	refused(inferRequest("1", "", "?"), "no agent is at work")
	worker := s.worker("a")
	s.worker("b")
	refused(inferRequest("1", "", "?"), "several agents")
	refused(inferRequest("2", "c", "?"), `no agent serves the model "c"`)
	s.send(202, inferRequest("3", "a", "?"), noWait)
	worker.Output("error", worker.Next().ID, wstest.JSONPayload(`{"code":500,"message":"out of ideas"}`))
	refused(inferRequest("3", "a", "?"), "out of ideas")
	s.wantStored("mist.infer.response")
}

func TestConfiguredAgentsServeTheirModels(t *testing.T) {
	api := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if body, _ := io.ReadAll(r.Body); !strings.Contains(string(body), "earlier") {
			t.Errorf("the model was sent %s", body)
		}
		w.Header().Set("Content-Type", "text/event-stream")
		fmt.Fprintf(w, "data: {\"choices\":[{\"delta\":{\"content\":%q},\"finish_reason\":\"length\"}]}\n\ndata: [DONE]\n\n", strings.Split(r.URL.Path, "/")[1])
	}))
	defer api.Close()
	s := start(t, func(c *config.Config) {
		for _, a := range [][2]string{{"one", "m1"}, {"two", "m2"}, {"three", "m2"}} {
			c.Agents = append(c.Agents, config.Agent{Name: a[0], Provider: "openai", BaseURL: api.URL + "/" + a[0], Model: a[1], MaxConcurrent: 1, MaxTurns: 1})
		}
		c.MIST.DefaultAgent = "three"
	})
	for model, want := range map[string]string{"m1": "one m1", "m2": "two m2", "one": "one m1", "auto": "three m2"} {
		got := payloadOf[mist.InferResponse](t, s.send(200, inferRequest(model, model, "?"), "Prefer: wait=60").Body, "infer.response")
		if got.Content+" "+got.Model != want || got.Provider != "openai" || got.FinishReason != "length" {
			t.Errorf("%s: got %+v", model, got)
		}
	}
}

func TestErasingPartOfAnInferenceErasesAllOfIt(t *testing.T) {
	s := start(t)
	worker := s.worker("calc")
	infer := func(id string) *strings.Replacer {
		request := inferRequest(id, "calc", "question-"+id)
		header := s.do(202, "POST /mist?user=ada", request, noWait).Header
		worker.Output("agent_complete", worker.Next().ID, wstest.TextPayload("answer-"+id))
		s.do(200, "POST /mist?user=ada", request)
		response := wstest.Get[wstest.Page](t, s.URL+"/v1/channels/mist.infer.response/messages?limit=1").Messages[0]
		return strings.NewReplacer("RUN", header.Get("Annal-Run"), "REQUEST", header.Get("Annal-Id"), "RESPONSE", response.ID)
	}
	infer("kept")
	for i, erasure := range []string{
		"DELETE /v1/runs/RUN?erase=true",
		"DELETE /v1/channels/mist.infer.request/messages/REQUEST?erase=true",
		"DELETE /v1/channels/mist.infer.response/messages/RESPONSE?erase=true",
		"DELETE /v1/channels/mist.infer.request?erase=true",
		"DELETE /v1/channels/mist.infer.response?erase=true",
		"POST /v1/principals/ada/erase",
	} {
		id := fmt.Sprint(i)
		s.do(200, infer(id).Replace(erasure), "")
		if left := s.copiesOnDisk("question-"+id) + s.copiesOnDisk("answer-"+id); left > 0 {
			t.Errorf("%s left %d copies", erasure, left)
		}
		if i < 3 && s.copiesOnDisk("answer-kept") != 2 {
			t.Errorf("%s reached another inference", erasure)
		}
	}
	infer("last")
	if s.do(200, "POST /v1/principals/local/erase?user=root", ""); s.copiesOnDisk("answer-last") > 0 {
		t.Error("erasing the worker left its answer")
	}
	s.rebuild()
}

func TestAnUnservedRequestIsAcceptedIfItIsForwarded(t *testing.T) {
	url, answer := scriptedPeer(t)
	s := start(t, func(c *config.Config) { c.MIST.Forward = []config.Forward{{Channel: "mist.infer.*", URL: url}} })
	request := inferRequest("1", "elsewhere", "?")
	for range 2 {
		if r := s.send(202, request); r.Body+r.Header.Get("Annal-Run") != "" {
			t.Errorf("got %+v; want no answer and no run", r)
		}
	}
	if got := answer(200); got != request {
		t.Errorf("the peer got %s", got)
	}
	s.wantStored("mist.infer.request", request)
}

func TestARetryDoesNotBringBackAnErasedRequest(t *testing.T) {
	s := start(t)
	request := inferRequest("1", "calc", "a secret")
	id := s.send(502, request).Header.Get("Annal-Id")
	s.do(200, "DELETE /v1/channels/mist.infer.request/messages/"+id+"?erase=true", "")
	s.worker("calc")
	s.send(502, request, noWait)
	if left := s.copiesOnDisk("a secret"); left > 0 {
		t.Errorf("there are %d copies", left)
	}
}

func TestAResponseIsLoggedThoughItsAskerIsAtItsRateLimit(t *testing.T) {
	s := start(t, testserver.WithAuth, func(c *config.Config) {
		c.Limits.Principal.Rate, c.Limits.Principal.Burst = 8, 4
		c.Auth.Rules = []config.Rule{{Publish: []string{"*"}}}
	})
	ada, root := s.Token(map[string]any{"sub": "ada"}), s.Token(map[string]any{"sub": "root", "roles": []string{"admin"}})
	worker := wstest.Dial(t, s.Addr, wstest.Text, "token="+root)
	worker.Register("calc")
	s.do(202, "POST /mist?token="+ada, inferRequest("1", "calc", "?"), noWait)
	run := worker.Next().ID
	wstest.Eventually(t, "the allowance is spent", func() bool {
		return wstest.Do(t, "GET", s.URL+"/v1/runs?token="+ada, "").Status == http.StatusTooManyRequests
	})
	worker.Output("agent_complete", run, wstest.TextPayload("late"))
	wstest.Eventually(t, "the response is logged", func() bool {
		return len(wstest.Get[wstest.Page](t, s.URL+"/v1/channels/mist.infer.response/messages?token="+root).Messages) == 1
	})
}
