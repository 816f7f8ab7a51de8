package broker_test

import (
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/oklog/ulid/v2"

	"github.com/annal-project/annal/broker"
	"github.com/annal-project/annal/internal/simfs"
	"github.com/annal-project/annal/protocol/mtw"
)

// wantPosted waits for the edit that gives a chat's only message its final text.
func (a actor) wantPosted(chat, state, text string) {
	a.rig.t.Helper()
	a.follow(broker.Subscribe{Channel: chat, After: new(ulid.ULID)}).take(2)
	a.rig.settleDispatch()
	history := a.everything(chat)
	wantTexts(a.rig.t, history, text)
	if m := history[0]; m.Principal != "_agent.calc" || !strings.Contains(string(m.Metadata), `"state":"`+state+`"`) || a.info(chat).Seq != 2 {
		a.rig.t.Fatalf("the message is from %s with %s, and the chat is at %d", m.Principal, m.Metadata, a.info(chat).Seq)
	}
}

func TestChatShowsOneMessageAndTheAuditEveryChunkOfEveryAttempt(t *testing.T) {
	t.Parallel()
	const chunks = 3000
	r := newRig(t, broker.Options{})
	w, bob := r.hire(broker.WorkerOptions{}), r.user("bob")
	room := bob.follow(broker.Subscribe{Channel: "room"})
	run := w.running(r.user("ann"), broker.Task{Chat: "room"}, "abandoned")
	if first := room.take(1)[0]; first.ID != bob.shownRun(run).MessageID || !strings.Contains(string(first.Metadata), run.String()) {
		t.Fatalf("the chat got %s", first.AppendEnvelope(nil))
	}
	bob.wantUnread("room", 0, 1)
	w.write(toolCallOf(run, "c1", "add"))
	r.must(w.Resume(r.ctx, run, true))
	bob.wantRun(run, "running", "")
	wantRefusal(t, r.user("ann").answerTool(run, "c1", ""), broker.NotPending)
	w.write(append(slices.Repeat([]broker.Output{chunkOf(run, 0, "x")}, chunks), completionOf(run))...)
	r.acrossRestarts(func() {
		bob := r.user("bob")
		bob.wantPosted("room", "completed", strings.Repeat("x", chunks))
		bob.wantUnread("room", 0, 1)
		records := bob.everything(broker.RunChannel(run))
		wantTypes(t, records[:6], mtw.TypeAgentTask, mtw.TypeEvent, mtw.TypeAgentChunk, mtw.TypeAgentToolCall, mtw.TypeEvent, mtw.TypeAgentChunk)
		if len(records) != chunks+6 || records[2].Text() != "abandoned" || records[2].Principal != "worker" || bob.shownRun(run).Attempt != 2 {
			t.Errorf("the audit has %d records, with %s", len(records), records[2].AppendEnvelope(nil))
		}
	})
}

func TestChatMessageIsFinishedAfterACrashAtAnyStep(t *testing.T) {
	oneNodeOnly(t, "the stream gives back what a power cut takes")
	t.Parallel()
	r := newRig(t, broker.Options{Runs: broker.RunOptions{Grace: briefly}})
	w := r.hire(broker.WorkerOptions{})
	run := w.running(r.user("ann"), broker.Task{Chat: "room"}, "text")
	room, disk, cuts := r.user("bob").follow(broker.Subscribe{Channel: "room"}), r.disk, make(chan *simfs.FS, 100)
	r.settleDispatch()
	disk.SetHook(func(op simfs.Op) error {
		if op.Kind == simfs.Sync {
			cuts <- disk.Crash(nil)
		}
		return nil
	})
	w.write(completionOf(run))
	room.take(1)
	disk.SetHook(nil)
	for _, state := range []string{"interrupted", "completed"} { // before the end's fsync, and before the edit's
		r.reopenOn(<-cuts, nil)
		r.user("bob").wantPosted("room", state, "text")
		r.restart()
		r.user("bob").wantPosted("room", state, "text")
	}
}

