package provider_test

import (
	"encoding/json"
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/annal-project/annal/broker"
	"github.com/annal-project/annal/config"
	"github.com/annal-project/annal/internal/testserver"
	"github.com/annal-project/annal/internal/wstest"
)

const apiKey = "sk-test-Zq81mVb0/Tx7+Lw4hYc2NdR5"

// rig is a real server with one agent, "bot", and the provider behind it.
type rig struct {
	*api
	server *testserver.Server
}

func (a *api) settings(tweaks ...func(*config.Agent)) func(*config.Config) {
	agent := config.Agent{
		Name: "bot", Provider: a.name, BaseURL: a.url + "/v1", Model: "m", APIKey: apiKey, MaxTurns: 5,
		Tools: []config.Tool{{Name: "add", Parameters: `{"type":"object"}`}},
	}
	for _, tweak := range tweaks {
		tweak(&agent)
	}
	return func(cfg *config.Config) { cfg.Agents = []config.Agent{agent} }
}

func start(t *testing.T, d dialect, tweaks ...func(*config.Agent)) *rig {
	a := newAPI(t, d)
	return &rig{a, testserver.Start(t, a.settings(tweaks...))}
}

const asJSON = "Content-Type: application/json"

// ask starts a run; members go into the request's body.
func (r *rig) ask(members string) string {
	r.t.Helper()
	response := wstest.Do(r.t, "POST", r.server.URL+"/v1/runs", `{"agent":"bot",`+members+`}`, asJSON)
	return wstest.Decode[struct{ ID string }](r.t, response, http.StatusCreated).ID
}

func (r *rig) hello() string { return r.ask(`"input":"hi"`) }

func (r *rig) post(run, action, body string) {
	r.t.Helper()
	if response := wstest.Do(r.t, "POST", r.server.URL+"/v1/runs/"+run+"/"+action, body, asJSON); response.Status/100 != 2 {
		r.t.Fatalf("%s: %d %s", action, response.Status, response.Body)
	}
}

func (r *rig) await(run, what string, holds func(broker.RunInfo) bool) (info broker.RunInfo) {
	r.t.Helper()
	wstest.Eventually(r.t, what, func() bool {
		info = wstest.Get[broker.RunInfo](r.t, r.server.URL+"/v1/runs/"+run)
		return holds(info) || info.EndedAt > 0
	})
	if !holds(info) {
		r.t.Fatalf("waiting for %s, the run ended as %s: %s", what, info.State, info.Error)
	}
	return info
}

func (r *rig) awaitText(run, text string) {
	r.t.Helper()
	r.await(run, "the text "+text, func(info broker.RunInfo) bool { return *info.Text == text })
}

// awaitCalls returns the ids of the pending calls, once there are so many.
func (r *rig) awaitCalls(run string, count int) (ids []string) {
	r.t.Helper()
	for _, raw := range r.await(run, "tool calls", func(info broker.RunInfo) bool { return len(info.PendingTools) == count }).PendingTools {
		ids = append(ids, decode[struct{ ID string }](r.t, raw).ID)
	}
	return ids
}

// ends waits for the run's end, whose error must have each of the words.
func (r *rig) ends(run, state, text string, words ...string) broker.RunInfo {
	r.t.Helper()
	info := r.await(run, "the end", func(info broker.RunInfo) bool { return info.EndedAt > 0 })
	missing := slices.ContainsFunc(words, func(word string) bool { return !strings.Contains(string(info.Error), word) })
	if info.State != state || *info.Text != text || missing {
		r.t.Fatalf("the run is %s with text %q and error %s; want %s, %q and %q", info.State, *info.Text, info.Error, state, text, words)
	}
	return info
}

func decode[T any](t *testing.T, raw []byte) (value T) {
	t.Helper()
	if err := json.Unmarshal(raw, &value); err != nil {
		t.Fatalf("%v in %s", err, raw)
	}
	return value
}

func mustContain(t *testing.T, text []byte, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(string(text), part) {
			t.Errorf("no %s in %s", part, text)
		}
	}
}
