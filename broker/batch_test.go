package broker_test

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"

	"github.com/annal-project/annal/broker"
	"github.com/annal-project/annal/internal/simfs"
)

func expecting(seq uint64, channel, text string) broker.Publish {
	p := textMessage(channel, text)
	p.ExpectedSeq = &seq
	return p
}

// transferOf is a batch with one message in "bank.a" between two in "bank.b".
func transferOf(key string) broker.Batch {
	text := key + strings.Repeat(".", 400) // so that a batch spans sectors
	return broker.Batch{IdempotencyKey: key, Messages: []broker.Publish{textMessage("bank.b", text), textMessage("bank.a", text), textMessage("bank.b", text)}}
}

func (a actor) batch(b broker.Batch) []broker.Receipt {
	a.rig.t.Helper()
	receipts, err := a.PublishBatch(a.rig.ctx, b)
	a.rig.must(err)
	return receipts
}

func TestExpectedSeqLetsOneRacingWriterWinEachSeq(t *testing.T) {
	t.Parallel()
	const writers, rounds = 8, 50
	r := newRig(t, broker.Options{})
	var wins [writers][]uint64
	var racing sync.WaitGroup
	for w := range writers {
		a := r.user(fmt.Sprint("writer", w))
		racing.Go(func() {
			for seq := range uint64(rounds) {
				p := expecting(seq, "stream", fmt.Sprint(seq+1))
				var err error
				if w%2 == 0 {
					_, err = a.Publish(r.ctx, p)
				} else {
					_, err = a.PublishBatch(r.ctx, broker.Batch{Messages: []broker.Publish{textMessage("side", ""), p}})
				}
				if err == nil {
					wins[w] = append(wins[w], seq+1)
				} else if !broker.SeqConflict.Is(err) {
					t.Errorf("writer %d: %v", w, err)
				}
			}
		})
	}
	racing.Wait()
	stored, batches := r.as("root").everything("stream"), 0
	for w, seqs := range wins {
		for _, seq := range seqs {
			if m := stored[seq-1]; m.Principal != fmt.Sprint("writer", w) || string(m.Payload.Data) != strconv.FormatUint(seq, 10) {
				t.Fatalf("writer %d won seq %d, which holds %q from %s", w, seq, m.Payload.Data, m.Principal)
			}
			batches += w % 2
		}
	}
	if side := r.as("root").info("side").Seq; len(stored) != rounds || len(slices.Concat(wins[:]...)) != rounds || side != uint64(batches) {
		t.Fatalf("%d stored and %d on the side, after the wins %v", len(stored), side, wins)
	}
}

func TestResendIsADuplicateThoughItsExpectedSeqHasPassed(t *testing.T) {
	t.Parallel()
	ada, p := newRig(t, broker.Options{}).user("ada"), expecting(0, "a", "once")
	p.IdempotencyKey = "k"
	if first, again := ada.publish(p), ada.publish(p); again != asDuplicate(first) {
		t.Fatalf("got %+v, then %+v", first, again)
	}
}

func TestBadBatchStoresNothingAndNamesTheMessage(t *testing.T) {
	t.Parallel()
	r := newRig(t, broker.Options{MaxMessageSize: 1024})
	ada, good := r.connect(userPeer("ada", "a")), expecting(0, "a", "good")
	for reason, second := range map[broker.Reason]broker.Publish{
		broker.SeqConflict: expecting(0, "a", "counts the first"),
		broker.Forbidden:   textMessage("b", ""),
		broker.BadChannel:  textMessage("a.*", ""),
		broker.BadRequest:  keyedMessage("a", "", "own key"),
	} {
		_, err := ada.PublishBatch(r.ctx, broker.Batch{Messages: []broker.Publish{good, second}, IdempotencyKey: "k"})
		if wantRefusal(t, err, reason); !strings.Contains(err.Error(), "messages[1]") {
			t.Errorf("%v does not name the message", err)
		}
	}
	for count, reason := range map[int]broker.Reason{0: broker.BadRequest, 300: broker.TooLarge, broker.MaxBatchMessages + 1: broker.BadRequest} {
		_, err := ada.PublishBatch(r.ctx, broker.Batch{Messages: slices.Repeat([]broker.Publish{good}, count)})
		wantRefusal(t, err, reason)
	}
	// Neither a seq nor the key was used up.
	receipts := ada.batch(broker.Batch{Messages: []broker.Publish{good, expecting(1, "a", "next")}, IdempotencyKey: "k"})
	wantMessages(t, ada.everything("a"), receipts)
}

