package provider_test

import (
	"net/http"
	"strings"
	"testing"

	"github.com/annal-project/annal/broker"
	"github.com/annal-project/annal/client"
	"github.com/annal-project/annal/config"
	"github.com/annal-project/annal/internal/door/mdp/mdptest"
	"github.com/annal-project/annal/internal/wstest"
)

func withApp(a *config.Agent) { a.MDPClients = []string{"app"} }

func (r *rig) client(id string) *mdptest.Client {
	return mdptest.Dial(r.t, r.server.Addr, mdptest.Socket).Register(id, "")
}

var changeTodo = call{"a", "app_post_todos_id", `{"params":{"id":42},"body":{"note":"milk"}}`}

func TestTheAgentRunsAClientsPathsItself(t *testing.T) {
	eachDialect(t, func(t *testing.T, d dialect) {
		r := start(t, d, withApp)
		app := r.client("app")
		r.client("other")
		peer := wstest.Dial(t, r.server.Addr, wstest.Text)
		run := peer.StartTask("t1", "bot", "hi")
		first := r.next("user: hi")
		mustContain(t, first.body, `"add"`, `"app_post_todos_id"`, `"app_get_help_skill_md"`, "Change a todo", `"body":{"type":"object","title":"todo"}`)
		if strings.Contains(string(first.body), "other_") {
			t.Error("the model was offered another client's paths")
		}
		first.answer(reply{calls: []call{changeTodo, {"b", "add", "{}"}, {"c", changeTodo.name, `{"params":{"id":"1/2"}}`}}})

		mustContain(t, peer.Next().Payload.Data, `"id":"b"`)
		if pending := r.awaitCalls(run, 1); pending[0] != "b" {
			t.Errorf("the requester is asked for %v", pending)
		}
		wstest.Do(t, "POST", r.server.URL+"/v1/runs/"+run+"/results", `{"toolCallId":"a"}`, asJSON).Problem(t, http.StatusConflict, "not_pending")
		watchServedCall(t, r.server.Addr, run)
		asked := app.Next("callClient")
		mdptest.Contains(t, asked.Raw, `"path":"/todos/42","body":{"note":"milk"}`)
		app.Reply(asked, `"ok":true,"data":{"done":true}`)
		r.post(run, "results", `{"toolCallId":"b","content":"5"}`)
		second := r.next()
		mustContain(t, second.body, `{\"done\":true}`, "the parameter id must be")
		second.answer(says("ok"))
		r.ends(run, "completed", "ok")

		runs := r.server.URL + "/v1/runs/"
		mdptest.Contains(t, wstest.Do(t, "GET", runs+run+"/timeline", "").Body, `"served":true`, `"toolCallId":"a"`)
		if child := wstest.Get[broker.RunInfo](t, runs+asked.RequestID); child.Parent.String() != run || child.Requester != "_agent.bot" {
			t.Errorf("the child run is %+v", child)
		}
		wstest.Do(t, "DELETE", runs+run+"?erase=true", "")
		if left := wstest.Do(t, "GET", runs+asked.RequestID+"/timeline", "").Body; strings.Contains(left, "milk") || !strings.Contains(left, `"erased":true`) {
			t.Errorf("erasing the run left %s", left)
		}
	})
}

// watchServedCall requires that the Go client does not offer a run's first tool call to be answered.
func watchServedCall(t *testing.T, addr, id string) {
	c, err := client.New(addr, client.Options{})
	if err != nil {
		t.Fatal(err)
	}
	defer c.Close()
	run, err := c.Watch(t.Context(), id)
	var event client.RunEvent
	for err == nil && event.ToolCall == nil && event.PastToolCall == nil {
		event, err = run.Next(t.Context())
	}
	if err != nil || event.ToolCall != nil {
		t.Errorf("the watcher got %+v, %v", event, err)
	}
}

func TestARestartRepeatsNoCallToAClient(t *testing.T) {
	eachDialect(t, func(t *testing.T, d dialect) {
		r := start(t, d, withApp)
		app := r.client("app")
		run := r.hello()
		r.next().answer(reply{calls: []call{changeTodo}})
		app.Next("callClient")
		r.server.Restart()
		app = r.client("app")
		resumed := r.next()
		mustContain(t, resumed.body, "the call is not sent again")
		resumed.answer(says("unsure"))
		r.ends(run, "completed", "unsure")
		app.Sync()
		if children := wstest.Get[broker.RunPage](t, r.server.URL+"/v1/runs?parent="+run); len(children.Runs) != 1 {
			t.Errorf("the run has %d children", len(children.Runs))
		}
	})
}
