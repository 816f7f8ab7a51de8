package broker

import (
	"math/rand/v2"
	"os"
	"path/filepath"
	"strconv"
	"testing"
	"time"

	"github.com/annal-project/annal/internal/simfs"
	"github.com/annal-project/annal/protocol/mtw"
	"github.com/annal-project/annal/replay"
	"github.com/annal-project/annal/store"
	"github.com/annal-project/annal/wal"
)

// replica is a broker that is handed its batches, as a cluster's order step would.
type replica struct {
	*Broker
	dir  string
	opts Options
}

func (n *replica) open(t *testing.T) {
	t.Helper()
	b, err := Open(t.Context(), n.dir, n.opts)
	if err != nil {
		t.Fatal(err)
	}
	n.Broker = b
	t.Cleanup(func() { _ = b.Close() })
}

type decision struct {
	receipt     Receipt
	refusal     string
	resentAfter uint64
}

// apply commits copies of the commands. The node's own commit loop stays idle.
func (n *replica) apply(t *testing.T, original batch) (decisions []decision) {
	t.Helper()
	next := original
	next.commands = nil
	for _, c := range original.commands {
		next.commands = append(next.commands, new(*c))
	}
	if err := n.commit(&decider{log: n.log}, next); err != nil {
		t.Fatal(err)
	}
	for _, c := range next.commands {
		d := decision{receipt: c.receipt, resentAfter: c.resentAfter}
		if c.err != nil {
			d.refusal = c.err.Error()
		}
		decisions = append(decisions, d)
	}
	return decisions
}

// drawCommand makes a command whose outcome depends on earlier records.
func drawCommand(rng *rand.Rand, index *store.Store, round int) *command {
	pick := func(prefix string, n int) string { return prefix + strconv.Itoa(rng.IntN(n)) }
	c := &command{record: wal.Record{Kind: store.KindPublish, Channel: pick("chat.", 3), Principal: pick("user", 2)}}
	r := &c.record
	r.Args = store.MessageArgs{Size: 1}.Append(nil)
	state, _ := index.Channel(r.Channel)
	switch rng.IntN(8) {
	case 0, 1, 2:
		r.Key = keyDigest(r.Principal, pick("key", 20))
	case 3, 4:
		r.Source, r.SourceSeq = pick("producer", 2), uint64(1+round/4+rng.IntN(3))
	case 5, 6:
		args := store.CursorArgs{Name: "cursor", After: state.LastID, Forget: rng.IntN(5) == 0, Keyed: rng.IntN(2) == 0}
		r.Kind, r.Args, c.cursorRule = store.KindCursor, args.Append(nil), cursorRule(rng.IntN(int(refresh)+1))
	case 7:
		if state.Seq > 0 {
			r.Kind, r.Args = store.KindTrim, store.TrimArgs{Seq: state.Seq, ID: state.LastID, Bytes: state.Bytes}.Append(nil)
			c.trimmedSeq = state.TrimmedSeq
		}
	}
	c.setBody(replay.Content{Payload: mtw.Payload{Kind: mtw.KindText, Data: []byte(pick("", 2))}}.Encode())
	return c
}

func TestSameBatchesGiveTheSameLog(t *testing.T) {
	// The nodes differ in clock, in segment size, and in what they hold in memory.
	steady := &replica{dir: t.TempDir(), opts: Options{FS: simfs.New()}}
	restless := &replica{dir: t.TempDir(), opts: Options{FS: simfs.New(), SegmentSize: 4 << 10, Now: func() time.Time { return time.Unix(0, 0) }}}
	steady.open(t)
	restless.open(t)

	rng, now := rand.New(rand.NewPCG(1, 1)), time.Date(2026, time.January, 1, 0, 0, 0, 0, time.UTC)
	steps := []time.Duration{0, 0, time.Millisecond, -time.Hour, time.Hour, 5 * time.Hour}
	var duplicates, refusals, resends int
	for round := 1; round <= 400; round++ {
		if now = now.Add(steps[rng.IntN(len(steps))]); round%90 == 0 {
			now = now.Add(31 * 24 * time.Hour) // everything that can lapse does
		}
		next := batch{now: now, entropy: rng.Uint32()}
		for range 1 + rng.IntN(10) {
			next.commands = append(next.commands, drawCommand(rng, steady.index, round))
		}
		want, got := steady.apply(t, next), restless.apply(t, next)
		for i := range want {
			if got[i] != want[i] {
				t.Fatalf("batch %d, command %d: one node decided %+v and the other %+v", round, i, want[i], got[i])
			}
			switch {
			case want[i].receipt.Duplicate:
				duplicates++
			case want[i].refusal != "":
				refusals++
			case want[i].resentAfter > 0:
				resends++
			}
		}
		if round%50 > 0 {
			continue
		}
		if err := restless.Close(); err != nil {
			t.Fatal(err)
		}
		if round == 200 {
			if err := os.Remove(filepath.Join(restless.dir, "index.db")); err != nil {
				t.Fatal(err)
			}
		}
		restless.open(t)
	}
	if a, b := steady.log.Head(), restless.log.Head(); a != b {
		t.Fatalf("the heads differ: %x and %x", a, b)
	}
	if min(duplicates, refusals, resends) == 0 {
		t.Fatalf("the batches led to %d duplicates, %d refusals and %d resends; each must occur", duplicates, refusals, resends)
	}
}
