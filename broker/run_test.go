package broker_test

import (
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/annal-project/annal/broker"
	"github.com/annal-project/annal/internal/simfs"
	"github.com/annal-project/annal/protocol/mtw"
)

func TestRunGoesOnWithoutItsRequesterAndIsReadWithoutItsWorker(t *testing.T) {
	t.Parallel()
	r := newRig(t, broker.Options{})
	w, ann := r.hire(broker.WorkerOptions{}), r.connect(userPeer("ann", "*"))
	run := w.running(ann, broker.Task{}, "a")
	seen := ann.followTask(run).take(1)[0].ID
	ann.Close("")
	w.write(chunkOf(run, 2, "b"), broker.Output{Run: run, Type: mtw.TypeAgentComplete, Payload: textPayload("c")})
	w.Close("")
	r.acrossRestarts(func() {
		ann := r.user("ann")
		info := ann.wantRun(run, "completed", "abc")
		wantTexts(t, ann.follow(broker.Subscribe{Channel: broker.RunChannel(run), After: &seen}).toEnd(), "b", "c")
		if !ann.follow(broker.Subscribe{Channel: broker.RunChannel(run), After: &info.Cursor}).Spent() {
			t.Error("a reader who has the end would wait for more")
		}
	})
}

func TestReaderWhoJoinsInMidAnswerHasNoGapAndNoOverlap(t *testing.T) {
	t.Parallel()
	r := newRig(t, broker.Options{})
	w := r.hire(broker.WorkerOptions{})
	run, want := w.running(r.user("ann"), broker.Task{}, "0,"), "0,"
	rest := map[*follower]string{}
	for i := 1; i <= 600; i++ {
		w.OutputAsync(chunkOf(run, 0, fmt.Sprint(i, ",")), func(broker.Receipt, error) {})
		if want += fmt.Sprint(i, ","); i%40 == 0 {
			viewer := r.user("ann")
			info := viewer.shownRun(run)
			rest[viewer.follow(broker.Subscribe{Channel: broker.RunChannel(run), After: &info.Cursor})] = *info.Text
			rest[r.user("ann").watchRun(run)] = ""
		}
	}
	w.write(completionOf(run))
	for viewer, soFar := range rest {
		wantSame(t, "chunks", strings.Split(soFar+answerIn(viewer.toEnd()), ","), strings.Split(want, ","))
	}
}

func TestCancelFromElsewhereReachesTheWorkerAndKeepsTheText(t *testing.T) {
	t.Parallel()
	r := newRig(t, broker.Options{})
	unsent := r.user("ann").ask("never mind")
	r.user("ann").cancelRun(unsent)
	w := r.hire(broker.WorkerOptions{})
	run := w.running(r.user("ann"), broker.Task{}, "so far")
	r.user("ann").cancelRun(run)
	if told := w.expect(mtw.TypeError, run); told.Principal != "ann" {
		t.Errorf("the cancel is logged as %s's", told.Principal)
	}
	w.wantOutputRefused(chunkOf(run, 2, "late"), broker.RunEnded)
	w.wantOutputRefused(completionOf(run), broker.RunEnded)
	r.user("ann").wantRun(run, "cancelled", "so far")
	r.user("ann").wantRun(unsent, "cancelled", "")
}

func TestRacesToEndARunLeaveOneFinalState(t *testing.T) {
	t.Parallel()
	r := newRig(t, broker.Options{Now: time.Now, Runs: broker.RunOptions{Grace: time.Millisecond}})
	round := 0
	rapid.Check(t, func(t *rapid.T) {
		round++
		handler := broker.Handler{Agent: fmt.Sprint("agent", round)}
		w, ann := r.hire(broker.WorkerOptions{Handler: handler}), r.as("ann")
		defer w.Close("")
		timeout := rapid.SampledFrom([]time.Duration{0, 0, time.Millisecond}).Draw(t, "timeout")
		run := ann.startTask(broker.Task{Handler: handler, Timeout: timeout})
		if timeout == 0 {
			w.expect(mtw.TypeAgentTask, run)
		}
		var racers sync.WaitGroup
		var reported sync.Map
		var acked []string
		var ends atomic.Int64
		for _, step := range append(rapid.SliceOfN(rapid.SampledFrom([]string{"chunk", "chunk", "chunk", "cancel", "complete", "fail"}), 0, 12).Draw(t, "steps"), "leave") {
			switch step {
			case "chunk":
				racers.Add(1)
				text := fmt.Sprint(rapid.Uint8().Draw(t, "text"), ",")
				w.OutputAsync(chunkOf(run, 0, text), func(_ broker.Receipt, err error) {
					if err == nil {
						acked = append(acked, text)
					}
					racers.Done()
				})
			case "cancel":
				racers.Go(func() {
					info, err := r.as("ann").Cancel(r.ctx, run)
					reported.Store(info.State, err)
				})
			case "complete", "fail":
				racers.Go(func() {
					if _, err := w.Output(r.ctx, broker.Output{Run: run, Type: map[string]mtw.Type{"complete": mtw.TypeAgentComplete, "fail": mtw.TypeError}[step]}); err == nil {
						ends.Add(1)
					}
				})
			default:
				racers.Go(w.worker.Close)
			}
		}
		racers.Wait()
		ann.watchRun(run).toEnd()
		r.settleDispatch()
		records, info := ann.everything(broker.RunChannel(run)), ann.shownRun(run)
		if end := slices.IndexFunc(records, (*broker.Message).EndsRun); end != len(records)-1 || ends.Load() > 1 {
			t.Fatalf("the end is record %d of %d, and %d were acknowledged", end+1, len(records), ends.Load())
		}
		if want := strings.Join(acked, ""); *info.Text != want {
			t.Fatalf("the text is %q, and %q was acknowledged", *info.Text, want)
		}
		if kept := r.DispatcherEntries(); kept > 0 {
			t.Fatalf("%d entries outlive the run and its worker", kept)
		}
		for state, err := range reported.Range {
			if state != info.State || err != nil {
				t.Fatalf("a cancel reported %v (%v), and the run is %s", state, err, info.State)
			}
		}
	})
}

