package broker_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/oklog/ulid/v2"

	"github.com/annal-project/annal/broker"
	"github.com/annal-project/annal/protocol/mtw"
)

func TestTasksWaitThroughARestartAndAreSpreadWithinConcurrency(t *testing.T) {
	t.Parallel()
	r := newRig(t, broker.Options{})
	var runs []ulid.ULID
	for range 3 {
		runs = append(runs, r.user("ann").ask("early"))
	}
	r.rebuild()
	ann, first := r.user("ann"), r.hire(broker.WorkerOptions{Concurrency: 2})
	wantSame(t, "the oldest", first.received(), runs[:2])
	ann.wantRun(runs[2], "queued", "")
	first.write(completionOf(runs[0]))
	wantSame(t, "the next", first.received(), runs[2:])
	first.write(completionOf(runs[1]), completionOf(runs[2]))

	second, third := r.hire(broker.WorkerOptions{Concurrency: 5}), r.hire(broker.WorkerOptions{Concurrency: 5})
	for _, round := range []struct{ tasks, first, others int }{{3, 1, 1}, {20, 1, 4}} {
		for range round.tasks {
			ann.ask("later")
		}
		wantSame(t, "shares", []int{len(first.received()), len(second.received()), len(third.received())}, []int{round.first, round.others, round.others})
	}
	wantSame(t, "queued", []int{len(ann.listRuns(broker.RunFilter{State: "queued"}))}, []int{11})
}

func TestOnlyATaskThatWasNeverSentGoesToAnotherWorker(t *testing.T) {
	t.Parallel()
	r := newRig(t, broker.Options{})
	ann, first := r.user("ann"), r.hire(broker.WorkerOptions{})
	sent := ann.ask("sent")
	first.expect(mtw.TypeAgentTask, sent)
	unsent := ann.ask("unsent")
	r.settleDispatch()
	first.Close("")
	second := r.hire(broker.WorkerOptions{})
	wantSame(t, "work", second.received(), []ulid.ULID{unsent})
	second.write(completionOf(unsent))
	ann.wantRun(sent, "running", "")
}

func TestDrainedWorkerFinishesAndTakesNoMore(t *testing.T) {
	t.Parallel()
	r := newRig(t, broker.Options{})
	ann, w := r.user("ann"), r.hire(broker.WorkerOptions{})
	run := w.running(ann, broker.Task{}, "a")
	assigned := ann.ask("assigned, but not yet sent")
	r.must(w.Drain(calc))
	next := ann.ask("next")
	w.write(completionOf(run))
	wantSame(t, "work", w.received(), nil)
	wantSame(t, "another's work", r.hire(broker.WorkerOptions{}).received(), []ulid.ULID{assigned, next})
}

func TestReturningWorkerFencesOffItsPredecessor(t *testing.T) {
	t.Parallel()
	r := newRig(t, broker.Options{})
	ann, old := r.user("ann"), r.hire(broker.WorkerOptions{ID: "w1"})
	run := old.running(ann, broker.Task{}, "a")
	old.write(chunkOf(run, 2, "b"))
	successor := r.hire(broker.WorkerOptions{ID: "w1"})
	wantSame(t, "resumed", successor.worker.Resumed(), []ulid.ULID{run})
	if task := successor.expect(mtw.TypeAgentTask, run); !task.Resumed || task.Outputs != 2 {
		t.Errorf("the task came again with resumed %t and %d outputs", task.Resumed, task.Outputs)
	}
	old.wantOutputRefused(chunkOf(run, 3, "stale"), broker.Fenced)
	_, err := old.worker.Next(r.ctx)
	wantRefusal(t, err, broker.Fenced)
	if receipt, err := successor.Output(r.ctx, chunkOf(run, 2, "b")); err != nil || !receipt.Duplicate {
		t.Errorf("a repeated chunk gave %+v, %v", receipt, err)
	}
	successor.wantOutputRefused(chunkOf(run, 4, "d"), broker.OutOfOrder)
	end := completionOf(run)
	end.Index = 4
	successor.write(chunkOf(run, 3, "c"), end, end)
	if info := ann.wantRun(run, "completed", "abc"); info.Attempt != 1 {
		t.Errorf("carrying on made it attempt %d", info.Attempt)
	}
}

