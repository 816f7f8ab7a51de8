package client

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"strings"
	"testing"
	"time"

	"github.com/annal-project/annal/internal/testserver"
)

type handler = func(context.Context, *Job) error

// work runs a worker until stop is called or the test ends. stop returns what Work did.
func work(t *testing.T, c *Client, opts WorkerOptions, handle handler) (stop func() error) {
	ctx, cancel := context.WithCancel(patient(t))
	if opts.Channel == "" {
		opts.Agent = "a"
	}
	var err error
	done := make(chan struct{})
	go func() {
		defer close(done)
		err = c.Work(ctx, opts, handle)
	}()
	t.Cleanup(func() {
		_ = c.Close()
		<-done
	})
	return func() error {
		cancel()
		<-done
		return err
	}
}

func ask(t *testing.T, c *Client, text string) *Run {
	t.Helper()
	run, err := c.Ask(patient(t), Task{Agent: "a", Payload: Text(text)})
	must(t, err)
	return run
}

func watch(t *testing.T, c *Client, id string) *Run {
	t.Helper()
	run, err := c.Watch(patient(t), id)
	must(t, err)
	return run
}

// until reads up to an event of a type.
func until(t *testing.T, run *Run, eventType string) RunEvent {
	t.Helper()
	for ctx := patient(t); ; {
		event, err := run.Next(ctx)
		if err != nil || event.Type == RunEnd && eventType != RunEnd {
			t.Fatalf("want a %s, got %s, %v", eventType, event.Message.Raw, err)
		}
		if event.Type == eventType {
			return event
		}
	}
}

func expectText(t *testing.T, run *Run, want string) {
	t.Helper()
	if text, err := run.Wait(patient(t)); err != nil || text != want {
		t.Errorf("got %d bytes, %.200q, %v; want %d bytes, %.200q", len(text), text, err, len(want), want)
	}
}

func expectFailure(t *testing.T, run *Run, wantText, wantError string) {
	t.Helper()
	if text, err := run.Wait(patient(t)); err == nil || !strings.Contains(err.Error(), wantError) || text != wantText {
		t.Errorf("got %.200q, %v; want %q and an error with %q", text, err, wantText, wantError)
	}
}

func echo(_ context.Context, job *Job) error {
	_, err := job.WriteString(job.Text())
	return err
}

// approve writes, calls a tool, and writes its result.
func approve(ctx context.Context, job *Job) error {
	fmt.Fprint(job, "may I? ")
	job.AddUsage(3, 1)
	result, err := job.CallTool(ctx, "approve", map[string]string{"what": job.Text()})
	job.AddUsage(0, 1)
	fmt.Fprint(job, result.Content)
	return err
}

