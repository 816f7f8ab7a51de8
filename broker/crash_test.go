package broker_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/annal-project/annal/broker"
	"github.com/annal-project/annal/internal/simfs"
	"github.com/annal-project/annal/protocol/mtw"
	"github.com/annal-project/annal/wal"
)

// crashRig is a broker whose log is on a simulated disk, or on the real one if
// disk is nil. Its index is always a real file.
type crashRig struct {
	*testing.T
	ctx    context.Context
	dir    string
	disk   *simfs.FS
	millis atomic.Int64 // the clock, which moves on each time it is read
	logged bytes.Buffer // read it only while the broker is idle
	broker *broker.Broker
	// retention applies from the next start.
	retention []broker.RetentionRule
}

func crashStart(t *testing.T, disk *simfs.FS) *crashRig {
	ctx, cancel := context.WithTimeout(t.Context(), 2*time.Minute)
	t.Cleanup(cancel)
	r := &crashRig{T: t, ctx: ctx, dir: t.TempDir(), disk: disk}
	r.millis.Store(1_700_000_000_000)
	r.must(r.open())
	t.Cleanup(r.stop)
	return r
}

func (r *crashRig) must(err error) {
	r.Helper()
	if err != nil {
		r.Fatal(err)
	}
}

func (r *crashRig) fs() wal.FS {
	if r.disk == nil {
		return wal.Disk
	}
	return r.disk
}

func (r *crashRig) open() (err error) {
	r.logged.Reset()
	r.broker, err = broker.Open(r.ctx, r.dir, broker.Options{
		FS: r.fs(), SegmentSize: 4096, Retention: r.retention, Logger: slog.New(slog.NewTextHandler(&r.logged, nil)),
		Now: func() time.Time { return time.UnixMilli(r.millis.Add(1)) },
	})
	return err
}

func (r *crashRig) stop() {
	if r.broker != nil {
		_ = r.broker.Close() // its disk may have failed
		r.broker = nil
	}
}

func (r *crashRig) indexPath() string { return filepath.Join(r.dir, "index.db") }

// restartOn starts again with the log on disk and the given index.db, or none.
func (r *crashRig) restartOn(disk *simfs.FS, index []byte) {
	r.Helper()
	r.stop()
	r.must(os.RemoveAll(r.indexPath()))
	if r.disk = disk; index != nil {
		r.must(os.WriteFile(r.indexPath(), index, 0o600))
	}
	r.must(r.open())
}

// powerCut keeps only what was synced, and no index.
func (r *crashRig) powerCut() { r.restartOn(r.disk.Crash(nil), nil) }

func (r *crashRig) as(user string) *broker.Session {
	r.Helper()
	s, err := r.broker.Attach(broker.Peer{Principal: broker.Principal{ID: user, Admin: true}})
	r.must(err)
	return s
}

func crashMessage(channel, text string) broker.Publish {
	return broker.Publish{Channel: channel, Payload: mtw.Payload{Kind: mtw.KindText, Data: []byte(text)}}
}

// crashSeen is a message as a publisher or a reader was told of it.
type crashSeen struct {
	channel, text string
	receipt       broker.Receipt
}

func crashSaw(messages []*broker.Message) (seen []crashSeen) {
	for _, m := range messages {
		seen = append(seen, crashSeen{m.Channel, string(m.Payload.Data), broker.Receipt{ID: m.ID, Seq: m.Seq}})
	}
	return seen
}

func (r *crashRig) publish(p broker.Publish) crashSeen {
	r.Helper()
	receipt, err := r.as("ada").Publish(r.ctx, p)
	r.must(err)
	return crashSeen{p.Channel, string(p.Payload.Data), receipt}
}

