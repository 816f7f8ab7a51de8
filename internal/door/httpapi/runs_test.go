package httpapi_test

import (
	"encoding/json"
	"fmt"
	"io"
	"strings"
	"testing"

	"github.com/annal-project/annal/internal/testserver"
	"github.com/annal-project/annal/internal/wstest"
)

type shownRun struct {
	ID, State, Text, Cursor string
	Erased                  bool
	PendingTools            []json.RawMessage `json:"pending_tools"`
}

type runList struct {
	Runs    []shownRun
	HasMore bool `json:"has_more"`
	Next    string
}

func startRun(t *testing.T, s *testserver.Server, body string, headers ...string) (id, url string) {
	t.Helper()
	id = wstest.Decode[shownRun](t, wstest.Do(t, "POST", s.URL+"/v1/runs", body, append(headers, jsonHeader)...), 201).ID
	return id, s.URL + "/v1/runs/" + id
}

func typesOf(envelopes []wstest.Envelope) (types string) {
	for _, e := range envelopes {
		types += e.Type + " "
	}
	return strings.TrimSpace(types)
}

// eventsOf reads a stream of events to its end.
func eventsOf(t *testing.T, body string) (envelopes []wstest.Envelope) {
	t.Helper()
	for line := range strings.Lines(body) {
		if data, found := strings.CutPrefix(line, "data: "); found {
			e, err := wstest.Parse([]byte(data))
			if envelopes = append(envelopes, e); err != nil {
				t.Fatal(err)
			}
		}
	}
	return envelopes
}

func TestRunOverHTTPFromTaskToErasure(t *testing.T) {
	t.Parallel()
	const task, records = `{"agent":"calc","input":{"sum":[2,` + "\n" + `3]},"metadata":{"k":1}}`, "agent_task event agent_chunk agent_tool_call agent_tool_result agent_complete"
	s := testserver.Start(t)
	run, url := startRun(t, s, task, "Idempotency-Key: k")
	equal(t, "the repeat", wstest.Decode[shownRun](t, wstest.Do(t, "POST", s.URL+"/v1/runs", task, jsonHeader, "Idempotency-Key: k"), 200).ID, run)
	equal(t, "the state", wstest.Get[shownRun](t, url).State, "queued")
	live, err := wstest.Start("GET", url+"/events", "")
	if err != nil {
		t.Fatal(err)
	}
	defer live.Body.Close()

	w := wstest.Dial(t, s.Addr, wstest.Text)
	w.Register("calc")
	equal(t, "the task's payload", w.Want("agent_task", "").Payload.Kind, "Json")
	w.Output("agent_chunk", run, wstest.TextPayload("2+3="))
	w.Output("agent_tool_call", run, wstest.JSONPayload(`{"id":"c1","name":"add","params":{}}`))
	midway := wstest.Get[shownRun](t, url)
	equal(t, "the run", fmt.Sprint(midway.State, " ", midway.Text, len(midway.PendingTools)), "running 2+3=1")
	equal(t, "the result's status", wstest.Do(t, "POST", url+"/results", `{"toolCallId":"c1","content":"5"}`, jsonHeader).Status, 201)
	wstest.Do(t, "POST", url+"/results", `{"toolCallId":"c1"}`, jsonHeader).Problem(t, 409, "not_pending")
	w.Want("agent_tool_result", run)
	w.Output("agent_complete", run, wstest.TextPayload("5"))

	streamed, err := io.ReadAll(live.Body)
	equal(t, "the stream's end", err, nil)
	equal(t, "the events", typesOf(eventsOf(t, string(streamed))), records)
	rest := eventsOf(t, wstest.Do(t, "GET", url+"/events", "", "Last-Event-ID: "+midway.Cursor).Body)
	equal(t, "the rest", typesOf(rest), "agent_tool_result agent_complete")
	equal(t, "the status after the end", wstest.Do(t, "GET", url+"/events?after="+rest[1].ID, "").Status, 204)
	equal(t, "a late cancel", wstest.Decode[shownRun](t, wstest.Do(t, "POST", url+"/cancel", ""), 200).State, "completed")

	first := wstest.Get[wstest.Page](t, url+"/timeline?limit=4")
	second := wstest.Get[wstest.Page](t, url+"/timeline?after="+first.Messages[3].ID)
	equal(t, "the timeline", fmt.Sprint(typesOf(append(first.Messages, second.Messages...)), first.HasMore, second.HasMore), records+"true false")
	summary, lines, _ := strings.Cut(wstest.Do(t, "GET", url+"/export", "").Body, "\n")
	equal(t, "the export's text", wstest.Decode[shownRun](t, wstest.Response{Body: summary}, 0).Text, "2+3=5")
	equal(t, "the export", typesOf(eventsOf(t, "data: "+strings.ReplaceAll(strings.TrimSpace(lines), "\n", "\ndata: "))), records)

	wstest.Do(t, "DELETE", url, "").Problem(t, 400, "bad_request")
	equal(t, "the erasure's status", wstest.Do(t, "DELETE", url+"?erase=true", "").Status, 200)
	erased := wstest.Get[shownRun](t, url)
	equal(t, "the erased run", fmt.Sprint(erased.State, erased.Text, erased.Erased), "completedtrue")
	equal(t, "the erased timeline", typesOf(wstest.Get[wstest.Page](t, url+"/timeline").Messages), records)
}

