package broker_test

import (
	"context"
	"encoding/json"
	"fmt"
	"sync"
	"testing"

	"github.com/oklog/ulid/v2"

	"github.com/annal-project/annal/broker"
	"github.com/annal-project/annal/protocol/mdp"
	"github.com/annal-project/annal/protocol/mtw"
)

func TestClusterRunHasItsRequesterAndWorkerOnDifferentNodes(t *testing.T) {
	f, a, b := pair(t, plain, plain)
	ann, worker := a.as("ann"), b.hire(broker.WorkerOptions{})
	run := worker.running(ann, broker.Task{}, "two")
	answer := ann.followTask(run)
	worker.write(toolCallOf(run, "c1", "add"))
	wantTypes(t, answer.take(2), mtw.TypeAgentChunk, mtw.TypeAgentToolCall)
	a.must(ann.answerTool(run, "c1", "2"))
	worker.expect(mtw.TypeAgentToolResult, run)
	wantRefusal(t, b.as("ann").answerTool(run, "c1", "3"), broker.NotPending)
	worker.write(completionOf(run))
	wantTypes(t, answer.toEnd(), mtw.TypeAgentComplete)

	run = worker.running(ann, broker.Task{}, "half")
	ann.cancelRun(run)
	worker.expect(mtw.TypeError, run)
	worker.wantOutputRefused(chunkOf(run, 2, "more"), broker.RunEnded)
	b.as("ann").wantRun(run, "cancelled", "half")
	f.agree()
}

func TestClusterHandsEachRunToOneWorkerAndPostsItOnce(t *testing.T) {
	f := newFleet(t, plain, plain, plain)
	var mu sync.Mutex
	handed := map[ulid.ULID][]string{}
	ctx, stop := context.WithCancel(f.nodes[0].ctx)
	var working sync.WaitGroup
	defer working.Wait()
	defer stop()
	var hands []*hand
	for i := range 6 {
		h, name := f.nodes[i%3].hire(broker.WorkerOptions{Concurrency: 1 + i%2*4}), fmt.Sprint("worker ", i)
		hands = append(hands, h)
		working.Go(func() {
			for work, err := h.worker.Next(ctx); err == nil; work, err = h.worker.Next(ctx) {
				for _, w := range work {
					mu.Lock()
					handed[w.Run] = append(handed[w.Run], name)
					mu.Unlock()
					for _, out := range []broker.Output{chunkOf(w.Run, 1, name), completionOf(w.Run)} {
						if _, err := h.Output(h.rig.ctx, out); err != nil {
							t.Errorf("%s was refused: %v", name, err)
						}
					}
				}
			}
		})
	}
	var runs []ulid.ULID
	for i := range 90 {
		runs = append(runs, f.nodes[i%3].as("ann").startTask(broker.Task{Chat: "room"}))
	}
	ann := f.nodes[0].as("ann")
	ann.rig.eventually("every answer is posted", func() bool { return ann.info("room").Seq >= uint64(2*len(runs)) })
	stop()
	working.Wait()
	f.agree()
	messages := ann.everything("room")
	if seq := ann.info("room").Seq; seq != uint64(2*len(runs)) {
		t.Errorf("the chat has %d records for %d runs", seq, len(runs))
	}
	for i, run := range runs {
		wantSame(t, "the workers that had a run", handed[run], []string{string(messages[i].Payload.Data)})
	}
	for _, h := range hands {
		h.Close("")
	}
	for _, m := range f.nodes {
		m.eventually("nothing is kept for the runs", func() bool { return m.DispatcherEntries() == 0 })
	}
}

