package e2e

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/annal-project/annal/internal/wstest"
)

type shownRun struct {
	State, Text      string
	Outputs, Attempt int
}

func (s *server) shownRun(id string) shownRun {
	s.t.Helper()
	return wstest.Get[shownRun](s.t, "http://"+s.addr+"/v1/runs/"+id)
}

// Each kill comes while chunks are on their way to the disk and to the viewer.
func TestStreamCarriesOnThroughKills(t *testing.T) {
	t.Parallel()
	for name, numbered := range map[string]bool{"plain worker": false, "worker with an id and indexes": true} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			const kills, perLife, mostAhead = 3, 300, 20_000
			s := serve(t)
			run := wstest.Dial(t, s.addr, wstest.Text).StartTask("t1", "counter", "count")
			var seen []string
			cursor, total := `"since":0`, 0
			for life := range kills + 1 {
				w, viewer := wstest.Dial(t, s.addr, wstest.Framed), wstest.Dial(t, s.addr, wstest.Text)
				viewer.Subscribe("_run."+run, cursor)
				// A plain worker asks how far it got. The other resends from a chunk that it knows to be stored.
				stored := s.shownRun(run).Outputs
				next := stored + 1
				if numbered {
					w.Register("counter", `"worker_id":"w1"`)
					next = max(len(seen), 1)
				} else {
					w.Register("counter")
				}
				if numbered || life == 0 {
					if task := w.Want("agent_task", ""); task.ID != run || task.Run().Resumed != (life > 0) {
						t.Fatalf("life %d began with %v", life, task)
					}
				}
				total = stored + perLife
				written, last := make(chan error, 1), total+mostAhead
				if life == kills {
					last = total
				}
				go func() { written <- writeNumbers(w, run, next, last, numbered) }()
				for len(seen) < total {
					e := viewer.Next()
					if cursor = `"after":"` + e.ID + `"`; e.Type == "agent_chunk" {
						seen = append(seen, e.Text())
					} else if e.Type == "error" {
						t.Fatalf("the run ended with %v", e)
					}
				}
				if life < kills {
					s.kill()
					s.start()
					t.Logf("kill %d: %d chunks seen, %d stored, %d to send", life+1, len(seen), s.shownRun(run).Outputs, last)
				}
				if err := <-written; life == kills {
					if err != nil {
						t.Fatal(err)
					}
					w.Want("ack", w.Send(wstest.Message{Type: "agent_complete", RefID: run})) // after no refusal, and no task again
					viewer.Want("agent_complete", run)
				}
			}
			want := make([]string, total)
			for i := range want {
				want[i] = strconv.Itoa(i+1) + " "
			}
			if !slices.Equal(seen, want) {
				t.Errorf("the viewer got %d chunks; want each of %d once, in order", len(seen), total)
			}
			if got := s.shownRun(run); got != (shownRun{"completed", strings.Join(want, ""), total + 1, 1}) {
				t.Errorf("the run is %s, attempt %d, with %d outputs: %.200s", got.State, got.Attempt, got.Outputs, got.Text)
			}
			s.kill()
			verify(t, s.data)
		})
	}
}

// writeNumbers sends a chunk for each number, without waiting.
func writeNumbers(w *wstest.Peer, run string, first, last int, numbered bool) error {
	for i := first; i <= last; i++ {
		chunk := wstest.Message{Type: "agent_chunk", RefID: run, Payload: wstest.TextPayload(fmt.Sprint(i, " "))}
		if numbered {
			chunk.Metadata = fmt.Sprint(`"index":`, i)
		}
		if err := w.Write(chunk.String()); err != nil {
			return err
		}
	}
	return nil
}

func TestRunWhoseWorkerDiedWithTheServerIsInterrupted(t *testing.T) {
	t.Parallel()
	s := serve(t, "ANNAL_RUNS_GRACE=100ms")
	w := wstest.Dial(t, s.addr, wstest.Text)
	w.Register("counter")
	run := wstest.Dial(t, s.addr, wstest.Text).StartTask("t1", "counter", "count")
	w.Want("agent_task", "")
	w.Output("agent_chunk", run, wstest.TextPayload("so far"))
	s.kill()
	s.start()
	events := wstest.Do(t, "GET", "http://"+s.addr+"/v1/runs/"+run+"/events", "").Body
	if got := s.shownRun(run); got.State != "interrupted" || got.Text != "so far" || !strings.Contains(events, `"state":"interrupted"`) {
		t.Errorf("the run is %+v, after the events\n%s", got, events)
	}
}