func TestFencedWorkerStaysFencedWhenItsSuccessorLeaves(t *testing.T) {
	t.Parallel()
	r := newRig(t, broker.Options{})
	ann, old := r.user("ann"), r.hire(broker.WorkerOptions{})
	run := old.running(ann, broker.Task{}, "a")
	outlast(10 * time.Millisecond) // a coarse clock must tell the two apart
	successor := r.hire(broker.WorkerOptions{})
	successor.wantOutputRefused(chunkOf(run, 0, "unasked"), broker.Fenced)
	r.must(successor.Resume(r.ctx, run, false))
	successor.expect(mtw.TypeAgentTask, run)
	successor.write(chunkOf(run, 0, "b"))
	old.wantOutputRefused(chunkOf(run, 0, "stale"), broker.Fenced)
	successor.Close("")
	old.wantOutputRefused(chunkOf(run, 0, "stale"), broker.Fenced)
	r.hire(broker.WorkerOptions{}).write(chunkOf(run, 0, "c"))
	ann.wantRun(run, "running", "abc")
}

func TestWorkerIsToldOfAnEndThatOvertakesItsReturn(t *testing.T) {
	oneNodeOnly(t, "a cluster's worker catches up before it registers, so nothing overtakes it")
	t.Parallel()
	r := newRig(t, broker.Options{})
	w := r.hire(broker.WorkerOptions{ID: "w1"})
	run := w.running(r.user("ann"), broker.Task{}, "a")
	w.Close("")
	stuck, release := r.holdNextSync()
	go func() { _, _ = r.user("ann").Cancel(r.ctx, run) }()
	<-stuck
	w = r.hire(broker.WorkerOptions{ID: "w1"})
	release()
	wantSame(t, "resumed", w.worker.Resumed(), []ulid.ULID{run})
	w.expect(mtw.TypeError, run)
}

func TestResumedToolResultsComeInBoundedPolls(t *testing.T) {
	t.Parallel()
	r := newRig(t, broker.Options{})
	ann, w := r.user("ann"), r.hire(broker.WorkerOptions{ID: "w1"})
	run := w.running(ann, broker.Task{}, "a")
	for i := range 6 {
		w.write(toolCallOf(run, fmt.Sprint(i), "read"))
		r.must(ann.answerTool(run, fmt.Sprint(i), strings.Repeat("x", 200<<10)))
	}
	w = r.hire(broker.WorkerOptions{ID: "w1"})
	w.expect(mtw.TypeAgentTask, run)
	for i := range 6 {
		if len(w.unread) > 2 {
			t.Fatalf("one poll held %d large results", len(w.unread))
		}
		if got := w.expect(mtw.TypeAgentToolResult, run).Payload.Data; !strings.Contains(string(got), fmt.Sprintf(`"%d"`, i)) {
			t.Fatalf("result %d is %.40s", i, got)
		}
	}
	wantSame(t, "further work", w.received(), nil)
}

const briefly = 20 * time.Millisecond

func TestRunIsInterruptedWhenItsWorkerStaysAway(t *testing.T) {
	t.Parallel()
	for name, leave := range map[string]func(*hand){
		"disconnect": func(w *hand) { w.Close("") },
		"restart":    func(w *hand) { w.rig.restart() },
		"power cut":  func(w *hand) { w.rig.reopenOn(w.rig.disk.Crash(nil), nil) },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			r := newRig(t, broker.Options{Runs: broker.RunOptions{Grace: briefly}})
			w := r.hire(broker.WorkerOptions{ID: "w1"})
			run := w.running(r.user("ann"), broker.Task{}, "so far")
			leave(w)
			other := r.hire(broker.WorkerOptions{ID: "w2"})
			wantTypes(t, r.user("ann").followTask(run).toEnd(), mtw.TypeAgentChunk, mtw.TypeError)
			r.user("ann").wantRun(run, "interrupted", "so far")
			late := r.hire(broker.WorkerOptions{ID: "w1"})
			late.wantOutputRefused(chunkOf(run, 2, "late"), broker.RunEnded)
			wantSame(t, "work", append(append(other.received(), late.received()...), late.worker.Resumed()...), nil)
		})
	}
}

func TestSilentWorkerKeepsItsRunWhenItRegistersAgain(t *testing.T) {
	t.Parallel()
	r := newRig(t, broker.Options{Now: time.Now, Runs: broker.RunOptions{Grace: briefly}})
	w := r.hire(broker.WorkerOptions{})
	run := w.running(r.user("ann"), broker.Task{}, "a")
	w = w.register(broker.WorkerOptions{Concurrency: 1})
	r.user("ann").ask("must wait")
	outlast(briefly)
	wantSame(t, "work", w.received(), nil)
	w.write(completionOf(run))
}