func TestNothingOfARunIsForwardedBeforeItsFsync(t *testing.T) {
	t.Parallel()
	r := newRig(t, broker.Options{})
	w, ann := r.hire(broker.WorkerOptions{}), r.user("ann")
	run := w.running(ann, broker.Task{}, "a")
	w.write(toolCallOf(run, "c1", "add"))
	viewer := ann.pull(broker.Subscribe{Channel: broker.RunChannel(run)})
	viewer.drain()
	ignore := func(broker.Receipt, error) {}
	for _, step := range []struct {
		name               string
		submit             func()
		toViewer, toWorker int
	}{
		{"chunk", func() { w.OutputAsync(chunkOf(run, 0, "b"), ignore) }, 1, 0},
		{"tool call", func() { w.OutputAsync(toolCallOf(run, "c2", "add"), ignore) }, 1, 0},
		{"result", func() {
			ann.AnswerAsync(broker.ToolResult{Run: run, Payload: jsonPayload(`{"toolCallId":"c1"}`)}, ignore)
		}, 1, 1},
		{"task", func() { ann.StartAsync(broker.Task{Handler: calc}, ignore) }, 0, 1},
		{"cancel", func() { go func() { _, _ = ann.Cancel(r.ctx, run) }() }, 1, 1},
	} {
		stuck, release := r.holdNextSync()
		step.submit()
		<-stuck
		work, err := w.worker.Poll()
		early := len(viewer.drain().Messages) + len(work)
		if release(); early > 0 || err != nil {
			t.Fatalf("%s: %d messages were forwarded before the fsync (%v)", step.name, early, err)
		}
		wantSame(t, step.name, []int{len(w.received()), len(viewer.drain().Messages)}, []int{step.toWorker, step.toViewer})
	}
}

// holdNextSync blocks one fsync, once all that is queued has been committed.
func (r *rig) holdNextSync() (stuck <-chan struct{}, release func()) {
	r.settleDispatch()
	entered, released := make(chan struct{}), make(chan struct{})
	var used atomic.Bool
	r.disk.SetHook(func(op simfs.Op) error {
		if op.Kind == simfs.Sync && !used.Swap(true) {
			close(entered)
			<-released
		}
		return nil
	})
	return entered, func() { close(released) }
}

func TestChunksShareAnFsync(t *testing.T) {
	t.Parallel()
	r := newRig(t, broker.Options{})
	w := r.hire(broker.WorkerOptions{})
	run := w.running(r.user("ann"), broker.Task{}, "x")
	stuck, release := r.holdNextSync()
	w.OutputAsync(chunkOf(run, 2, "x"), func(broker.Receipt, error) {})
	<-stuck
	for i := range uint64(998) {
		w.OutputAsync(chunkOf(run, i+3, "x"), func(broker.Receipt, error) {})
	}
	var syncs atomic.Int64
	release()
	r.disk.SetHook(func(op simfs.Op) error {
		if op.Kind == simfs.Sync {
			syncs.Add(1)
		}
		return nil
	})
	if w.Settle(); syncs.Load() > 2 {
		t.Errorf("the chunks took %d fsyncs", syncs.Load())
	}
	r.user("ann").wantRun(run, "running", strings.Repeat("x", 1000))
}

func TestRepeatedTaskStartsNothing(t *testing.T) {
	t.Parallel()
	r := newRig(t, broker.Options{})
	task := broker.Task{Handler: calc, Payload: textPayload("2+3?"), Chat: "room", IdempotencyKey: "k"}
	run := r.user("ann").startTask(task)
	r.acrossRestarts(func() {
		ann := r.user("ann")
		if receipt, err := ann.Start(r.ctx, task); err != nil || !receipt.Duplicate || receipt.ID != run {
			t.Fatalf("the repeat gave %+v, %v", receipt, err)
		}
		other := task
		other.Agent = "other"
		_, err := ann.Start(r.ctx, other)
		wantRefusal(t, err, broker.KeyReused)
		wantSame(t, "runs and messages", []int{len(ann.listRuns(broker.RunFilter{})), len(ann.everything("room"))}, []int{1, 1})
	})
}

