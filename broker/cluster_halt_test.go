package broker_test

import (
	"bytes"
	"context"
	"errors"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/annal-project/annal/broker"
	"github.com/annal-project/annal/internal/simfs"
)

func TestClusterNodeAppliesAllBeforeANewerMessageAndHalts(t *testing.T) {
	_, a, b := pair(t, plain, plain)
	b.link.lag()
	a.as("ann").say("chat", "before")
	a.inject([]byte{200, 0})
	b.link.heal()
	if err := b.awaitHalt(); !strings.Contains(err.Error(), "newer annal") {
		t.Errorf("it halted with %v", err)
	}
	_, err := b.as("ann").Publish(b.ctx, textMessage("chat", "after"))
	wantRefusal(t, err, broker.Unavailable)
	b.eventually("it has what came before", func() bool { return len(b.as("ann").everything("chat")) == 1 })
	b.must(b.Close())
	if _, err := broker.Open(b.ctx, b.dir, b.opts); err == nil || !strings.Contains(err.Error(), "newer annal") {
		t.Errorf("starting again gave %v", err)
	}
}

// tampering changes a text in what its node reads.
type tampering struct{ broker.Stream }

func (s tampering) Follow(ctx context.Context, from uint64, deliver func(uint64, []byte) error) error {
	return s.Stream.Follow(ctx, from, func(seq uint64, message []byte) error {
		return deliver(seq, bytes.ReplaceAll(message, []byte("pay ann"), []byte("pay bob")))
	})
}

func TestClusterNodeThatDiffersHaltsAndTheRestGoOn(t *testing.T) {
	f, a, b := pair(t, plain, plain)
	odd := f.add(plain)
	odd.opts.Cluster.Stream = tampering{odd.link}
	odd.open()
	f.meet()
	a.as("ann").say("chat", "pay ann")
	if err := odd.awaitHalt(); !errors.Is(err, broker.ErrDisagrees) {
		t.Errorf("it halted with %v", err)
	}
	b.as("bob").say("chat", "paid")
	f.nodes = f.nodes[:2]
	f.agree()
}

func TestClusterNodeWhoseDiskFailedStopsClaimingRuns(t *testing.T) {
	var batches atomic.Int64 // each reads the clock
	counting := broker.Options{Now: func() time.Time { batches.Add(1); return time.Now() }}
	_, a, b := pair(t, broker.Options{Now: time.Now}, counting)
	a.as("ann").ask("hello")
	b.settle()
	// The disk fails under the assignment.
	b.link.onAppend(func(ctx context.Context, message []byte) (uint64, error) {
		if bytes.Contains(message, []byte("_run.")) {
			b.disk.SetHook(func(simfs.Op) error { return errors.New("the disk is gone") })
		}
		return b.link.direct(ctx, message)
	})
	b.hire(broker.WorkerOptions{})
	b.eventually("its disk has failed", func() bool { return b.Err() != nil })
	before, began := batches.Load(), time.Now()
	outlast(testHeartbeat)
	if got, beats := batches.Load()-before, int64(time.Since(began)/testHeartbeat); got > 20+beats {
		t.Errorf("it made %d batches in %d heartbeats", got, beats)
	}
}

func TestClusterNodeWhoseDiskFailedStopsServingReadsToo(t *testing.T) {
	_, a, b := pair(t, plain, forgets)
	tab := b.connect(adminPeer("bob"))
	b.disk.SetHook(func(simfs.Op) error { return errors.New("the disk is gone") })
	a.as("ann").say("chat", "unseen")
	b.eventually("the connection is ended", func() bool { return tab.Err() != nil })
	_, err := b.Attach(adminPeer("bob"))
	wantRefusal(t, err, broker.Unavailable)
}

func TestClusterNodeThatDifferedDoesNotKeepTheRestFromStarting(t *testing.T) {
	f, a, b := pair(t, plain, plain)
	a.as("ann").say("chat", "pay ann")
	f.meet()
	a.inject(broker.HeartbeatWithAnotherChain(a.Stats().Position))
	f.meet()
	a.must(a.Close())
	b.must(b.Close())
	for _, m := range []*member{a, b, a} {
		m.open()
		m.settle()
		m.must(m.Close())
	}
}

func TestClusterNodeThatDiffersCannotStartBesideTheRest(t *testing.T) {
	f, a, b := pair(t, plain, plain)
	a.as("ann").say("chat", "pay ann")
	f.meet()
	odd := f.add(plain)
	odd.opts.Cluster = odd.opts.Cluster.Beating(impatient / 3)
	odd.opts.Cluster.Stream = tampering{odd.link}
	if _, err := broker.Open(odd.ctx, odd.dir, odd.opts); !errors.Is(err, broker.ErrDisagrees) {
		t.Errorf("it started with %v", err)
	}
	b.as("bob").say("chat", "paid")
	if peers := b.Cluster().Peers; len(peers) != 1 {
		t.Errorf("a node that never joined is among the peers: %v", peers)
	}
	f.nodes = f.nodes[:2]
	f.agree()
}