func TestRunsAreFilteredAndPagedAndSurviveARebuild(t *testing.T) {
	t.Parallel()
	r := newRig(t, broker.Options{})
	w, ann, bob := r.hire(broker.WorkerOptions{}), r.user("ann"), r.user("bob")
	done := w.running(ann, broker.Task{}, "a")
	usage := completionOf(done)
	usage.Metadata = []byte(`{"usage":{"input_tokens":31,"output_tokens":9}}`)
	w.write(toolCallOf(done, "c1", "add"), usage)
	r.clock.advance(time.Minute)
	middle := r.clock.now()
	child := w.running(ann, broker.Task{Parent: done, Chat: "room"}, "b")
	w.write(toolCallOf(child, "c1", "mail"))
	r.clock.advance(time.Minute)
	request := bob.startTask(broker.Task{Handler: broker.Handler{Channel: "rpc"}})
	other := bob.startTask(broker.Task{Handler: broker.Handler{Agent: "other"}})
	bob.cancelRun(other)
	if info := ann.shownRun(done); info.InputTokens != 31 || info.OutputTokens != 9 || info.ToolCalls != 1 || info.Outputs != 3 || info.FirstChunkMillis == nil {
		t.Errorf("the totals are %+v", info)
	}
	describeAll := func() []string {
		return pluck(r.as("root").listRuns(broker.RunFilter{}), func(run broker.RunInfo) string {
			data, err := json.Marshal(r.as("root").shownRun(run.ID))
			r.must(err)
			return string(data)
		})
	}
	before := describeAll()
	r.acrossRestarts(func() {
		wantSame(t, "runs", describeAll(), before)
		for filter, want := range map[broker.RunFilter][]ulid.ULID{
			{}:                               {other, request, child, done},
			{Agent: "calc"}:                  {child, done},
			{Agent: "rpc"}:                   nil,
			{Principal: "bob"}:               {other, request},
			{Principal: "worker"}:            {child, done},
			{State: "cancelled"}:             {other},
			{Tool: "add"}:                    {done},
			{Channel: "room"}:                {child},
			{Channel: "rpc"}:                 {request},
			{Parent: &done}:                  {child},
			{Since: &middle}:                 {other, request, child},
			{Until: &middle}:                 {child, done},
			{Agent: "calc", State: "queued"}: nil,
		} {
			for _, filter.Limit = range []int{0, 1, 3} {
				wantSame(t, fmt.Sprintf("%+v", filter), idsOfRuns(r.as("root").listRuns(filter)), want)
			}
		}
	})
	_, err := r.as("root").Runs(broker.RunFilter{State: "done"})
	wantRefusal(t, err, broker.BadRequest)
}

func TestOldRunsLeaveTheDiskAndTheIndex(t *testing.T) {
	t.Parallel()
	r := newRig(t, broker.Options{SegmentSize: 64 << 10, ActivityAge: time.Hour, Runs: broker.RunOptions{MaxAge: time.Hour, Idle: 100 * time.Hour}})
	w, ann := r.hire(broker.WorkerOptions{}), r.user("ann")
	var old ulid.ULID
	for i := range 20 {
		old = w.running(ann, broker.Task{IdempotencyKey: fmt.Sprint(i)}, strings.Repeat("<old>", 5000))
		w.write(completionOf(old))
	}
	tied := w.running(ann, broker.Task{Chat: "room", Payload: textPayload("<old>")}, "stays in the chat")
	w.write(completionOf(tied))
	ann.wantPosted("room", "completed", "stays in the chat")
	open, recent := w.running(ann, broker.Task{}, "open"), w.running(ann, broker.Task{}, "recent")
	r.clock.advance(2 * time.Hour)
	w.write(completionOf(recent))
	before := r.Usage().LogBytes
	r.must(r.Sweep(r.ctx))
	if after := r.Usage().LogBytes; after > before/4 {
		t.Errorf("the log went from %d bytes to %d", before, after)
	}
	r.wantGone("<old>")
	r.acrossRestarts(func() {
		root := r.as("root")
		wantSame(t, "runs", idsOfRuns(root.listRuns(broker.RunFilter{})), []ulid.ULID{recent, open})
		channels, err := root.Channels("_run.*", "", 0)
		r.must(err)
		wantSame(t, "channels", []int{len(channels.Channels)}, []int{2})
		_, err = root.Run(old)
		wantRefusal(t, err, broker.NotFound)
		root.wantRun(open, "running", "open")
		root.wantPosted("room", "completed", "stays in the chat")
		r.must(r.Sweep(r.ctx))
		r.verified("")
	})
}

