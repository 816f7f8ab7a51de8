package client

import (
	"context"
	"errors"
	"fmt"
	"runtime"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/annal-project/annal/config"
	"github.com/annal-project/annal/internal/testserver"
)

func TestStreamsSurviveCutsAndRestarts(t *testing.T) {
	const runs, chunks, faults = 3, 1200, 5
	server := testserver.Start(t)
	workerNet, viewerNet := startProxy(t, server.Addr), startProxy(t, server.Addr)
	var started atomic.Int64
	var struck [faults + 1]chan struct{}
	for i := range struck {
		struck[i] = make(chan struct{})
	}
	close(struck[0])
	work(t, dial(t, workerNet.addr, Options{MaxInFlight: 64}), WorkerOptions{}, func(ctx context.Context, job *Job) error {
		started.Add(1)
		for n := range chunks {
			select { // each fault comes in mid-stream
			case <-struck[n*len(struck)/chunks]:
			case <-ctx.Done():
			}
			if _, err := fmt.Fprintf(job, "%d,", n); err != nil {
				return err
			}
		}
		return nil
	})
	c := dial(t, viewerNet.addr, Options{})
	var all []*Run
	for range runs {
		all = append(all, ask(t, c, ""))
	}
	var want strings.Builder
	for n := range chunks {
		fmt.Fprintf(&want, "%d,", n)
	}
	for i, fault := range [faults]func(){workerNet.cut, server.Restart, viewerNet.cut, workerNet.cut, server.Restart} {
		for until(t, all[0], RunText).Text != strconv.Itoa(i*chunks/len(struck)+10)+"," {
		}
		fault()
		close(struck[i+1])
	}
	for _, run := range all {
		expectText(t, run, want.String())
	}
	if started.Load() != runs {
		t.Errorf("%d jobs were started", started.Load())
	}
}

func TestOutputsWhoseAcksWereLostAreStoredOnce(t *testing.T) {
	server := testserver.Start(t)
	p := startProxy(t, server.Addr)
	proceed := make(chan struct{})
	stop := work(t, dial(t, p.addr, Options{}), WorkerOptions{}, func(_ context.Context, job *Job) error {
		p.deaf.Store(true)
		fmt.Fprint(job, "a")
		<-proceed
		fmt.Fprint(job, "b")
		return nil
	})
	run := ask(t, dial(t, server.URL, Options{}), "")
	until(t, run, RunText)
	p.cut()
	close(proceed)
	expectText(t, run, "ab")
	must(t, stop())
}

func TestToolCallSurvivesARestart(t *testing.T) {
	server, ctx := testserver.Start(t), patient(t)
	p := startProxy(t, server.Addr)
	work(t, dial(t, p.addr, Options{}), WorkerOptions{}, approve)
	c := dial(t, server.URL, Options{})
	for _, around := range []func(answer func()){func(answer func()) { answer() }, p.whileDown} {
		run := ask(t, c, "")
		call := until(t, run, RunToolCall).ToolCall
		server.Restart()
		around(func() { must(t, run.Answer(ctx, ToolResult{ID: call.ID, Content: "yes"})) })
		expectText(t, run, "may I? yes")
	}
}

func TestTaskLostOnItsWayIsStarted(t *testing.T) {
	server := testserver.Start(t)
	p := startProxy(t, server.Addr)
	work(t, dial(t, p.addr, Options{}), WorkerOptions{}, echo)
	c := dial(t, server.URL, Options{})
	expectText(t, ask(t, c, "registered"), "registered")
	p.deaf.Store(true)
	run := ask(t, c, "lost")
	until(t, run, RunState)
	server.Restart() // after which it counts as sent
	expectText(t, run, "lost")
}

func TestInheritedRuns(t *testing.T) {
	for _, restart := range []bool{false, true} {
		server := testserver.Start(t)
		ended := make(chan struct{})
		stopOld := work(t, dial(t, server.URL, Options{}), WorkerOptions{ID: "w"}, func(ctx context.Context, job *Job) error {
			defer close(ended)
			return approve(ctx, job)
		})
		run := ask(t, dial(t, server.URL, Options{}), "again")
		until(t, run, RunToolCall)
		work(t, dial(t, server.URL, Options{}), WorkerOptions{ID: "w", RestartResumed: restart}, echo)
		if restart {
			expectText(t, run, "again")
		} else {
			expectFailure(t, run, "may I? ", errInherited.Error())
		}
		<-ended
		expectRefusal(t, stopOld(), "fenced")
	}
}

func TestJobLearnsOfItsEnd(t *testing.T) {
	server, ctx := testserver.Start(t), patient(t)
	p := startProxy(t, server.Addr)
	causes := make(chan error, 1)
	work(t, dial(t, p.addr, Options{}), WorkerOptions{}, func(ctx context.Context, job *Job) error {
		causes <- approve(ctx, job)
		return nil
	})
	c := dial(t, server.URL, Options{})
	for i, around := range []func(cancel func()){func(cancel func()) { cancel() }, p.whileDown} {
		run := ask(t, c, "")
		until(t, run, RunToolCall)
		around(func() { must(t, run.Cancel(ctx)) })
		expectFailure(t, run, "may I? ", "cancelled")
		expectRefusal(t, <-causes, []string{"cancelled", "run_ended"}[i])
	}
}

