package mist_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/annal-project/annal/config"
	"github.com/annal-project/annal/internal/wstest"
	"github.com/annal-project/annal/protocol/mist"
)

func span(trace, id string) string {
	return envelope(id, "trace.span", fmt.Sprintf(`{"trace_id":%q,"span_id":%q}`, trace, id))
}

func (s site) spansOf(trace string) (ids []string) {
	s.t.Helper()
	for _, span := range wstest.Get[struct{ Spans []mist.TraceSpan }](s.t, s.URL+"/mist/traces/"+trace).Spans {
		ids = append(ids, span.SpanID)
	}
	return ids
}

func TestTracesFollowDeletionErasureAndRetention(t *testing.T) {
	s := start(t)
	wantSpans := func(trace string, want ...string) {
		t.Helper()
		if got := s.spansOf(trace); !slices.Equal(got, want) {
			t.Fatalf("trace %s has %q, want %q", trace, got, want)
		}
	}
	s.send(202, span("t", "a"))
	s.send(202, span("t", "a"))
	deleted := s.send(202, span("t", "b")).Header.Get("Annal-Id")
	erased := s.send(202, span("secret/trace", "c")).Header.Get("Annal-Id")
	s.send(202, span("t", "d"))
	wantSpans("t", "a", "b", "d")
	wantSpans("secret%2Ftrace", "c")
	s.do(404, "GET /mist/traces/none", "")

	s.do(200, "DELETE /v1/channels/mist.trace.span/messages/"+erased+"?erase=true", "")
	wstest.Do(t, "DELETE", s.URL+"/v1/channels/mist.trace.span/messages/"+deleted, "")
	s.send(202, span("t", "e"))
	s.Config.Channels = []config.Channel{{Pattern: "mist.*", MaxCount: 1}}
	s.rebuild()
	s.do(404, "GET /mist/traces/secret%2Ftrace", "")
	if s.copiesOnDisk("secret/trace") > 0 {
		t.Error("an erased trace's id is on disk")
	}
	if got := s.spansOf("t"); slices.Contains(got, "b") { // a sweep at the start may have taken more
		t.Errorf("got %q", got)
	}
	wstest.Do(t, "POST", s.URL+"/v1/sweep", "")
	s.rebuild()
	wantSpans("t", "e")
	pointers := 0
	for _, bucket := range wstest.Get[struct{ Channels []struct{ Name string } }](t, s.URL+"/v1/channels?pattern=_tag.*").Channels {
		pointers += len(s.stored(bucket.Name))
	}
	if pointers != 1 {
		t.Errorf("%d pointers are left for one span", pointers)
	}
}

func TestATraceLongerThanAPage(t *testing.T) {
	s := start(t)
	var want []string
	for range 2 {
		var lines string
		for range 600 {
			want = append(want, fmt.Sprint(len(want)))
			lines += span("long", want[len(want)-1]) + "\n"
		}
		s.do(200, "POST /mist/import", lines)
	}
	if got := s.spansOf("long"); !slices.Equal(got, want) {
		t.Errorf("got %d spans, want %d in order", len(got), len(want))
	}
}

func TestARunAsSpans(t *testing.T) {
	s := start(t)
	worker := s.worker("calc")
	parent := wstest.Decode[wstest.Data](t, s.do(201, "POST /v1/runs", `{"agent":"other","input":"x"}`), 201).ID
	s.do(201, "POST /v1/runs", `{"agent":"calc","input":"private","parent":"`+parent+`"}`)
	run := worker.Next().ID
	worker.Output("agent_tool_call", run, wstest.JSONPayload(`{"id":"c1","name":"add","params":{"a":"private"}}`))
	s.do(409, "GET /mist/runs/"+run+"/spans", "")
	s.do(201, "POST /v1/runs/"+run+"/results", `{"toolCallId":"c1","content":"private","isError":true}`)
	worker.Next()
	worker.Output("agent_complete", run, wstest.TextPayload("private"))

	lines := s.do(200, "GET /mist/runs/"+run+"/spans", "").Body
	var got []string
	for line := range strings.Lines(lines) {
		span := payloadOf[mist.TraceSpan](t, line, "trace.span")
		if got = append(got, fmt.Sprint(span.Operation, " ", span.Status, " ", span.ParentID)); span.TraceID != parent || span.StartNS <= 0 || span.EndNS < span.StartNS {
			t.Errorf("got %+v", span)
		}
	}
	if want := []string{"agent.run ok " + parent, "agent.turn ok " + run, "tool.call error " + run, "agent.turn ok " + run}; !slices.Equal(got, want) || strings.Contains(lines, "private") {
		t.Errorf("got %s, want %q without content", lines, want)
	}
	for range 2 {
		s.do(200, "POST /mist/import", s.do(200, "GET /mist/runs/"+run+"/spans", "").Body)
	}
	if ids := s.spansOf(parent); len(ids) != 4 || ids[0] != run {
		t.Errorf("imported twice, the trace has %q", ids)
	}
}