func TestRunFromAskToAudit(t *testing.T) {
	server, ctx := testserver.Start(t), patient(t)
	c := dial(t, server.URL, Options{User: "ada"})
	work(t, dial(t, server.URL, Options{User: "bot"}), WorkerOptions{}, func(ctx context.Context, job *Job) error {
		if job.Message.Sender != "ada" || stringMember(job.Message.Metadata, "lang") != "en" {
			t.Errorf("the task is %s", job.Message.Raw)
		}
		return approve(ctx, job)
	})
	run, err := c.Ask(ctx, Task{Agent: "a", Channel: "chat", Payload: Text("x"), Metadata: []byte(`{"lang":"en"}`), Timeout: time.Hour})
	must(t, err)

	var types []string
	for {
		event, err := run.Next(ctx)
		if errors.Is(err, io.EOF) {
			break
		}
		must(t, err)
		types = append(types, strings.TrimSpace(event.Type+" "+event.State))
		if call := event.ToolCall; call != nil {
			info, err := c.RunInfo(ctx, run.ID)
			if err != nil || len(info.PendingTools) != 1 || info.PendingTools[0].ID != call.ID || string(call.Arguments) != `{"what":"x"}` {
				t.Errorf("the call is %+v, and the run %s, %v", call, info.Raw, err)
			}
			must(t, c.AnswerTool(ctx, run.ID, ToolResult{ID: call.ID, Content: "yes"}))
			if err := run.Answer(ctx, ToolResult{ID: call.ID}); !hasReason(err, "not_pending", "run_ended") {
				t.Errorf("a second answer: got %v", err)
			}
		}
	}
	if got := strings.Join(types, ","); got != "task queued,state running,text,tool_call,tool_result,text,end completed" {
		t.Errorf("the events are %s", got)
	}
	expectText(t, run, "may I? yes")

	info, err := c.CancelRun(ctx, strings.ToLower(run.ID))
	if err != nil || info.State != "completed" || info.Text != "may I? yes" || info.Worker != "bot" || info.Chat != "chat" ||
		info.InputTokens != 3 || info.OutputTokens != 2 || info.FirstChunkMillis == nil || info.Error != nil {
		t.Errorf("the run is %+v, %v", info, err)
	}
	for want, opts := range []RunsOptions{{Until: time.Now().Add(-time.Hour)}, {Tool: "approve", Principal: "bot", Since: time.Now().Add(-time.Hour)}} {
		if page, err := c.Runs(ctx, opts); err != nil || len(page.Runs) != want {
			t.Errorf("%+v: got %+v, %v", opts, page, err)
		}
	}
	if page, err := c.Timeline(ctx, run.ID, run.ID); err != nil || page.Run.ID != run.ID || len(page.Messages) != 6 || page.Messages[5].Event != "agent_complete" {
		t.Errorf("the timeline has %d records, %v", len(page.Messages), err)
	}
	var export bytes.Buffer
	if err := c.ExportRun(ctx, run.ID, &export); err != nil || bytes.Count(export.Bytes(), []byte("\n")) != 8 {
		t.Errorf("the export is %s, %v", &export, err)
	}
	_, err = c.EraseRun(ctx, run.ID)
	must(t, err)
	erased := watch(t, c, run.ID)
	until(t, erased, RunEnd)
	expectText(t, erased, "")
}

func TestAskAndAnswerHappenOnceWhenTheirAcksAreLost(t *testing.T) {
	server, ctx := testserver.Start(t), patient(t)
	p := startProxy(t, server.Addr)
	c, reached := dial(t, p.addr, Options{}), make(chan struct{}, 8)
	work(t, dial(t, server.URL, Options{}), WorkerOptions{}, func(ctx context.Context, job *Job) error {
		reached <- struct{}{}
		defer func() { reached <- struct{}{} }()
		return approve(ctx, job)
	})
	var run *Run
	var err error
	loseAnswer(t, p, func() { <-reached }, func() { run, err = c.Ask(ctx, Task{Agent: "a"}) })
	must(t, err)
	call := until(t, run, RunToolCall).ToolCall
	loseAnswer(t, p, func() { <-reached }, func() { err = run.Answer(ctx, ToolResult{ID: call.ID, Content: "yes"}) })
	must(t, err)
	expectText(t, run, "may I? yes")
	if page, err := c.Runs(ctx, RunsOptions{}); err != nil || len(page.Runs) != 1 {
		t.Errorf("got %+v, %v", page, err)
	}
}