func TestErasureLeavesNoneOfARunsText(t *testing.T) {
	t.Parallel()
	for name, erasure := range map[string]func(broker.RunInfo) broker.Erasure{
		"run": func(run broker.RunInfo) broker.Erasure { return broker.Erasure{Channel: broker.RunChannel(run.ID)} },
		"message": func(run broker.RunInfo) broker.Erasure {
			return broker.Erasure{Channel: "room", Message: &run.MessageID}
		},
		"chat":      func(broker.RunInfo) broker.Erasure { return broker.Erasure{Channel: "room"} },
		"requester": func(broker.RunInfo) broker.Erasure { return broker.Erasure{Principal: "ann"} },
	} {
		for _, state := range []string{"cancelled", "completed"} {
			t.Run(name+"/"+state, func(t *testing.T) {
				t.Parallel()
				r := newRig(t, broker.Options{SegmentSize: 4 << 10})
				w, ann := r.hire(broker.WorkerOptions{}), r.user("ann")
				kept := w.running(r.user("bob"), broker.Task{Chat: "other"}, "<kept>")
				task := broker.Task{Chat: "room", Payload: textPayload("<secret task"), Metadata: []byte(`{"context":"<secret"}`), ClientID: "<secret id"}
				run := w.running(ann, task, strings.Repeat("<secret chunk", 500))
				w.write(toolCallOf(run, "<secret call", "add"))
				r.must(ann.answerTool(run, "<secret call", "<secret result"))
				if state == "completed" {
					w.write(completionOf(run))
				}
				r.as("root").erase(erasure(ann.shownRun(run)))
				w.wantOutputRefused(chunkOf(run, 0, "<secret, late"), broker.RunEnded)
				r.acrossRestarts(func() {
					r.wantGone("<secret")
					root := r.as("root")
					if info := root.wantRun(run, state, ""); !info.Erased || info.ToolCalls != 1 || strings.Join(textsOf(root.everything("room")), "") != "" {
						t.Errorf("the run is %+v, and its chat has %q", info, textsOf(root.everything("room")))
					}
					root.wantRun(kept, "running", "<kept>")
					r.verified("")
				})
			})
		}
	}
}

func TestChatLearnsOfAnErasedRunAsADeletion(t *testing.T) {
	t.Parallel()
	r := newRig(t, broker.Options{})
	ann, bob := r.user("ann"), r.user("bob")
	run := r.hire(broker.WorkerOptions{}).running(ann, broker.Task{Chat: "room"}, "<secret")
	room := bob.pull(broker.Subscribe{Channel: "room"})
	_, err := ann.EraseRun(r.ctx, run)
	r.must(err)
	if got := room.drain().Messages; len(got) != 1 || !strings.Contains(string(got[0].AppendEnvelope(nil)), `"change":"delete"`) {
		t.Errorf("the chat got %q; want one deletion", shownOf(got))
	}
	bob.wantUnread("room", 0, 0)
}

func TestOpenRunsAndARunsOutputAreBounded(t *testing.T) {
	t.Parallel()
	r := newRig(t, broker.Options{})
	w, ann := r.hire(broker.WorkerOptions{Concurrency: 1}), r.user("ann")
	run := w.running(ann, broker.Task{}, "")
	for range 10_000 - 1 {
		ann.StartAsync(broker.Task{Handler: calc}, func(broker.Receipt, error) {})
	}
	ann.Settle()
	_, err := ann.Start(r.ctx, broker.Task{Handler: calc})
	wantRefusal(t, err, broker.Limit)
	r.user("bob").ask("has room of its own")

	w.write(slices.Repeat([]broker.Output{chunkOf(run, 0, strings.Repeat("€..", 8<<20/5))}, 8)...)
	w.wantOutputRefused(chunkOf(run, 0, strings.Repeat("x", 100)), broker.TooLarge)
	w.write(completionOf(run))
	if info := ann.shownRun(run); !info.Truncated || *info.Text != strings.Repeat("€..", 1<<20/5) {
		t.Errorf("%d bytes of text are shown, with truncated %t", len(*info.Text), info.Truncated)
	}
	ann.ask("fits again")
}