func TestClusterWorkerWithAnIDTakesItsRunsToAnotherNode(t *testing.T) {
	for name, cut := range map[string]bool{"its old node is well": false, "its old node is cut off": true} {
		t.Run(name, func(t *testing.T) {
			f, a, b := pair(t, plain, plain)
			old := a.hire(broker.WorkerOptions{ID: "w"})
			run := old.running(b.as("ann"), broker.Task{}, "one ")
			if cut {
				a.link.cut()
			}
			stale := later(func() error {
				if !cut {
					return broker.Fenced.Errorf("not sent")
				}
				_, err := old.Output(a.ctx, chunkOf(run, 0, "stale "))
				return err
			})
			moved := b.hire(broker.WorkerOptions{ID: "w"})
			wantSame(t, "resumed runs", moved.worker.Resumed(), []ulid.ULID{run})
			if task := moved.expect(mtw.TypeAgentTask, run); !task.Resumed || task.Outputs != 1 {
				t.Errorf("the task came as %+v", task)
			}
			a.link.heal()
			wantRefusal(t, <-stale, broker.Fenced)
			_, err := old.worker.Next(a.ctx)
			wantRefusal(t, err, broker.Fenced)
			old.wantOutputRefused(chunkOf(run, 2, "stale "), broker.Fenced)
			moved.write(chunkOf(run, 2, "two"), completionOf(run))
			a.as("ann").wantRun(run, "completed", "one two")
			f.agree()
		})
	}
}

func TestClusterWorkerWithoutAnIDGoesOnOnceItsOldConnectionHasGone(t *testing.T) {
	f, a, b := pair(t, plain, plain)
	ann, old := b.as("ann"), a.hire(broker.WorkerOptions{})
	run := old.running(ann, broker.Task{}, "one ")
	old.write(toolCallOf(run, "c1", "add"))
	moved := b.hire(broker.WorkerOptions{})
	moved.wantOutputRefused(chunkOf(run, 0, "early "), broker.Fenced)
	old.Close("")
	f.meet()
	// It registered before this node knew of the departure, and must still hear the result.
	b.must(ann.answerTool(run, "c1", "2"))
	moved.expect(mtw.TypeAgentToolResult, run)
	moved.write(chunkOf(run, 3, "two"), completionOf(run))
	a.as("ann").wantRun(run, "completed", "one two")
	f.agree()
}

func TestClusterEndsADeadNodesRunsAndGivesOutTheRest(t *testing.T) {
	opts := forgets
	opts.Runs.Grace = briefly
	f, a, b := pair(t, opts, plain)
	ann, doomed := a.as("ann"), b.hire(broker.WorkerOptions{ID: "w", Concurrency: 1})
	begun, waiting := doomed.running(ann, broker.Task{Chat: "room"}, "half"), ann.ask("next")
	b.link.cut()
	a.hire(broker.WorkerOptions{ID: "other"}).expect(mtw.TypeAgentTask, waiting)
	ann.watchRun(begun).toEnd()
	ann.wantRun(begun, "interrupted", "half")
	b.link.heal()
	doomed.expect(mtw.TypeError, begun)
	a.eventually("the answer is posted", func() bool { return textsOf(ann.everything("room"))[0] == "half" })
	f.agree()
}

func TestClusterNodeThatRestartsLeavesAnothersRunAlone(t *testing.T) {
	f, a, b := pair(t, broker.Options{Runs: broker.RunOptions{Grace: impatient / 3}}, plain)
	worker := b.hire(broker.WorkerOptions{})
	run := worker.running(a.as("ann"), broker.Task{}, "one")
	a.rebuild()
	outlast(impatient / 3)
	worker.write(completionOf(run))
	a.as("ann").wantRun(run, "completed", "one")
	f.agree()
}

// app is an MDP client with the path GET /items/:id.
type app struct {
	*broker.MDPClient
	rig      *rig
	replaced chan struct{}
}

func (r *rig) offer(principal string) (*app, error) {
	var client mdp.Client
	r.must(json.Unmarshal([]byte(`{"id":"app","name":"App","paths":[{"type":"endpoint","path":"/items/:id","method":"GET"}]}`), &client))
	a := &app{rig: r, replaced: make(chan struct{}, 2)}
	var err error
	a.MDPClient, err = r.connect(adminPeer(principal)).RegisterMDP(r.ctx, client, broker.MDPOptions{Wake: func() {}, Replaced: func() { a.replaced <- struct{}{} }})
	return a, err
}