// publishAll pipelines the messages, and returns once each has an outcome.
func (r *crashRig) publishAll(messages []broker.Publish) []crashSeen {
	r.Helper()
	s, seen, errs := r.as("ada"), make([]crashSeen, len(messages)), make([]error, len(messages))
	for i, p := range messages {
		s.PublishAsync(p, func(receipt broker.Receipt, err error) {
			seen[i], errs[i] = crashSeen{p.Channel, string(p.Payload.Data), receipt}, err
		})
	}
	s.Settle()
	r.must(errors.Join(errs...))
	return seen
}

// history returns a whole channel, having checked its order.
func (r *crashRig) history(channel string) []crashSeen {
	r.Helper()
	page, err := r.as("reader").History(channel, broker.Range{Limit: 1000})
	r.must(err)
	for i, m := range page.Messages {
		if m.Seq != uint64(i+1) || i > 0 && m.ID.Compare(page.Messages[i-1].ID) <= 0 {
			r.Fatalf("message %d of %s has seq %d and ID %s", i+1, channel, m.Seq, m.ID)
		}
	}
	return crashSaw(page.Messages)
}

func (r *crashRig) want(what string, got []crashSeen, want ...crashSeen) {
	r.Helper()
	if !slices.Equal(got, want) {
		r.Fatalf("%s has %d messages, want %d:\n%.400s\n%.400s", what, len(got), len(want), fmt.Sprint(got), fmt.Sprint(want))
	}
}

func (r *crashRig) subscribe(opts broker.Subscribe) *broker.Subscription {
	r.Helper()
	sub, err := r.as("reader").Subscribe(r.ctx, opts)
	r.must(err)
	return sub
}

func (r *crashRig) take(sub *broker.Subscription, count int) (seen []crashSeen) {
	r.Helper()
	for len(seen) < count {
		d, err := sub.Next(r.ctx)
		r.must(err)
		seen = append(seen, crashSaw(d.Messages)...)
	}
	return seen
}

func (r *crashRig) verify() broker.Report {
	r.Helper()
	report, err := broker.Verify(r.ctx, r.dir, broker.VerifyOptions{FS: r.fs()})
	r.must(err)
	return report
}

// holdAt stops the next operation of a kind on a segment until release gives its
// outcome. await returns when it has stopped.
func (r *crashRig) holdAt(kind simfs.Kind) (await func(), release chan error) {
	reached, release := make(chan struct{}), make(chan error, 1)
	var used atomic.Bool
	r.disk.SetHook(func(op simfs.Op) error {
		if op.Kind != kind || !strings.HasSuffix(op.Path, ".wal") || used.Swap(true) {
			return nil
		}
		close(reached)
		select {
		case err := <-release:
			return err
		case <-r.ctx.Done():
			return r.ctx.Err()
		}
	})
	return func() {
		select {
		case <-reached:
		case <-r.ctx.Done():
			r.Fatalf("the log never came to a %s", kind)
		}
	}, release
}