func TestToolCallIsAnsweredOnceAfterARestart(t *testing.T) {
	t.Parallel()
	for _, id := range []string{"", "w1"} {
		r := newRig(t, broker.Options{})
		w := r.hire(broker.WorkerOptions{ID: id})
		run := w.running(r.user("ann"), broker.Task{}, "a")
		w.write(toolCallOf(run, "c1", "add"), toolCallOf(run, "c2", "approve"))
		r.restart()
		r.must(r.user("ann").answerTool(run, "c1", "while it was away"))
		r.clock.advance(5 * time.Hour)
		r.rebuild()
		ann := r.user("ann")
		if pending := ann.shownRun(run).PendingTools; len(pending) != 1 || !strings.Contains(string(pending[0]), "approve") {
			t.Fatalf("pending: %s", pending)
		}
		if w = r.hire(broker.WorkerOptions{ID: id}); id != "" {
			w.expect(mtw.TypeAgentTask, run)
		}
		r.must(ann.answerTool(run, "c2", "once it was back"))
		wantRefusal(t, ann.answerTool(run, "c2", "twice"), broker.NotPending)
		wantRefusal(t, ann.answerTool(run, "c3", "unasked"), broker.NotPending)
		for _, want := range []string{"away", "back"} {
			if got := w.expect(mtw.TypeAgentToolResult, run).Payload.Data; !strings.Contains(string(got), want) {
				t.Errorf("worker %q got %s; want %s", id, got, want)
			}
		}
		wantSame(t, "further work", w.received(), nil)
		w.write(completionOf(run))
		ann.wantRun(run, "completed", "a")
	}
}

func TestAnsweredToolCallIsNotSentAgainWhenItsIDIsReused(t *testing.T) {
	t.Parallel()
	r := newRig(t, broker.Options{})
	w, ann := r.hire(broker.WorkerOptions{}), r.user("ann")
	run := w.running(ann, broker.Task{}, "a")
	w.write(toolCallOf(run, "call_0", "pay"))
	w.wantOutputRefused(toolCallOf(run, "call_0", "pay"), broker.BadRequest)
	r.must(ann.answerTool(run, "call_0", "paid"))
	second := toolCallOf(run, "call_0", "mail")
	w.write(second)
	r.acrossRestarts(func() { wantTexts(t, r.user("ann").followTask(run).take(2), "a", string(second.Payload.Data)) })
}

func TestBadTasksAndOutputsAreRefused(t *testing.T) {
	t.Parallel()
	r := newRig(t, broker.Options{})
	w, ann := r.hire(broker.WorkerOptions{}), r.user("ann")
	for _, task := range []broker.Task{
		{},
		{Handler: broker.Handler{Agent: "a", Channel: "b"}},
		{Handler: broker.Handler{Agent: "a.*"}},
		{Handler: broker.Handler{Channel: "rpc"}, Chat: "room"},
		{Handler: calc, Timeout: 31 * 24 * time.Hour},
		{Handler: calc, Metadata: []byte(`[]`)},
	} {
		_, err := ann.Start(r.ctx, task)
		wantRefusal(t, err, broker.BadRequest)
	}
	run := w.running(ann, broker.Task{}, "a")
	for _, out := range []broker.Output{
		{Run: run, Type: mtw.TypePublish},
		{Run: run, Type: mtw.TypeResponse, Header: true},
		{Run: run, Type: mtw.TypeAgentToolCall, Payload: textPayload("add")},
		toolCallOf(run, "", "add"),
		toolCallOf(run, "c1", ""),
	} {
		w.wantOutputRefused(out, broker.BadRequest)
	}
	// With its arguments spelt twice, this would pass a frame.
	large := toolCallOf(run, "c1", "add")
	large.Payload = jsonPayload(`{"id":"c1","name":"add","params":"%s"}`, strings.Repeat("x", 3<<20))
	large.Metadata = jsonPayload(`{"x":"%s"}`, strings.Repeat("x", 5<<20)).Data
	w.wantOutputRefused(large, broker.TooLarge)
	for i := range 128 {
		w.write(toolCallOf(run, fmt.Sprint(i), "add"))
	}
	w.wantOutputRefused(toolCallOf(run, "one more", "add"), broker.Limit)
	w.write(completionOf(run))
	ann.wantRun(run, "completed", "a")
}

func TestFollowedTasksDoNotUseUpSubscriptions(t *testing.T) {
	t.Parallel()
	r := newRig(t, broker.Options{MaxSubscriptions: 1})
	w, ann := r.hire(broker.WorkerOptions{}), r.connect(userPeer("ann", "*"))
	ann.followTask(w.running(ann, broker.Task{}, "a"))
	if _, err := ann.Subscribe(r.ctx, broker.Subscribe{Channel: "first"}); err != nil {
		t.Fatalf("the one subscription allowed: %v", err)
	}
	if _, err := ann.Subscribe(r.ctx, broker.Subscribe{Channel: "second"}); !broker.Limit.Is(err) {
		t.Fatalf("one subscription too many: %v", err)
	}
}
