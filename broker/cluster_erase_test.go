package broker_test

import (
	"context"
	"errors"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/annal-project/annal/broker"
	"github.com/annal-project/annal/internal/simfs"
	"github.com/annal-project/annal/wal"
)

func (a actor) eraseLater(channel string, message broker.Receipt) <-chan error {
	return later(func() error {
		_, err := a.Erase(a.rig.ctx, broker.Erasure{Channel: channel, Message: &message.ID})
		return err
	})
}

// wantTrimmed checks that the stream no longer has a message.
func (m *member) wantTrimmed(seq uint64) {
	m.t.Helper()
	first, _, err := m.link.Bounds(m.ctx, false)
	if m.must(err); first <= seq {
		m.t.Fatalf("the stream begins at %d, and so still has message %d", first, seq)
	}
}

func TestClusterErasureWaitsForEveryNodeAndTrimsTheStream(t *testing.T) {
	f, a, b := pair(t, plain, plain)
	secret := a.as("ann").say("chat", "a secret")
	sentBy := a.Cluster().Applied
	b.settle()
	b.link.lag()
	erased := a.as("ann").eraseLater("chat", secret)
	a.eventually("it has erased its own", func() bool { return a.filesHolding("a secret") == nil })
	if outlast(2 * testHeartbeat); len(erased) > 0 {
		t.Fatalf("it was answered, with %v, while another node had the text", <-erased)
	}
	b.link.heal()
	a.must(<-erased)
	b.wantGone("a secret")
	a.wantTrimmed(sentBy)
	f.agree()
}

func TestClusterNodeThatMissedAnErasureErasesBeforeItServes(t *testing.T) {
	f, a, b := pair(t, plain, broker.Options{FS: wal.Disk})
	secret := b.as("ann").say("chat", "a secret")
	b.must(b.Close())
	a.must(<-a.as("ann").eraseLater("chat", secret))
	if b.filesHolding("a secret") == nil {
		t.Fatal("the stopped node never had the text")
	}
	b.open()
	b.wantGone("a secret")
	f.agree()
}

// untrimmed leaves the stream whole, so that a node which returns reads what it missed.
type untrimmed struct{ broker.Stream }

func (untrimmed) Trim(context.Context, uint64) error { return nil }

func untrimmedPair(t *testing.T) (f *fleet, a, b *member) {
	f = newFleet(t)
	for _, m := range []*member{f.add(plain), f.add(plain)} {
		m.opts.Cluster.Stream = untrimmed{m.link}
		m.open()
	}
	f.meet()
	return f, f.nodes[0], f.nodes[1]
}

func TestClusterNodeThatCrashedInAnErasureFinishesIt(t *testing.T) {
	f, a, b := untrimmedPair(t)
	secret := a.as("ann").say("chat", "a secret")
	f.meet()
	var mu sync.Mutex
	var images []*simfs.FS
	disk, rng := b.disk, rand.New(rand.NewPCG(1, 2))
	disk.SetHook(func(op simfs.Op) error {
		if mu.Lock(); op.Changes() {
			images = append(images, disk.Crash(rng))
		}
		mu.Unlock()
		return nil
	})
	a.must(<-a.as("ann").eraseLater("chat", secret))
	b.must(b.Close())
	if len(images) < 10 {
		t.Fatalf("the erasure took %d steps", len(images))
	}
	for _, image := range images {
		b.disk, b.opts.FS = image, image
		b.must(os.Remove(filepath.Join(b.dir, "index.db")))
		b.open()
		b.wantGone("a secret")
		b.must(b.Close())
	}
	b.open()
	f.agree()
}

// A backup holds only the log, and may end between an order and its carrying out.
func TestClusterLogThatEndsInAnOrderIsErasedThoughTheRestHaveFinished(t *testing.T) {
	f, a, b := untrimmedPair(t)
	secret := a.as("ann").say("chat", "a secret")
	f.meet()
	var image atomic.Pointer[simfs.FS]
	disk := b.disk
	disk.SetHook(func(op simfs.Op) error {
		if op.Kind == simfs.Rename { // the first is before any text has gone
			image.CompareAndSwap(nil, disk.Clone())
		}
		return nil
	})
	a.must(<-a.as("ann").eraseLater("chat", secret))
	b.must(b.Close())
	b.disk, b.opts.FS = image.Load(), image.Load()
	owed, err := b.disk.List(filepath.Join(b.dir, "erasing"))
	if b.must(err); len(owed) != 1 || b.filesHolding("a secret") == nil {
		t.Fatalf("the image owes %v, and has the text in %v", owed, b.filesHolding("a secret"))
	}
	b.must(errors.Join(b.disk.Remove(filepath.Join(b.dir, "erasing", owed[0])), os.Remove(filepath.Join(b.dir, "index.db"))))
	b.open()
	b.wantGone("a secret")
	f.agree()
}

func TestClusterFinishesTheErasureOfANodeThatDied(t *testing.T) {
	_, a, b := pair(t, forgets, givesUp)
	secret := b.as("ann").say("chat", "a secret")
	sentBy := b.Cluster().Applied
	b.link.cutAt("done") // as it tells the others that it has erased its own
	wantRefusal(t, <-b.as("ann").eraseLater("chat", secret), broker.Unavailable)
	root := a.as("root")
	a.eventually("it is logged as done", func() bool { return len(root.audit(broker.LogFilter{Kind: "erased"})) > 0 })
	a.wantGone("a secret")
	a.wantTrimmed(sentBy)
}

func TestClusterErasureDoesNotWaitForACopysTakerThatNeverJoins(t *testing.T) {
	f, a, b := pair(t, forgets, forgets)
	secret := a.as("ann").say("chat", "a secret")
	taker := a.dial(f.stream)
	defer taker.Close()
	a.must(taker.FetchCopy(a.ctx, io.Discard))
	a.must(<-a.as("ann").eraseLater("chat", secret))
	b.wantGone("a secret")
}

func TestClusterKeepsARunUntilEveryNodeHasErasedIt(t *testing.T) {
	f, a, b := pair(t, broker.Options{Runs: broker.RunOptions{MaxAge: time.Hour}}, plain)
	ann, worker := a.as("ann"), a.hire(broker.WorkerOptions{})
	run := worker.running(ann, broker.Task{Chat: "room"}, "a secret")
	worker.write(completionOf(run))
	a.eventually("it is posted", func() bool { return ann.info("room").Seq == 2 })
	f.meet()
	b.link.lag()
	erased := later(func() error { _, err := ann.EraseRun(a.ctx, run); return err })
	a.eventually("it has erased its own", func() bool { return a.filesHolding("a secret") == nil })
	a.clock.advance(2 * time.Hour)
	a.must(a.Sweep(a.ctx))
	ann.shownRun(run)
	b.link.heal()
	a.must(<-erased)
	b.wantGone("a secret")
	a.must(a.Sweep(a.ctx))
	_, err := ann.Run(run)
	wantRefusal(t, err, broker.NotFound)
}