func TestWaysToFail(t *testing.T) {
	server := testserver.Start(t, func(cfg *config.Config) { cfg.Limits.MaxMessageSize = 16 << 10 })
	c := dial(t, server.URL, Options{})
	work(t, c, WorkerOptions{Concurrency: 1}, func(ctx context.Context, job *Job) error {
		fmt.Fprint(job, "so far")
		switch job.Text() {
		case "panic":
			panic("boom")
		case "exit":
			runtime.Goexit()
		case "chunk": // the handler does not notice
			fmt.Fprint(job, strings.Repeat("x", 20<<10))
			fmt.Fprint(job, "after the hole")
			return nil
		case "response":
			return job.Respond(Binary(make([]byte, 20<<10)))
		case "tool":
			_, err := job.CallTool(ctx, "", nil)
			return err
		}
		return errors.New("no\xff luck" + strings.Repeat("é", 1<<20))
	})
	for task, want := range map[string]string{
		"panic": "the worker panicked: boom", "exit": "exited without returning", "chunk": "too_large", "response": "too_large",
		"tool": `needs a "name"`, "error": "no luck",
	} {
		expectFailure(t, ask(t, c, task), "so far", want)
	}
}

func TestWriteKeepsCharactersWhole(t *testing.T) {
	c := dial(t, testserver.Start(t).URL, Options{})
	long := "x" + strings.Repeat("😀", maxChunk)
	jobs := make(chan *Job, 1)
	work(t, c, WorkerOptions{}, func(_ context.Context, job *Job) error {
		for _, b := range []byte("aé€😀\xffz") {
			_, _ = job.Write([]byte{b}) // a failure would fail the run
		}
		if n, err := job.WriteString(long + "\xe2\x82"); n != len(long)+2 {
			t.Errorf("wrote %d bytes, %v", n, err)
		}
		jobs <- job
		return nil
	})
	expectText(t, ask(t, c, ""), "aé€😀\uFFFDz"+long+"\uFFFD")
	if _, err := (<-jobs).WriteString("late"); !errors.Is(err, errJobOver) {
		t.Errorf("a write after the end: got %v", err)
	}
}

func TestConcurrencyCountsCancelledHandlers(t *testing.T) {
	c, ctx := dial(t, testserver.Start(t).URL, Options{}), patient(t)
	release := make(chan struct{})
	work(t, c, WorkerOptions{Concurrency: 1}, func(ctx context.Context, job *Job) error {
		err := echo(ctx, job)
		<-release
		return err
	})
	first, second := ask(t, c, "1"), ask(t, c, "2")
	until(t, first, RunText)
	must(t, first.Cancel(ctx))
	until(t, second, RunState)
	if event, err := second.Next(brief(t)); err == nil {
		t.Errorf("the second job has begun: %s", event.Message.Raw)
	}
	close(release)
	expectText(t, second, "2")
}

func TestWorkDrains(t *testing.T) {
	server, ctx := testserver.Start(t), patient(t)
	p := startProxy(t, server.Addr)
	c, w := dial(t, server.URL, Options{}), dial(t, p.addr, Options{})
	stop := work(t, w, WorkerOptions{DrainTimeout: time.Minute}, approve)
	run := ask(t, c, "")
	call := until(t, run, RunToolCall).ToolCall
	stopped := make(chan error)
	go func() { stopped <- stop() }()
	eventually(t, "it is unregistered", func() bool { return locked(w, func() bool { return w.workers["a"].unregistered }) })
	queued := ask(t, c, "")
	p.cut()
	eventually(t, "it is unregistered again", func() bool {
		return p.accepted.Load() == 2 && locked(w, func() bool { return w.conn != nil && w.workers["a"].unregistered })
	})
	must(t, run.Answer(ctx, ToolResult{ID: call.ID, Content: "yes"}))
	expectText(t, run, "may I? yes")
	must(t, <-stopped)

	stop = work(t, w, WorkerOptions{DrainTimeout: time.Millisecond}, approve)
	until(t, queued, RunToolCall)
	must(t, stop())
	expectFailure(t, queued, "may I? ", errStopping.Error())
}

func TestStoppingAWorkerFailsNoTask(t *testing.T) {
	server := testserver.Start(t)
	c, w := dial(t, server.URL, Options{}), dial(t, server.URL, Options{})
	var runs []*Run
	for range 20 {
		runs = append(runs, ask(t, c, "done"))
	}
	for range runs { // each stops while its first task is being assigned
		stop := work(t, w, WorkerOptions{Concurrency: 1}, echo)
		for !locked(w, func() bool { return w.workers["a"] != nil && w.workers["a"].err == nil }) {
			runtime.Gosched()
		}
		must(t, stop())
		publish(t, w, "c", "any assignment is on disk by now")
	}
	work(t, w, WorkerOptions{}, echo)
	for _, run := range runs {
		expectText(t, run, "done")
	}
}

func TestRefusedWorkers(t *testing.T) {
	server, ctx := testserver.Start(t, testserver.WithAuth), patient(t)
	c := dial(t, server.URL, Options{Token: server.Token(map[string]any{"sub": "bot", "serve": []string{"agent.a"}})})
	expectRefusal(t, c.Work(ctx, WorkerOptions{Agent: "b"}, echo), "forbidden")
	for _, opts := range []WorkerOptions{{}, {Agent: "a", Channel: "c"}, {Agent: "a", Concurrency: -1}} {
		expectRefusal(t, c.Work(ctx, opts, echo), "bad_request")
	}

	causes := make(chan error, 1)
	stop := work(t, c, WorkerOptions{}, func(ctx context.Context, job *Job) error {
		causes <- approve(ctx, job)
		return nil
	})
	admin := dialAdmin(t, server)
	until(t, ask(t, admin, ""), RunToolCall)
	expectRefusal(t, c.Work(ctx, WorkerOptions{Agent: "a"}, echo), "bad_request")
	must(t, admin.Revoke(ctx, "bot"))
	expectRefusal(t, <-causes, reasonRevoked)
	expectRefusal(t, stop(), reasonRevoked)
}