func TestResentBatchGetsItsFirstReceipts(t *testing.T) {
	t.Parallel()
	r := newRig(t, broker.Options{})
	first := r.user("ada").batch(transferOf("k"))
	r.user("ada").say("bank.b", "next")
	r.acrossRestarts(func() {
		ada := r.user("ada")
		wantSame(t, "receipts", ada.batch(transferOf("k")), pluck(first, asDuplicate))
		same := transferOf("k").Messages
		for _, other := range [][]broker.Publish{
			same[:1], same[:2], append(same[:3:3], textMessage("bank.b", "next")),
			{same[0], same[1], textMessage("bank.b", "other")}, {same[0], same[0], same[2]},
		} {
			_, err := ada.PublishBatch(r.ctx, broker.Batch{Messages: other, IdempotencyKey: "k"})
			wantRefusal(t, err, broker.KeyReused)
		}
		if n := len(r.replayOf("bank.*").Messages); n != 4 {
			t.Fatalf("%d messages are stored; want 4", n)
		}
	})
}

func TestReadersNeverSeePartOfABatch(t *testing.T) {
	t.Parallel()
	const writers, each = 3, 60
	r := newRig(t, broker.Options{})
	var writing sync.WaitGroup
	defer writing.Wait()
	for w := range writers {
		a := r.user(fmt.Sprint("writer", w))
		writing.Go(func() {
			for i := range each {
				if _, err := a.PublishBatch(r.ctx, transferOf(fmt.Sprint(w, "-", i))); err != nil {
					t.Errorf("batch: %v", err)
				}
			}
		})
	}
	for reader, a := r.as("reader"), uint64(0); a < writers*each && !t.Failed(); {
		before := reader.info("bank.b").Seq
		a = reader.info("bank.a").Seq
		if after := reader.info("bank.b").Seq; before%2 != 0 || 2*a < before || 2*a > after {
			t.Fatalf("read bank.b at %d, bank.a at %d, then bank.b at %d", before, a, after)
		}
	}
	for texts := range slices.Chunk(textsOf(r.replayOf("bank.*").Messages), 3) {
		if len(slices.Compact(texts)) != 1 {
			t.Fatalf("batches are interleaved: %.10q", texts)
		}
	}
}

func TestBatchIsWholeOrAbsentAfterPowerLoss(t *testing.T) {
	oneNodeOnly(t, "the stream gives back what a power cut takes")
	t.Parallel()
	r := newRig(t, broker.Options{SegmentSize: 4096})
	type cut struct {
		disk  *simfs.FS
		acked int
	}
	var cuts []cut
	ada, rng := r.user("ada"), rand.New(rand.NewPCG(1, 2))
	for i := range 3 {
		r.disk.SetHook(func(op simfs.Op) error {
			if op.Kind == simfs.Sync {
				cuts = append(cuts, cut{r.disk.Crash(rng), i}, cut{r.disk.Crash(rng), i}, cut{r.disk.Crash(rng), i})
			}
			return nil
		})
		ada.batch(transferOf(strconv.Itoa(i)))
	}
	r.disk.SetHook(nil)
	outcomes := map[bool]int{}
	for _, c := range cuts {
		r.reopenOn(c.disk, nil)
		stored := len(r.replayOf("bank.*").Messages)
		kept := stored == 3*(c.acked+1)
		if outcomes[kept]++; !kept && stored != 3*c.acked {
			t.Fatalf("%d messages are left after %d batches were acknowledged", stored, c.acked)
		}
		if again := r.user("ada").batch(transferOf(strconv.Itoa(c.acked))); again[2].Duplicate != kept || again[2].Seq != uint64(2*c.acked+2) {
			t.Fatalf("the resend got %+v, and the batch was kept: %v", again, kept)
		}
	}
	if len(outcomes) != 2 {
		t.Fatalf("the cuts should both keep and lose a batch: %v", outcomes)
	}
}