func TestCrashAtEveryStepKeepsWhatAnyoneWasTold(t *testing.T) {
	const publishers, each = 4, 10
	channels := []string{"room.a", "room.b"}
	var messages []broker.Publish
	for i := range publishers * each {
		p := crashMessage(channels[i%2], fmt.Sprint(i, strings.Repeat(".", i*37%900)))
		p.Producer, p.ProducerSeq = fmt.Sprint("producer", i/each), uint64(i%each+1)
		messages = append(messages, p)
	}
	type image struct {
		before simfs.Op
		told   []crashSeen
		disk   *simfs.FS
	}
	var mu sync.Mutex
	var told []crashSeen
	var images []image
	tell := func(seen ...crashSeen) {
		mu.Lock()
		defer mu.Unlock()
		told = append(told, seen...)
	}
	r, rng := crashStart(t, simfs.New()), rand.New(rand.NewPCG(1, 1))
	r.disk.SetHook(func(op simfs.Op) error {
		if op.Changes() {
			mu.Lock()
			defer mu.Unlock()
			images = append(images, image{op, slices.Clip(told), r.disk.Crash(rng)})
		}
		return nil
	})
	var clients sync.WaitGroup
	for own := range slices.Chunk(messages, each) {
		s := r.as("ada")
		clients.Go(func() {
			for _, p := range own {
				s.PublishAsync(p, func(receipt broker.Receipt, err error) {
					if tell(crashSeen{p.Channel, string(p.Payload.Data), receipt}); err != nil {
						t.Error(err)
					}
				})
				s.Settle()
			}
		})
	}
	sub := r.subscribe(broker.Subscribe{Channel: "room.*", Since: new(time.UnixMilli(0))})
	for count := 0; count < len(messages); {
		seen := r.take(sub, 1)
		tell(seen...)
		count += len(seen)
	}
	clients.Wait()
	r.stop()
	if len(images) < 3*each || r.verify().Segments < 3 {
		t.Fatalf("only %d steps were seen", len(images))
	}
	// The index of the whole run is ahead of every log but the last.
	ahead, err := os.ReadFile(r.indexPath())
	r.must(err)

	for i, image := range images {
		r.restartOn(image.disk, [][]byte{nil, ahead}[i%2])
		held := slices.Concat(r.history(channels[0]), r.history(channels[1]))
		for _, seen := range image.told {
			if !slices.Contains(held, seen) {
				t.Fatalf("a power cut before %s lost %+v", image.before, seen.receipt)
			}
		}
		// The publishers send everything again, and each message is then there once.
		resent := r.publishAll(messages)
		all := slices.Concat(r.history(channels[0]), r.history(channels[1]))
		for _, seen := range resent {
			duplicate := seen.receipt.Duplicate
			seen.receipt.Duplicate = false
			if duplicate != slices.Contains(held, seen) || !slices.Contains(all, seen) || len(all) != len(messages) {
				t.Fatalf("after a power cut before %s, a resend gave %+v (duplicate: %v) and there are %d messages", image.before, seen.receipt, duplicate, len(all))
			}
		}
		r.stop()
		r.verify()
	}
}

func TestCrashNobodyIsToldBeforeTheSync(t *testing.T) {
	r := crashStart(t, simfs.New())
	sub := r.subscribe(broker.Subscribe{Channel: "room"})
	first := r.publish(crashMessage("room", "first"))
	r.want("the subscription", r.take(sub, 1), first)

	await, release := r.holdAt(simfs.Sync)
	p, acks := crashMessage("room", "unsynced"), make(chan broker.Receipt, 2)
	p.IdempotencyKey = "key"
	acknowledge := func(receipt broker.Receipt, _ error) { acks <- receipt }
	r.as("ada").PublishAsync(p, acknowledge)
	await()
	r.as("ada").PublishAsync(p, acknowledge) // nor does a duplicate learn the ID
	var written []byte
	for _, data := range r.disk.Files() {
		written = append(written, data...)
	}
	if !bytes.Contains(written, []byte("unsynced")) {
		t.Fatal("the sync that is held is not the message's")
	}

	r.want("history", r.history("room"), first)
	r.want("a new subscription", r.take(r.subscribe(broker.Subscribe{Channel: "*", History: 10}), 1), first)
	d, err := sub.Poll(nil)
	r.must(err)
	r.want("the subscription", crashSaw(d.Messages))
	list, err := r.as("reader").Channels("", "", 0)
	r.must(err)
	if len(acks) > 0 || list.Channels[0].Seq != 1 || r.broker.Stats().Position != wal.Position(first.receipt.ID) {
		t.Fatalf("before the sync there are %d acks, and the channel is %+v", len(acks), list.Channels[0])
	}

	release <- nil
	second := crashSeen{"room", "unsynced", <-acks}
	if again := <-acks; !again.Duplicate || again.ID != second.receipt.ID {
		t.Errorf("the repeat got %+v, want a duplicate of %s", again, second.receipt.ID)
	}
	r.want("the subscription", r.take(sub, 1), second)
	r.powerCut()
	r.want("history", r.history("room"), first, second)
}

