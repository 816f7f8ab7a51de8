package e2e

import (
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sync/errgroup"

	"github.com/annal-project/annal/internal/wstest"
)

func TestKillLosesAndRepeatsNothing(t *testing.T) {
	t.Parallel()
	for _, seed := range []uint64{1, 2} {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) { killUnderLoad(t, rand.New(rand.NewPCG(seed, seed))) })
	}
}

func killUnderLoad(t *testing.T, random *rand.Rand) {
	const kills = 5
	s := serve(t, "ANNAL_STORAGE_SEGMENT_SIZE=64KiB") // so that kills also fall near a change of segment
	ctx, cancel := context.WithCancel(t.Context())
	group, ctx := errgroup.WithContext(ctx)
	defer func() {
		cancel()
		_ = s.cmd.Process.Kill() // ends the subscribers' reads
		_ = group.Wait()         // await has reported any failure
	}()
	w := &workload{t: t, server: s}
	publishers, subscribers := w.start(ctx, group)
	await := func(what string, tallies []*tally, reached func(i int) bool) {
		t.Helper()
		for i, who := range tallies {
			wstest.Eventually(t, who.name+" "+what, func() bool {
				if ctx.Err() != nil {
					t.Fatal(context.Cause(ctx))
				}
				return reached(i)
			})
		}
	}

	// Everyone gets somewhere in each of the server's lives, and is still busy at its end.
	everyone := slices.Concat(publishers, subscribers)
	for life := 0; life <= kills; life++ {
		if life > 0 {
			s.kill()
			s.start()
		}
		var goals []int
		for _, who := range everyone {
			goals = append(goals, len(who.list())+1+random.IntN(2*window))
		}
		await("makes progress", everyone, func(i int) bool { return len(everyone[i].list()) >= goals[i] })
	}
	w.stopping.Store(true)
	await("has all its answers", publishers, func(i int) bool { return publishers[i].finished.Load() })

	var acked []entry
	for _, p := range publishers {
		own := p.list()
		for _, channel := range channels {
			if !slices.IsSortedFunc(inChannel(own, channel), byID) {
				t.Errorf("%s's messages are out of order in %s", p.name, channel)
			}
		}
		acked = append(acked, own...)
	}
	slices.SortFunc(acked, byID)
	for _, sub := range subscribers {
		want := inChannel(acked, sub.follows)
		await("catches up", []*tally{sub}, func(int) bool { return slices.Contains(sub.list(), want[len(want)-1]) })
		same(t, sub.name, sub.list(), want)
	}
	cancel()
	t.Logf("%d messages, of which %d were resent and found stored", len(acked), w.duplicates.Load())

	s.kill()
	verify(t, s.data)
	s.start()
	for _, channel := range channels {
		stored := history(t, s, channel)
		same(t, "the history of "+channel, stored, inChannel(acked, channel))
		for i, e := range stored {
			if e.seq != uint64(i+1) {
				t.Fatalf("message %d of %s is %v", i+1, channel, e)
			}
		}
	}
}

func byID(a, b entry) int { return strings.Compare(a.id, b.id) }

func inChannel(entries []entry, channel string) []entry {
	return slices.DeleteFunc(slices.Clone(entries), func(e entry) bool { return channel != allChannels && e.channel != channel })
}

func same(t *testing.T, who string, got, acked []entry) {
	t.Helper()
	for i := range min(len(got), len(acked)) {
		if got[i] != acked[i] {
			t.Fatalf("%s has %v at %d; acknowledged was %v", who, got[i], i, acked[i])
		}
	}
	if len(got) != len(acked) {
		t.Fatalf("%s has %d messages; %d were acknowledged", who, len(got), len(acked))
	}
}

func history(t *testing.T, s *server, channel string) (entries []entry) {
	t.Helper()
	for from := "since=0"; ; from = "after=" + entries[len(entries)-1].id {
		page := wstest.Get[wstest.Page](t, s.messagesURL(channel)+"?limit=1000&"+from)
		for _, e := range page.Messages {
			entries = append(entries, entryOf(e))
		}
		if !page.HasMore {
			return entries
		}
	}
}
