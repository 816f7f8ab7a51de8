package cli

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/annal-project/annal/internal/testserver"
	"github.com/annal-project/annal/internal/wstest"
)

// agent is a worker for "calc" that a test drives one step at a time.
type agent struct {
	*wstest.Peer
	t   *testing.T
	run string
}

func startAgent(t *testing.T, s *testserver.Server) *agent {
	a := &agent{Peer: wstest.Dial(t, s.Addr, wstest.Text, "user=worker"), t: t}
	a.SendRaw(`{"type":"request","payload":{"kind":"Json","data":{"action":"agent.register","agent":"calc"}}}`)
	return a
}

func (a *agent) await(messageType string) wstest.Envelope {
	for {
		if e := a.Next(); e.Type == messageType {
			return e
		}
	}
}

func (a *agent) take(want string) {
	a.t.Helper()
	task := a.await("agent_task")
	if a.run = task.ID; task.Text() != want {
		a.t.Errorf("the task is %q, want %q", task.Text(), want)
	}
}

func (a *agent) output(messageType, payload, metadata string) {
	a.SendRaw(fmt.Sprintf(`{"type":%q,"ref_id":%q,"payload":%s,"metadata":{%s}}`, messageType, a.run, payload, metadata))
}

func (a *agent) say(chunks ...string) {
	for _, chunk := range chunks {
		a.output("agent_chunk", wstest.TextPayload(chunk), "")
	}
}

func (a *agent) call(id string) {
	a.output("agent_tool_call", wstest.JSONPayload(fmt.Sprintf(`{"id":%q,"name":"add","arguments":{"a":2}}`, id)), "")
}

func (a *agent) complete() {
	a.output("agent_complete", `{"kind":"None"}`, `"usage":{"input_tokens":31,"output_tokens":9}`)
}

func TestAskStreamsAndTheRunIsAudited(t *testing.T) {
	a := startAgent(t, startServer(t))
	chat := piped(t, "", "sub", "chat", "--count", "2")
	chat.stderr.await(t, "subscribed to")
	ask := piped(t, "2+3?\n", "ask", "calc", "--channel", "chat", "--user", "ada")
	a.take("2+3?")
	a.say("one\r", "\n\x1b[2J\t", "two\r")
	ask.stdout.await(t, "two")
	a.call("c1")
	hint := "annal runs answer " + a.run + " c1 TEXT"
	ask.stderr.await(t, hint)
	annal(t, "runs", "show", a.run).stdout.has(t, "state        running", hint)
	annal(t, "runs", "answer", a.run, "c1", "no", "--error")
	piped(t, "", "runs", "answer", a.run, "c1", "5").exits(exitFailure).stderr.has(t, "not_pending")
	if result := string(a.await("agent_tool_result").Raw); !strings.Contains(result, `"isError":true`) {
		t.Errorf("the worker got %s", result)
	}
	a.say("!")
	a.complete()

	const want = "one\n\\x1b[2J\ttwo\\r!\n"
	ask.exits(exitOK).stderr.has(t, "run "+a.run, `worker called add [c1]: {"a":2}`)
	watch := annal(t, "runs", "watch", a.run)
	if ask.stdout.String() != want || watch.stdout.String() != want || strings.Contains(watch.stderr.String(), hint) {
		t.Errorf("ask printed %q, and watch %q with %q", &ask.stdout, &watch.stdout, &watch.stderr)
	}
	chat.exits(exitOK).stdout.has(t, "_agent.calc (run "+a.run+" running)\n", "finished #1 (run "+a.run+" completed): one")
	annal(t, "runs", "show", a.run).stdout.has(t, "first chunk  after", "31 in, 9 out", "+0.000s  ada asked calc: 2+3?", "worker took the run",
		"worker wrote 3 chunks in", "local answered [c1] with an error: no", "worker ended the run as completed")
	annal(t, "runs", "show", a.run, "--chunks").stdout.has(t, `worker wrote: two\r`)
	annal(t, "history", "_run."+a.run).stdout.has(t, "#1 ada asked calc: 2+3?", "worker wrote: !")
	annal(t, "sub", "_run."+a.run, "--count", "9").stdout.has(t, "#9 worker ended the run as completed")
	piped(t, "", "runs", "cancel", a.run).exits(exitFailure).stderr.has(t, "already ended as completed")

	annal(t, "erase", "--run", a.run, "--yes")
	if shown := annal(t, "runs", "show", a.run).stdout.String(); strings.Contains(shown, "2+3") || !strings.Contains(shown, "completed, erased") {
		t.Errorf("after the erasure:\n%s", shown)
	}
}

