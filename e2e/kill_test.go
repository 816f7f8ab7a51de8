package e2e

import (
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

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
	w := newWorkload(t, s.addr)
	w.publish("client publisher", w.publishByClient)
	w.publish("socket publisher", retrying(w.publishBySocket))
	w.publish("HTTP publisher", retrying(w.publishByHTTP))
	w.follow("client subscriber", allChannels, w.followByClient)
	w.follow("socket subscriber", channels[0], retrying(w.followBySocket))
	w.follow("SSE subscriber", channels[1], retrying(w.followBySSE))

	// Everyone gets somewhere in each of the server's lives, and is still busy at its end.
	for life := 0; life <= kills; life++ {
		if life > 0 {
			s.kill()
			s.start()
		}
		w.awaitProgress(slices.Concat(w.publishers, w.subscribers), func() int { return 1 + random.IntN(2*window) })
	}
	acked := w.finish()
	s.kill()
	verify(t, s.data)
	s.start()
	wantStored(t, s, acked)
}

func (w *workload) await(what string, who *tally, reached func() bool) {
	w.t.Helper()
	wstest.Eventually(w.t, who.name+" "+what, func() bool {
		if w.ctx.Err() != nil {
			w.t.Fatal(context.Cause(w.ctx))
		}
		return reached()
	})
}

// awaitProgress waits until each tally has grown by its step.
func (w *workload) awaitProgress(tallies []*tally, step func() int) {
	w.t.Helper()
	var goals []int
	for _, who := range tallies {
		goals = append(goals, len(who.list())+step())
	}
	for i, who := range tallies {
		w.await("makes progress", who, func() bool { return len(who.list()) >= goals[i] })
	}
}

// finish stops the publishers, holds every subscriber to what was acknowledged, and returns that in the log's order.
func (w *workload) finish() (acked []entry) {
	t := w.t
	t.Helper()
	w.stopping.Store(true)
	for _, p := range w.publishers {
		w.await("has all its answers", p, p.finished.Load)
		own := p.list()
		for _, channel := range channels {
			if !slices.IsSortedFunc(inChannel(own, channel), byID) {
				t.Errorf("%s's messages are out of order in %s", p.name, channel)
			}
		}
		acked = append(acked, own...)
	}
	slices.SortFunc(acked, byID)
	for _, sub := range w.subscribers {
		want := inChannel(acked, sub.follows)
		w.await("catches up", sub, func() bool { return slices.Contains(sub.list(), want[len(want)-1]) })
		same(t, sub.name, sub.list(), want)
	}
	w.cancel()
	t.Logf("%d messages, of which %d were resent and found stored", len(acked), w.duplicates.Load())
	return acked
}

func wantStored(t *testing.T, s *server, acked []entry) {
	t.Helper()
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