func (r *rig) app() *app {
	r.t.Helper()
	a, err := r.offer("owner")
	r.must(err)
	return a
}

func (a *app) nextCall() (m *mdp.Message) {
	a.rig.t.Helper()
	a.rig.eventually("the client has a call", func() bool {
		var err error
		m, err = a.Poll()
		a.rig.must(err)
		return m != nil
	})
	return m
}

func (r *rig) invoke(call mdp.Call, want string) <-chan error {
	call.Method, call.Path = "GET", "/items/7"
	host := r.as("host")
	return later(func() error {
		result, err := host.Invoke(r.ctx, broker.Invocation{ClientID: "app", Call: call})
		if err == nil && string(result.Data) != want {
			err = fmt.Errorf("the result is %s, not %s", result.Data, want)
		}
		return err
	})
}

func wantDisconnected(t *testing.T, err error) {
	t.Helper()
	if err == nil || broker.AsError(err).Reason != "disconnected" {
		t.Fatalf("the call ended with %v", err)
	}
}

func TestClusterMDPCredentialsReachOnlyTheClient(t *testing.T) {
	f, a, b := pair(t, plain, plain)
	client := b.app()
	const token, header = "a-bearer-token-of-the-host", "a-secret-header-value"
	done := a.invoke(mdp.Call{Query: []byte(`{"q":"in the open"}`), Auth: &mdp.Auth{Token: token}, Headers: map[string]string{"x-key": header}}, `"seven"`)
	call := client.nextCall()
	if call.Auth == nil || call.Auth.Token != token || call.Headers["x-key"] != header || call.Params["id"] != "7" {
		t.Fatalf("the client got %s", mdp.Encode(call))
	}
	b.must(client.Answer(b.ctx, call.RequestID, mdp.Result{OK: true, Data: []byte(`"seven"`)}))
	a.must(<-done)
	f.agree()
	for text, public := range map[string]bool{"in the open": true, token: false, header: false} {
		if f.inStream(text) != public || (a.filesHolding(text) != nil) != public || (b.filesHolding(text) != nil) != public {
			t.Errorf("%q is in the stream: %v; and in %v and %v", text, f.inStream(text), a.filesHolding(text), b.filesHolding(text))
		}
	}
}

func TestClusterMDPClientIsReplacedOnlyByItsOwnPrincipal(t *testing.T) {
	f, a, b := pair(t, plain, plain)
	first := a.app()
	_, err := b.offer("stranger")
	wantRefusal(t, err, broker.Forbidden)
	unanswered := b.invoke(mdp.Call{}, "")
	first.nextCall()

	second := b.app()
	wantDisconnected(t, <-unanswered)
	a.eventually("the first is told", func() bool { return len(first.replaced) > 0 })
	done := a.invoke(mdp.Call{}, "2")
	b.must(second.Answer(b.ctx, second.nextCall().RequestID, mdp.Result{OK: true, Data: []byte("2")}))
	a.must(<-done)
	listed, err := a.as("host").MDPClients()
	if a.must(err); len(listed) != 1 || len(second.replaced) > 0 {
		t.Errorf("%d clients are listed, and the second was replaced %d times", len(listed), len(second.replaced))
	}
	f.agree()
}

func TestClusterMDPCallsEndWithTheirClientsNode(t *testing.T) {
	_, a, b := pair(t, forgets, plain)
	client := b.app()
	sent := a.invoke(mdp.Call{}, "")
	client.nextCall()
	b.link.cut()
	host := a.as("host")
	unsent := host.startTask(broker.Task{Handler: broker.Handler{Channel: "mdp.app"}, Payload: jsonPayload(`{"method":"GET","path":"/items/8"}`)})
	wantDisconnected(t, <-sent)
	if host.watchRun(unsent).toEnd(); host.shownRun(unsent).Reason != "disconnected" {
		t.Errorf("the call that never reached its node is %+v", host.shownRun(unsent))
	}
	wantRefusal(t, <-a.invoke(mdp.Call{}, ""), broker.NotFound)
	_, err := a.offer("stranger")
	a.must(err)
}
