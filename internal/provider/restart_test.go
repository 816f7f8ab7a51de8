package provider_test

import (
	"context"
	"encoding/json"
	"slices"
	"strings"
	"testing"

	"github.com/annal-project/annal/broker"
	"github.com/annal-project/annal/config"
	"github.com/annal-project/annal/internal/testserver"
	"github.com/annal-project/annal/internal/wstest"
	"github.com/annal-project/annal/protocol/mtw"
)

func TestShutdownEndsOnlyRunsInMidAnswer(t *testing.T) {
	eachDialect(t, func(t *testing.T, d dialect) {
		r := start(t, d)
		waiting := r.hello()
		long := twoSums
		long.text = slices.Repeat([]string{"."}, 1100) // more than a page of history
		r.next().answer(long)
		r.awaitCalls(waiting, 2)
		r.post(waiting, "results", sumResults["b"])

		speaking := r.ask(`"input":"speak"`)
		x := r.next("user: speak")
		x.begin("Once")
		r.awaitText(speaking, "Once")

		silent := r.ask(`"input":"wait"`)
		r.next("user: wait")

		r.server.Restart()
		x.awaitHangUp()
		r.ends(speaking, "interrupted", "Once")
		r.next("user: wait").answer(says("now"))
		r.ends(silent, "completed", "now")

		r.server.Restart()
		r.post(waiting, "results", sumResults["a"])
		dots, want := strings.Join(long.text, ""), slices.Clone(afterTwoSums)
		want[2] = "assistant: " + dots
		r.next(want...).answer(says("5"))
		r.ends(waiting, "completed", dots+"5")
	})
}

// A crash leaves some prefix of a run's records. Each is put in a log of its own.
func TestRunCarriesOnFromEveryPointOfACrash(t *testing.T) {
	eachDialect(t, func(t *testing.T, d dialect) {
		r := start(t, d)
		run := r.hello()
		r.next().answer(twoSums)
		for _, id := range r.awaitCalls(run, 2) {
			r.post(run, "results", sumResults[id])
		}
		r.next().answer(says("5"))
		r.ends(run, "completed", "Adding. 5")
		records := wstest.Get[struct{ Messages []record }](t, r.server.URL+"/v1/runs/"+run+"/timeline").Messages[2:] // past the task and its assignment

		outcomes := []struct{ last, interruptedWith string }{
			{"nothing", ""}, {"chunk", "Adding"}, {"second chunk", "Adding. "}, {"call", ""}, {"second call", ""},
			{"result", ""}, {"second result", ""}, {"next turn's chunk", "Adding. 5"},
		}
		if len(records) != len(outcomes) {
			t.Fatalf("the run has the records %+v", records)
		}
		for kept, want := range outcomes {
			t.Run("after "+want.last, func(t *testing.T) {
				a, data := newAPI(t, d), t.TempDir()
				run := replayInto(t, data, records[:kept])
				r := &rig{a, testserver.Start(t, a.settings(), func(cfg *config.Config) { cfg.Data = data })}
				if want.interruptedWith != "" {
					r.ends(run, "interrupted", want.interruptedWith)
					return
				}
				if kept == 0 {
					r.next("user: hi").answer(twoSums)
				}
				if unanswered := min(7-kept-1, 2); unanswered > 0 {
					for _, id := range r.awaitCalls(run, unanswered) {
						r.post(run, "results", sumResults[id])
					}
				}
				r.next(afterTwoSums...).answer(says("5"))
				if info := r.ends(run, "completed", "Adding. 5"); info.ToolCalls != 2 || info.InputTokens != 20 {
					t.Errorf("the run has %d calls and %d tokens", info.ToolCalls, info.InputTokens)
				}
			})
		}
	})
}

type record struct {
	Type     mtw.Type
	Payload  mtw.Payload
	Metadata json.RawMessage
}

// replayInto writes a run as the built-in agent would have, and leaves it open.
func replayInto(t *testing.T, data string, records []record) string {
	must := func(_ any, err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	ctx, cancel := context.WithTimeout(t.Context(), wstest.Patience)
	defer cancel()
	b, err := broker.Open(ctx, data, broker.Options{})
	must(b, err)
	defer b.Close()
	session, err := b.Connect(broker.Peer{Principal: broker.AgentPrincipal("bot"), Door: broker.DoorServer})
	must(session, err)
	bot := broker.Handler{Agent: "bot"}
	worker, err := session.Register(broker.WorkerOptions{Handler: bot, ID: "builtin"})
	must(worker, err)
	task, err := session.Start(ctx, broker.Task{Handler: bot, Payload: mtw.Payload{Kind: mtw.KindText, Data: []byte("hi")}})
	must(task, err)
	must(worker.Next(ctx))
	for _, r := range records {
		if r.Type == mtw.TypeAgentToolResult {
			must(session.Answer(ctx, broker.ToolResult{Run: task.ID, Payload: r.Payload}))
		} else {
			must(session.Output(ctx, broker.Output{Run: task.ID, Type: r.Type, Payload: r.Payload, Metadata: r.Metadata}))
		}
	}
	return task.ID.String()
}

func TestAgentComesBackAfterAKickOrRevocation(t *testing.T) {
	t.Parallel()
	r := start(t, openAI)
	for _, action := range []string{"kick", "revoke"} {
		run := r.hello()
		r.next().answer(twoSums)
		ids := r.awaitCalls(run, 2)
		if response := wstest.Do(t, "POST", r.server.URL+"/v1/principals/_agent.bot/"+action, ""); response.Status/100 != 2 {
			t.Fatalf("%s: %d %s", action, response.Status, response.Body)
		}
		for _, id := range ids {
			r.post(run, "results", sumResults[id])
		}
		r.next(afterTwoSums...).answer(says("5"))
		r.ends(run, "completed", "Adding. 5")
	}
}
