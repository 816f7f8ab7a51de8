package broker_test

import (
	"bytes"
	"context"
	"fmt"
	"sync"
	"testing"

	"github.com/oklog/ulid/v2"

	"github.com/annal-project/annal/broker"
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

// By then it may have been erased.
func TestClusterNodeDoesNotSendAnAnswersTextAfterAnOutage(t *testing.T) {
	f, a, b := pair(t, plain, givesUp)
	worker := a.hire(broker.WorkerOptions{})
	run := worker.running(a.as("ann"), broker.Task{Chat: "room"}, "the answer")
	resume := make(chan struct{})
	a.link.onAppend(func(ctx context.Context, message []byte) (uint64, error) {
		if bytes.Contains(message, []byte("the answer")) { // so that the other node finds it unposted
			<-resume
		}
		return a.link.direct(ctx, message)
	})
	lost := b.link.cutAt("the answer")
	worker.write(completionOf(run))
	<-lost
	close(resume)
	b.eventually("it has given up", func() bool { return b.Ready() != nil })
	tries := len(b.link.carried("the answer"))
	b.link.heal()
	if f.agree(); len(b.link.carried("the answer")) > tries {
		t.Error("the text was sent again")
	}
	wantTexts(t, b.as("ann").everything("room"), "the answer")
}
