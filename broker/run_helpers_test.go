package broker_test

import (
	"cmp"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/oklog/ulid/v2"

	"github.com/annal-project/annal/broker"
	"github.com/annal-project/annal/protocol/mtw"
)

var calc = broker.Handler{Agent: "calc"}

func textPayload(text string) mtw.Payload { return mtw.Payload{Kind: mtw.KindText, Data: []byte(text)} }

func jsonPayload(format string, args ...any) mtw.Payload {
	return mtw.Payload{Kind: mtw.KindJSON, Data: fmt.Appendf(nil, format, args...)}
}

func (a actor) startTask(task broker.Task) ulid.ULID {
	a.rig.t.Helper()
	if task.Channel == "" {
		task.Agent = cmp.Or(task.Agent, calc.Agent)
	}
	receipt, err := a.Start(a.rig.ctx, task)
	a.rig.must(err)
	return receipt.ID
}

func (a actor) ask(text string) ulid.ULID {
	a.rig.t.Helper()
	return a.startTask(broker.Task{Payload: textPayload(text)})
}

func (a actor) shownRun(id ulid.ULID) broker.RunInfo {
	a.rig.t.Helper()
	info, err := a.Run(id)
	a.rig.must(err)
	return info
}

func (a actor) wantRun(id ulid.ULID, state, text string) broker.RunInfo {
	a.rig.t.Helper()
	info := a.shownRun(id)
	if info.State != state || *info.Text != text {
		a.rig.t.Fatalf("the run is %s (%s) with %.100q; want %s with %.100q", info.State, info.Reason, *info.Text, state, text)
	}
	return info
}

func (a actor) cancelRun(id ulid.ULID) broker.RunInfo {
	a.rig.t.Helper()
	info, err := a.Cancel(a.rig.ctx, id)
	a.rig.must(err)
	return info
}

func (a actor) answerTool(run ulid.ULID, call, content string) error {
	_, err := a.Answer(a.rig.ctx, broker.ToolResult{Run: run, Payload: jsonPayload(`{"toolCallId":%q,"content":%q}`, call, content)})
	return err
}

func (a actor) listRuns(f broker.RunFilter) (all []broker.RunInfo) {
	a.rig.t.Helper()
	for {
		page, err := a.Runs(f)
		a.rig.must(err)
		if all, f.Before = append(all, page.Runs...), &page.Next; !page.HasMore {
			return all
		}
	}
}

func idsOfRuns(runs []broker.RunInfo) []ulid.ULID {
	return pluck(runs, func(run broker.RunInfo) ulid.ULID { return run.ID })
}

func (a actor) watchRun(id ulid.ULID) *follower {
	a.rig.t.Helper()
	return a.follow(broker.Subscribe{Channel: broker.RunChannel(id)})
}

func (a actor) followTask(id ulid.ULID) *follower {
	a.rig.t.Helper()
	sub, err := a.Follow(id, "task", nil)
	a.rig.must(err)
	return &follower{Subscription: sub, rig: a.rig}
}

func (f *follower) toEnd() (messages []*broker.Message) {
	f.rig.t.Helper()
	for !slices.ContainsFunc(messages, (*broker.Message).EndsRun) {
		messages = append(messages, f.take(1)...)
	}
	return messages
}

func answerIn(messages []*broker.Message) (text string) {
	for _, m := range messages {
		text += m.Text()
	}
	return text
}

func wantTypes(t tester, messages []*broker.Message, want ...mtw.Type) {
	t.Helper()
	wantSame(t, "types", pluck(messages, (*broker.Message).Type), want)
}

// hand is a worker on a connection of its own.
type hand struct {
	actor
	worker *broker.Worker
	unread []broker.Work
}

func (a actor) register(opts broker.WorkerOptions) *hand {
	a.rig.t.Helper()
	opts.Handler = cmp.Or(opts.Handler, calc)
	worker, err := a.Register(opts)
	a.rig.must(err)
	return &hand{actor: a, worker: worker}
}

func (r *rig) hire(opts broker.WorkerOptions) *hand {
	r.t.Helper()
	return r.connect(broker.Peer{Principal: broker.Principal{ID: "worker", Serve: []string{"*"}}}).register(opts)
}

// expect waits for the worker's next message.
func (h *hand) expect(kind mtw.Type, run ulid.ULID) (work broker.Work) {
	h.rig.t.Helper()
	if len(h.unread) == 0 {
		var err error
		h.unread, err = h.worker.Next(h.rig.ctx)
		h.rig.must(err)
	}
	if work, h.unread = h.unread[0], h.unread[1:]; work.Type() != kind || work.Run != run {
		h.rig.t.Fatalf("the worker got %s of run %s; want %s of %s", work.Type(), work.Run, kind, run)
	}
	return work
}

// settleDispatch waits for what is queued, and then for the assignments which that caused.
func (r *rig) settleDispatch() {
	r.t.Helper()
	r.as("flush").say("flush", "")
	r.as("flush").say("flush", "")
}

// received returns the runs of all that the worker has been sent so far.
func (h *hand) received() []ulid.ULID {
	h.rig.t.Helper()
	h.rig.settleDispatch()
	work, err := h.worker.Poll()
	h.rig.must(err)
	work, h.unread = append(h.unread, work...), nil
	return pluck(work, func(w broker.Work) ulid.ULID { return w.Run })
}

func chunkOf(run ulid.ULID, index uint64, text string) broker.Output {
	return broker.Output{Run: run, Type: mtw.TypeAgentChunk, Payload: textPayload(text), Index: index}
}

func toolCallOf(run ulid.ULID, id, name string) broker.Output {
	return broker.Output{Run: run, Type: mtw.TypeAgentToolCall, Payload: jsonPayload(`{"id":%q,"name":%q,"params":{}}`, id, name)}
}

func completionOf(run ulid.ULID) broker.Output {
	return broker.Output{Run: run, Type: mtw.TypeAgentComplete}
}

// write sends outputs without waiting between them.
func (a actor) write(outputs ...broker.Output) {
	a.rig.t.Helper()
	errs := make([]error, len(outputs))
	var answered sync.WaitGroup
	answered.Add(len(outputs))
	for i, out := range outputs {
		a.OutputAsync(out, func(_ broker.Receipt, err error) {
			errs[i] = err
			answered.Done()
		})
	}
	answered.Wait()
	a.rig.must(cmp.Or(errs...))
}

func (a actor) wantOutputRefused(out broker.Output, reason broker.Reason) {
	a.rig.t.Helper()
	_, err := a.Output(a.rig.ctx, out)
	wantRefusal(a.rig.t, err, reason)
}

// running returns a run that a worker has begun to answer.
func (h *hand) running(requester actor, task broker.Task, text string) ulid.ULID {
	h.rig.t.Helper()
	run := requester.startTask(task)
	h.expect(mtw.TypeAgentTask, run)
	h.write(chunkOf(run, 1, text))
	return run
}

// outlast lets timers fire that must have no effect. A slow machine makes it weaker, never wrong.
func outlast(d time.Duration) { time.Sleep(3 * d) }