func TestRunsAreListedOverHTTP(t *testing.T) {
	t.Parallel()
	s := testserver.Start(t)
	older, url := startRun(t, s, `{"agent":"calc","input":"a"}`)
	newer, _ := startRun(t, s, `{"agent":"calc","input":"b","parent":"`+older+`"}`)
	request, _ := startRun(t, s, `{"channel":"rpc","payload":{"kind":"Binary","data":"AP8="}}`)
	equal(t, "the cancel", wstest.Decode[shownRun](t, wstest.Do(t, "POST", url+"/cancel", ""), 200).State, "cancelled")
	next := wstest.Get[runList](t, s.URL+"/v1/runs?agent=calc&limit=1").Next
	for query, want := range map[string]string{
		"": request + newer + older, "state=cancelled": older, "channel=rpc": request, "parent=" + older: newer, "agent=calc&before=" + next: older, "tool=add": "",
	} {
		got := ""
		for _, run := range wstest.Get[runList](t, s.URL+"/v1/runs?"+query).Runs {
			got += run.ID
		}
		equal(t, "?"+query, got, want)
	}
}

func TestBadRunsAreRefusedOverHTTP(t *testing.T) {
	t.Parallel()
	s := testserver.Start(t)
	for body, cause := range map[string]string{
		`{"agent":"calc"}`:                             "input",
		`{"input":"a"}`:                                "agent",
		`{"agent":"calc","prompt":"a"}`:                "prompt",
		`{"agent":"calc","input":"a","metadata":[]}`:   "metadata",
		`{"agent":"calc","input":"a","timeout":"nah"}`: "timeout",
		`{"agent":"calc","payload":{"kind":"Odd"}}`:    "payload",
	} {
		if detail := wstest.Do(t, "POST", s.URL+"/v1/runs", body, jsonHeader).Problem(t, 400, "bad_request"); !strings.Contains(detail, cause) {
			t.Errorf("%s: %q does not mention %s", body, detail, cause)
		}
	}
	equal(t, "the runs", len(wstest.Get[runList](t, s.URL+"/v1/runs").Runs), 0)
}

func TestStrangerFindsNoRunByAnyRoute(t *testing.T) {
	t.Parallel()
	s := testserver.Start(t, testserver.WithAuth)
	as := func(name string) string {
		return "Authorization: Bearer " + s.Token(map[string]any{"sub": name, "publish": []string{"*"}, "subscribe": []string{"*"}})
	}
	run, url := startRun(t, s, `{"agent":"calc","input":"private"}`, as("ann"))
	channel := s.URL + "/v1/channels/_run." + run
	for _, route := range [][2]string{
		{"GET", url}, {"GET", url + "/events"}, {"GET", url + "/timeline"}, {"GET", url + "/export"}, {"POST", url + "/cancel"},
		{"DELETE", url + "?erase=true"}, {"GET", channel + "/messages"}, {"GET", channel + "/events"},
	} {
		wstest.Do(t, route[0], route[1], "", as("eve")).Problem(t, 404, "not_found")
	}
	wstest.Do(t, "POST", url+"/results", `{"toolCallId":"c1"}`, jsonHeader, as("eve")).Problem(t, 404, "not_found")
	equal(t, "eve's runs", len(wstest.Decode[runList](t, wstest.Do(t, "GET", s.URL+"/v1/runs", "", as("eve")), 200).Runs), 0)
	equal(t, "ann's run", wstest.Decode[shownRun](t, wstest.Do(t, "GET", url, "", as("ann")), 200).State, "queued")
}