func TestCrashWaitingWritersShareOneSync(t *testing.T) {
	r := crashStart(t, simfs.New())
	await, release := r.holdAt(simfs.Sync)
	s, ignore := r.as("ada"), func(broker.Receipt, error) {}
	s.PublishAsync(crashMessage("room", "first"), ignore)
	await()
	var syncs atomic.Int64
	r.disk.SetHook(func(op simfs.Op) error {
		if op.Kind == simfs.Sync {
			syncs.Add(1)
		}
		return nil
	})
	for range 20 {
		s.PublishAsync(crashMessage("room", "waiting"), ignore)
	}
	release <- nil
	s.Settle()
	got := syncs.Load()
	if r.powerCut(); got != 1 || len(r.history("room")) != 21 {
		t.Errorf("20 waiting messages took %d syncs, and %d of 21 survive", got, len(r.history("room")))
	}
}

func TestCrashFailedDiskStopsWritesButNotReads(t *testing.T) {
	for name, c := range map[string]struct {
		at   simfs.Kind
		err  error // nil fills the disk
		size int   // of the message that meets the fault
	}{
		"write": {simfs.Write, syscall.EIO, 1000}, "sync": {simfs.Sync, syscall.EIO, 1000},
		"sync at a roll-over": {simfs.Sync, syscall.EIO, 8000}, "full": {simfs.Write, nil, 8000},
	} {
		t.Run(name, func(t *testing.T) {
			r := crashStart(t, simfs.New())
			live, durable := r.subscribe(broker.Subscribe{Channel: "room"}), broker.Subscribe{Channel: "room", Durable: "d"}
			r.subscribe(durable)
			keyed := crashMessage("room", "kept")
			keyed.IdempotencyKey = "key"
			kept := r.publish(keyed)
			r.want("the subscription", r.take(live, 1), kept)

			await, release := r.holdAt(c.at)
			outcomes := make(chan error, 8)
			send := func(p broker.Publish) {
				r.as("ada").PublishAsync(p, func(receipt broker.Receipt, err error) {
					if outcomes <- err; receipt != (broker.Receipt{}) {
						t.Errorf("%.10s got the receipt %+v", p.Payload.Data, receipt)
					}
				})
			}
			wantRefused := func(count int) {
				for range count {
					if err := <-outcomes; !broker.Unavailable.Is(err) || strings.Contains(err.Error(), r.dir) {
						t.Fatalf("a publish gave %v, want unavailable and no path", err)
					}
				}
			}
			send(crashMessage("room", strings.Repeat("?", c.size)))
			await()
			for range 5 {
				send(crashMessage("room", "waiting"))
			}
			if c.err == nil {
				r.disk.SetCapacity(r.disk.Used())
			}
			release <- c.err
			wantRefused(6)

			// The disk works again, which proves nothing about what it was sent.
			r.disk.SetCapacity(1 << 30)
			send(crashMessage("room", "later"))
			send(keyed)
			wantRefused(2)
			if err := r.broker.Err(); !broker.Unavailable.Is(err) || !strings.Contains(r.logged.String(), "level=ERROR") {
				t.Errorf("Err is %v, and the server's log says %q", err, r.logged.String())
			}
			r.want("history", r.history("room"), kept)
			r.want("a new subscription", r.take(r.subscribe(broker.Subscribe{Channel: "room", History: 10}), 1), kept)
			r.want("a durable subscription", r.take(r.subscribe(durable), 1), kept)
			d, err := live.Poll(nil)
			r.must(err)
			r.want("the live subscription", crashSaw(d.Messages))

			// A restart may find the doubtful message in the page cache. Once it
			// has been shown, it must outlast the power.
			r.restartOn(r.disk, nil)
			shown := r.history("room")
			if len(shown) == 0 || shown[0] != kept || len(shown) > 2 || r.broker.Err() != nil {
				t.Fatalf("after a restart there are %d messages and Err is %v", len(shown), r.broker.Err())
			}
			shown = append(shown, r.publish(crashMessage("room", "after")))
			r.powerCut()
			r.want("history", r.history("room"), shown...)
		})
	}
}