func TestOnlyWaitingToolCallsAreOffered(t *testing.T) {
	server, ctx := testserver.Start(t), patient(t)
	c := dial(t, server.URL, Options{})
	work(t, dial(t, server.URL, Options{}), WorkerOptions{}, func(ctx context.Context, job *Job) error {
		errs := make(chan error)
		for range 3 {
			go func() { errs <- approve(ctx, job) }()
		}
		return errors.Join(<-errs, <-errs, <-errs)
	})
	run := ask(t, c, "")
	var ids []string
	for range 3 {
		ids = append(ids, until(t, run, RunToolCall).ToolCall.ID)
	}
	early := watch(t, dial(t, server.URL, Options{}), run.ID) // it has the calls queued before any is answered
	must(t, run.Answer(ctx, ToolResult{ID: ids[1], Content: "no", IsError: true}))

	offered := func(r *Run) (types string) {
		for seen := 0; seen < len(ids); {
			event, err := r.Next(ctx)
			must(t, err)
			if event.ToolCall != nil || event.PastToolCall != nil {
				types, seen = types+fmt.Sprint(event.Type, " ", event.ToolCall != nil, ";"), seen+1
			}
		}
		return types
	}
	for _, r := range []*Run{early, watch(t, dial(t, server.URL, Options{}), run.ID)} {
		if got := offered(r); got != "tool_call true;past_tool_call false;tool_call true;" {
			t.Errorf("got %s", got)
		}
		if got := *until(t, r, RunToolResult).ToolResult; got != (ToolResult{ids[1], "no", true}) {
			t.Errorf("got %+v", got)
		}
	}
	must(t, run.Cancel(ctx))
	if got := offered(watch(t, dial(t, server.URL, Options{}), run.ID)); got != strings.Repeat("past_tool_call false;", 3) {
		t.Errorf("after the end: got %s", got)
	}
}

func TestRequest(t *testing.T) {
	c, ctx := dial(t, testserver.Start(t).URL, Options{}), patient(t)
	impatient, giveUp := context.WithCancel(ctx)
	cancelled := make(chan error, 1)
	work(t, c, WorkerOptions{Channel: "svc"}, func(ctx context.Context, job *Job) error {
		switch job.Text() {
		case "json":
			return job.Respond(JSON([]byte(`{"a": 1}`)))
		case "stream":
			fmt.Fprint(job, "a")
			fmt.Fprint(job, "b")
			return job.Respond(Text("c"))
		case "slow":
			eventually(t, "the run is followed", func() bool { return locked(c, func() bool { return c.subs[runPrefix+job.ID] != nil }) })
			giveUp()
			<-ctx.Done()
			cancelled <- context.Cause(ctx)
		}
		return nil
	})
	for request, want := range map[string]Payload{"json": JSON([]byte(`{"a": 1}`)), "stream": Text("abc"), "none": {}} {
		if got, err := c.Request(ctx, "svc", Text(request)); err != nil || got.Kind != want.Kind || !bytes.Equal(got.Data, want.Data) {
			t.Errorf("%s: got %+v, %v", request, got, err)
		}
	}
	if _, err := c.Request(impatient, "svc", Text("slow")); !errors.Is(err, context.Canceled) {
		t.Errorf("got %v", err)
	}
	expectRefusal(t, <-cancelled, "cancelled")
	if left := locked(c, func() int { return len(c.subs) }); left != 0 {
		t.Errorf("%d subscriptions are left", left)
	}
}

func TestRefusedTasks(t *testing.T) {
	c, ctx := dial(t, testserver.Start(t).URL, Options{}), patient(t)
	const missing = "01KCX0J5T2000000000YKQ3W8D"
	for _, task := range []Task{{}, {Agent: "a", Timeout: -1}, {Agent: "a", Metadata: []byte(`{"detach":false}`)}, {Agent: "a", Payload: Text("\xff")}} {
		_, err := c.Ask(ctx, task)
		expectRefusal(t, err, "bad_request")
	}
	_, err := c.Ask(ctx, Task{Agent: "a", Parent: missing})
	expectRefusal(t, err, "not_found")
	_, err = c.Watch(ctx, missing)
	expectRefusal(t, err, "not_found")

	run, err := c.Ask(ctx, Task{Agent: "nobody", Timeout: time.Millisecond})
	must(t, err)
	expectFailure(t, run, "", "no_worker")
	if info, err := c.RunInfo(ctx, run.ID); err != nil || info.Error == nil || info.Error.Reason != "no_worker" {
		t.Errorf("got %s, %v", info.Raw, err)
	}
}