func TestLongRunIsExportedWhole(t *testing.T) {
	a := startAgent(t, startServer(t))
	ask := piped(t, "", "ask", "calc", "go", "--json")
	a.take("go")
	a.say(numbers(1, 1500)...)
	a.complete()
	ask.exits(exitOK)
	file := filepath.Join(t.TempDir(), "run.jsonl")
	annal(t, "runs", "export", a.run, "-o", file)
	text, _ := os.ReadFile(file)
	head, records, _ := strings.Cut(string(text), "\n")
	var info struct{ State string }
	if err := json.Unmarshal([]byte(head), &info); err != nil || info.State != "completed" || records != ask.stdout.String() || len(ask.rows()) != 1503 {
		t.Errorf("%v: the export has %.100s and %d records", err, head, strings.Count(records, "\n"))
	}
	annal(t, "runs", "show", a.run).stdout.has(t, "wrote 1500 chunks", "…")
}

func TestAskFailsUnlessTheRunCompletes(t *testing.T) {
	a := startAgent(t, startServer(t))
	ask := piped(t, "", "ask", "calc", "a")
	a.take("a")
	a.say("part")
	a.call("$(x)")
	ask.stderr.await(t, a.run+" CALL_ID TEXT")
	a.output("error", wstest.TextPayload("out of ideas"), "")
	ask.exits(exitFailure).stderr.has(t, "the run ended as failed: out of ideas")
	ask.stdout.has(t, "part\n")

	ask = piped(t, "", "ask", "calc", "b")
	a.take("b")
	watch := piped(t, "", "runs", "watch", a.run)
	a.say("so far")
	watch.stdout.await(t, "so far")
	watch.interrupt()
	watch.exits(exitFailure)
	annal(t, "runs", "--state", "running").stdout.has(t, a.run)
	ask.interrupt()
	ask.exits(exitFailure).stderr.has(t, "the run ended as cancelled")
	a.await("error")

	piped(t, "", "ask", "nobody", "c", "--run-timeout", "10ms").exits(exitFailure).stderr.has(t, "the run ended as failed")
	piped(t, "", "ask", "calc").exits(exitUsage)
}

func TestAskSaysWhenNoWorkerComes(t *testing.T) {
	s := startServer(t)
	ask := piped(t, "", "ask", "calc", "a")
	ask.stderr.await(t, "no worker has taken the run yet")
	a := startAgent(t, s)
	a.take("a")
	a.output("agent_complete", wstest.JSONPayload(`{"sum": 5}`), "")
	ask.exits(exitOK).stdout.has(t, "{\"sum\":5}\n")
}

func TestRunsListsAndFilters(t *testing.T) {
	startServer(t)
	detach := func(args ...string) string {
		return strings.TrimSpace(annal(t, append([]string{"ask", "--detach"}, args...)...).stdout.String())
	}
	first := detach("a", "x", "--key", "k")
	second := detach("b", "x", "--parent", first, "--user", "ada")
	third := detach("b", "x", "--channel", "chat")
	if again := detach("a", "x", "--key", "k"); again != first {
		t.Errorf("the key started %s after %s", again, first)
	}
	annal(t, "runs", "cancel", first).stdout.has(t, "cancelled "+first)
	for flags, want := range map[string][]string{
		"--all": {third, second, first}, "--agent b": {third, second}, "--state cancelled": {first}, "--principal ada": {second},
		"--parent " + first: {second}, "--channel chat": {third}, "--tool add": nil, "--until 1h": nil, "--since 2200-01-01": nil,
		"--limit 1 --before " + third: {second},
	} {
		var got []string
		for _, r := range annal(t, strings.Fields("runs --json "+flags)...).rows() {
			got = append(got, r.ID)
		}
		if fmt.Sprint(got) != fmt.Sprint(want) {
			t.Errorf("%s listed %v, want %v", flags, got, want)
		}
	}
	annal(t, "runs", "--limit", "2").stderr.has(t, "--before "+second)
	piped(t, "", "runs", "--state", "done").exits(exitUsage)
	piped(t, "", "runs", first).exits(exitUsage)
	piped(t, "", "runs", "show", "7").exits(exitUsage)
	piped(t, "", "runs", "watch", "01KE6QZ5E000000000098APNW7").exits(exitFailure).stderr.has(t, "not_found")
}