func TestEachDeadlineEndsARun(t *testing.T) {
	t.Parallel()
	const idle, request, tool, whole = 30 * time.Millisecond, 20 * time.Millisecond, 50 * time.Millisecond, 40 * time.Millisecond
	begun := func(r *rig, task broker.Task) (*hand, ulid.ULID) {
		w := r.hire(broker.WorkerOptions{})
		return w, w.running(r.user("ann"), task, "a")
	}
	for name, c := range map[string]struct {
		left   time.Duration
		reason string
		begin  func(*rig) ulid.ULID
	}{
		"queued": {idle, "no_worker", func(r *rig) ulid.ULID { return r.user("ann").ask("") }},
		"request": {request, "no_worker", func(r *rig) ulid.ULID {
			return r.user("ann").startTask(broker.Task{Handler: broker.Handler{Channel: "rpc"}})
		}},
		"after a restart": {idle, "no_worker", func(r *rig) ulid.ULID {
			defer r.rebuild()
			return r.user("ann").ask("")
		}},
		"since the last record": {idle, "deadline", func(r *rig) ulid.ULID {
			w, run := begun(r, broker.Task{})
			r.clock.advance(idle - time.Millisecond)
			w.write(chunkOf(run, 0, "b"))
			return run
		}},
		"tool call": {tool, "deadline", func(r *rig) ulid.ULID {
			w, run := begun(r, broker.Task{})
			w.write(toolCallOf(run, "c1", "add"))
			return run
		}},
		"answered tool call": {idle, "deadline", func(r *rig) ulid.ULID {
			w, run := begun(r, broker.Task{})
			w.write(toolCallOf(run, "c1", "add"))
			r.must(r.user("ann").answerTool(run, "c1", ""))
			return run
		}},
		"whole run": {5 * time.Millisecond, "deadline", func(r *rig) ulid.ULID {
			w, run := begun(r, broker.Task{Timeout: whole})
			r.clock.advance(whole - 5*time.Millisecond)
			w.write(chunkOf(run, 0, "b"))
			return run
		}},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			r := newRig(t, broker.Options{Runs: broker.RunOptions{Idle: idle, RequestIdle: request, ToolWait: tool, Grace: briefly}})
			run := c.begin(r)
			r.clock.advance(c.left - time.Millisecond)
			outlast(briefly)
			r.clock.advance(time.Millisecond)
			r.user("ann").watchRun(run).toEnd()
			if info := r.user("ann").shownRun(run); info.State != "failed" || info.Reason != c.reason || int64(info.EndedAt) != r.clock.now().UnixMilli() {
				t.Errorf("at %d the run is %+v; want it failed just now with %s", r.clock.now().UnixMilli(), info, c.reason)
			}
		})
	}
}

func TestToolWaitMayBeShorterThanIdle(t *testing.T) {
	t.Parallel()
	r := newRig(t, broker.Options{Now: time.Now, Runs: broker.RunOptions{ToolWait: briefly}})
	w := r.hire(broker.WorkerOptions{})
	run := w.running(r.user("ann"), broker.Task{}, "a")
	w.write(toolCallOf(run, "c1", "add"))
	w.expect(mtw.TypeError, run)
	r.user("ann").wantRun(run, "failed", "a")
}

func TestWorkerWithoutAnIDMayWaitForAToolPastTheGrace(t *testing.T) {
	t.Parallel()
	const grace = 300 * time.Millisecond
	r := newRig(t, broker.Options{Now: time.Now, Runs: broker.RunOptions{Grace: grace}})
	w := r.hire(broker.WorkerOptions{})
	run := w.running(r.user("ann"), broker.Task{}, "a")
	w.write(toolCallOf(run, "c1", "approve"))
	w.worker.Close()
	w = w.register(broker.WorkerOptions{})
	outlast(grace / 2)
	left := time.Now()
	w.Close("")
	end := r.user("ann").followTask(run).toEnd()[2]
	if r.user("ann").wantRun(run, "interrupted", "a"); end.ID.Time() < uint64(left.Add(grace).UnixMilli()) {
		t.Errorf("it was given up %v after its worker left again", end.ID.Timestamp().Sub(left))
	}
}
