package e2e

import (
	"bufio"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/annal-project/annal/internal/door/mdp/mdptest"
	"github.com/annal-project/annal/internal/rcptest"
	"github.com/annal-project/annal/internal/webwiretest"
	"github.com/annal-project/annal/internal/wstest"
)

func TestClusterJoinsPartiesOnDifferentNodes(t *testing.T) {
	t.Parallel()
	var modelCalls atomic.Int64
	model := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		modelCalls.Add(1)
		w.Header().Set("Content-Type", "text/event-stream")
		_, _ = io.WriteString(w, `data: {"choices":[{"index":0,"delta":{"content":"answer"},"finish_reason":"stop"}]}`+"\n\ndata: [DONE]\n\n")
	}))
	t.Cleanup(model.Close)
	settings := filepath.Join(t.TempDir(), "annal.yaml")
	must(t, os.WriteFile(settings, fmt.Appendf(nil, "agents: [{name: bot, provider: openai, model: m, base_url: '%s/v1'}]", model.URL), 0o600))
	nodes := newCluster(t, sharedNATS(t), "ANNAL_CONFIG="+settings).three()
	a, b := nodes[0], nodes[1]

	t.Run("built-in agent", func(t *testing.T) {
		const tasks = 9
		var runs []string
		for i := range tasks {
			response := wstest.Do(t, "POST", nodes[i%3].url("/v1/runs"), `{"agent":"bot","input":"hi"}`, "Content-Type: application/json")
			runs = append(runs, wstest.Decode[wstest.Data](t, response, http.StatusCreated).ID)
		}
		for _, run := range runs {
			wstest.Do(t, "GET", b.url("/v1/runs/"+run+"/events"), "") // ends with the run
			if got := wstest.Get[shownRun](t, a.url("/v1/runs/"+run)); got.State != "completed" || got.Text != "answer" || got.Attempt != 1 {
				t.Errorf("the run is %+v", got)
			}
		}
		if modelCalls.Load() != tasks {
			t.Errorf("%d tasks called the model %d times", tasks, modelCalls.Load())
		}
	})
	t.Run("mtw", func(t *testing.T) {
		worker, caller := wstest.Dial(t, a.addr, wstest.Text), wstest.Dial(t, b.addr, wstest.Framed)
		worker.Register("echo")
		run := caller.StartTask("t1", "echo", "ping")
		worker.Want("agent_task", "")
		worker.Output("agent_complete", run, wstest.TextPayload("pong"))
		if e := caller.Want("agent_complete", "t1"); e.Text() != "pong" {
			t.Errorf("got %v", e)
		}
	})
	t.Run("HTTP and SSE", func(t *testing.T) {
		events, err := wstest.Start("GET", b.url("/v1/channels/news/events"), "")
		must(t, err)
		defer events.Body.Close()
		id := wstest.Decode[wstest.Data](t, wstest.Do(t, "POST", a.messagesURL("news"), "hello"), http.StatusCreated).ID
		for lines := bufio.NewReader(events.Body); ; {
			line, err := lines.ReadString('\n')
			if must(t, err); strings.HasPrefix(line, "data: ") && strings.Contains(line, id) {
				return
			}
		}
	})
	t.Run("RCP", func(t *testing.T) {
		writer, watcher := rcptest.Dial(t, a.rcp), rcptest.Dial(t, b.rcp)
		writer.Define("switch", "lamp")
		watcher.Do("WATCH_INSTANCE", `{"instance_id":"lamp"}`)
		writer.Flip("lamp", "{}")
		rcptest.Want(t, watcher.Event(), "to_state", "on")
	})
	t.Run("MIST", func(t *testing.T) {
		wstest.Do(t, "POST", a.url("/mist"), `{"version":"1","id":"s1","source":"s","type":"trace.span","payload":{"trace_id":"t","span_id":"only"}}`)
		mdptest.Contains(t, wstest.Do(t, "GET", b.url("/mist/traces/t"), "").Body, `"span_id":"only"`)
	})
	t.Run("webwire", func(t *testing.T) {
		responder, caller := webwiretest.Dial(t, a.addr, ""), webwiretest.Dial(t, b.addr, "")
		responder.Ask(`2 1 annal.Services.register {"service":"Greeter"}`, `3 1 1 {"Ok":…`)
		caller.Send(`2 1 Greeter.greet "ping"`)
		responder.Want(`2 2 Greeter.greet "ping"`)
		responder.Send(`3 2 2 "pong"`)
		caller.Want(`3 1 1 "pong"`)
	})
	t.Run("MDP and MCP", func(t *testing.T) {
		app := mdptest.Dial(t, a.addr, mdptest.Socket).Register("app", "")
		answered := make(chan wstest.Response, 1)
		go func() {
			defer close(answered)
			answered <- mdptest.Tool(t, b.addr, "callPath", `{"clientId":"app","method":"POST","path":"/todos/1","auth":{"token":"for-the-app"}}`)
		}()
		call := app.Next("callClient")
		app.Reply(call, `"ok":true,"data":"done elsewhere"`)
		mdptest.Contains(t, call.Raw, "for-the-app")
		mdptest.Contains(t, (<-answered).Body, "done elsewhere")
		for _, dir := range []string{a.data, b.data, sharedDir} {
			if found := filesWith(t, dir, "for-the-app"); found != nil {
				t.Errorf("the call's credential is in %s", found)
			}
		}
	})
	agree(t, nodes...)
}
