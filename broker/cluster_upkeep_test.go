package broker_test

import (
	"bytes"
	"context"
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/annal-project/annal/broker"
)

func TestClusterIgnoresASecondDropOfARunThatSomeHaveForgotten(t *testing.T) {
	f, a, b := pair(t, plain, plain)
	ann := a.as("ann")
	run := ann.ask("hello")
	ann.cancelRun(run)
	a.must(a.DropRun(run))
	b.settle()
	b.restart()
	a.must(a.DropRun(run))
	b.must(b.DropRun(run))
	f.agree()
}

func TestClusterNodeFreesWhatAnotherTrimmed(t *testing.T) {
	_, a, b := pair(t,
		broker.Options{Retention: []broker.RetentionRule{{Pattern: "a", MaxCount: 1}}},
		broker.Options{SegmentSize: 16 << 10, SweepInterval: time.Millisecond})
	ann := a.user("ann")
	ann.fill("a", 2)
	ann.say("a", "<the last>")
	for range 4 {
		ann.fillBulky("kept", 10)
	}
	a.must(a.Sweep(a.ctx))
	b.settle()
	b.must(b.Sweep(b.ctx)) // it has now examined the segment, and found it needed
	ann.say("a", "newer")
	a.must(a.Sweep(a.ctx))
	b.eventually("the text has left its disk", func() bool {
		a.clock.advance(6 * time.Hour)
		return b.filesHolding("<the last>") == nil
	})
}

// refusing fails a node's messages with some text until it has given up on them, and no others.
func refusing(m *member, text string) {
	m.link.onAppend(func(ctx context.Context, message []byte) (uint64, error) {
		if bytes.Contains(message, []byte(text)) {
			return 0, errLinkDown
		}
		return m.link.direct(ctx, message)
	})
}

func TestClusterNodeKeepsASegmentWhoseTrimItCouldNotRecordAgain(t *testing.T) {
	opts := givesUp
	opts.SegmentSize, opts.ActivityAge = 4<<10, time.Hour
	opts.Retention = []broker.RetentionRule{{Pattern: "*", MaxAge: time.Hour}}
	f, a, b := pair(t, opts, plain)
	a.as("ann").fill("quiet", 3)
	for round := range 2 {
		a.clock.advance(2 * time.Hour)
		a.as("ann").fillBulky("busy", 10)
		a.clock.advance(2 * time.Hour)
		if round == 1 {
			refusing(a, "quiet")
		}
		if err := a.Sweep(a.ctx); (err != nil) != (round == 1) {
			t.Fatalf("sweep %d gave %v", round, err)
		}
	}
	a.link.heal()
	a.settle()
	a.rebuild()
	if got := b.as("ann").say("quiet", "again"); got.Seq != 4 {
		t.Errorf("the next message has seq %d", got.Seq)
	}
	f.agree()
}

func TestClusterOfUnlikeNodesEndsWithOneLog(t *testing.T) {
	f := newFleet(t,
		broker.Options{
			SegmentSize: 4 << 10, ActivityAge: time.Hour, Runs: broker.RunOptions{MaxAge: time.Hour},
			Retention: []broker.RetentionRule{{Pattern: "chat.0", MaxCount: 5}, {Pattern: "*", MaxAge: 30 * time.Hour}},
		},
		broker.Options{SegmentSize: 32 << 10, ActivityAge: 20 * time.Hour, Retention: []broker.RetentionRule{{Pattern: "chat.1", MaxBytes: 2000}}},
		plain)
	rng := rand.New(rand.NewPCG(7, uint64(*workloadSeed)))
	pick := func(prefix string, n int) string { return fmt.Sprint(prefix, rng.IntN(n)) }
	var sent []broker.Publish
	var receipts []broker.Receipt
	var erased []string
	outcomes, numbers := map[string]int{}, 0
	for step := range 500 {
		if step == 150 { // a definition never expires, and so keeps its segment
			f.nodes[0].as("root").defineSwitch("i0", "i1", "i2")
		}
		m := f.nodes[rng.IntN(len(f.nodes))]
		user, root := m.user(pick("user", 3)), m.as("root")
		p, earlier := textMessage(pick("chat.", 3), fmt.Sprintf("<text %d>%s", step, strings.Repeat(".", rng.IntN(4)*rng.IntN(900)))), rng.IntN(len(sent)+1)-1
		var err error
		switch action := rng.IntN(40); {
		case action < 14 || earlier < 0:
			switch action % 3 {
			case 0:
				p.IdempotencyKey = pick("key", 15)
			case 1:
				numbers++
				p.Producer, p.ProducerSeq = "tab", uint64(max(numbers-rng.IntN(5), 1))
			}
			var receipt broker.Receipt
			if receipt, err = user.Publish(m.ctx, p); err == nil && !receipt.Duplicate {
				sent, receipts = append(sent, p), append(receipts, receipt)
			}
		case action < 18:
			p.Channel = sent[earlier].Channel
			_, err = root.Change(m.ctx, broker.Change{Publish: p, Target: receipts[earlier].ID, Delete: action == 17})
		case action < 20:
			_, err = user.MarkRead(m.ctx, sent[earlier].Channel, &receipts[earlier].ID)
		case action < 22:
			err = confirmAt(user.follow(broker.Subscribe{Channel: p.Channel, Durable: "job"}).Subscription, receipts[earlier].ID)
		case action < 27:
			op := flip(pick("i", 3), fmt.Sprintf(`{%q:%d}`, pick("k", 4), step))
			op.IdempotencyKey = pick("key", 40)
			_, err = m.as(pick("user", 3)).Operate(m.ctx, op)
		case action < 29:
			run := user.startTask(broker.Task{Chat: p.Channel, Payload: p.Payload})
			_, err = f.nodes[rng.IntN(len(f.nodes))].as("root").Cancel(m.ctx, run)
		case action < 32:
			f.nodes[0].clock.advance(time.Duration(rng.IntN(12)) * time.Hour)
		case action < 36:
			m.must(m.Sweep(m.ctx))
		case action < 38:
			what := broker.Erasure{Channel: sent[earlier].Channel, Message: &receipts[earlier].ID}
			if kind := rng.IntN(6); kind == 0 {
				what = broker.Erasure{Principal: pick("user", 3)}
			} else if kind == 1 {
				what.Message = nil
			}
			if _, err = root.Erase(m.ctx, what); err == nil && what.Principal == "" {
				erased = append(erased, strings.TrimRight(string(sent[earlier].Payload.Data), "."))
			}
		default:
			m.must(m.Close())
			if action == 38 {
				m.must(os.Remove(filepath.Join(m.dir, "index.db")))
			}
			m.open()
			f.meet()
		}
		if user.Close(""); err != nil && broker.AsError(err).Code >= 500 {
			t.Fatalf("step %d: %v", step, err)
		} else if err != nil {
			outcomes[broker.AsError(err).Reason]++
		}
	}
	f.agree()
	for _, m := range f.nodes {
		for _, text := range erased {
			m.wantGone(text)
		}
		for channel := range 3 {
			name := fmt.Sprint("chat.", channel)
			wantSame(t, name, textsOf(m.as("root").everything(name)), textsOf(f.nodes[2].as("root").everything(name)))
		}
	}
	if small, large := f.nodes[0].verified(""), f.nodes[2].verified(""); small.Expired <= large.Expired || len(erased) == 0 || len(outcomes) < 2 {
		t.Errorf("the workload was too tame: %+v and %+v, %d erasures, refusals %v", small, large, len(erased), outcomes)
	}
}

var workloadSeed = flag.Int("workload.seed", 1, "the seed of the cluster's random workload")
