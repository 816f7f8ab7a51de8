package broker_test

import (
	"fmt"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/oklog/ulid/v2"
	"golang.org/x/sync/errgroup"

	"github.com/annal-project/annal/broker"
	"github.com/annal-project/annal/internal/simfs"
)

// eachWayToFollow runs a test for the channel "chat.a" by name and by pattern.
func eachWayToFollow(t *testing.T, test func(t *testing.T, name string)) {
	t.Run("channel", func(t *testing.T) { test(t, "chat.a") })
	t.Run("pattern", func(t *testing.T) { test(t, "chat.*") })
}

func eventsOf(notices []broker.Notice) []string {
	return pluck(notices, func(n broker.Notice) string { return n.Event })
}

func TestCursorOfAnEmptyChannelResumes(t *testing.T) {
	t.Parallel()
	eachWayToFollow(t, func(t *testing.T, name string) {
		for _, earlier := range []int{0, 3} { // an empty log, then only an empty channel
			r := newRig(t, broker.Options{})
			r.as("ann").fill("other", earlier)
			cursor := r.as("bob").follow(broker.Subscribe{Channel: name}).Start()
			r.restart()
			missed := r.as("ann").fill("chat.a", 2)
			d := r.as("bob").pull(broker.Subscribe{Channel: name, After: &cursor}).drain()
			wantMessages(t, d.Messages, missed)
			wantSame(t, "notices", eventsOf(d.Notices), nil)
		}
	})
}

func TestReturnAfterDaysReplaysEverything(t *testing.T) {
	t.Parallel()
	r := newRig(t, broker.Options{SegmentSize: 64 << 10})
	cursor := r.as("ann").say("chat.a", "seen").ID
	var missed []broker.Receipt
	for range 4 {
		missed = append(missed, r.as("ann").fill("chat.a", 3000)...)
		r.clock.advance(100 * 24 * time.Hour)
		r.restart()
	}
	for _, opts := range []broker.Subscribe{
		{Channel: "chat.a", After: &cursor}, {Channel: "chat.*", After: &cursor}, {Channel: "chat.a", History: len(missed)},
	} {
		wantMessages(t, r.as("bob").pull(opts).drain().Messages, missed)
	}
}

func TestCursorFromAnotherLogIsReset(t *testing.T) {
	t.Parallel()
	oneNodeOnly(t, "the stream gives back what a backup lacks")
	eachWayToFollow(t, func(t *testing.T, name string) {
		for _, keptByBackup := range []int{0, 2} { // a wiped disk, then a restored backup
			r := newRig(t, broker.Options{})
			stored := r.as("ann").fill("chat.a", keptByBackup)
			backup := r.disk.Clone()
			cursor := r.as("ann").fill("chat.a", 30)[29].ID
			r.opts.FS = backup
			r.clock.advance(time.Second)
			r.restart()

			for _, added := range []int{1, 100} { // short of the cursor, then past it
				stored = append(stored, r.as("ann").fill("chat.a", added)...)
				sub := r.as("bob").pull(broker.Subscribe{Channel: name, After: &cursor})
				first, _ := sub.step()
				rest := sub.drain()
				wantSame(t, "notices", eventsOf(slices.Concat(first.Notices, rest.Notices)), []string{broker.EventReset})
				if wantMessages(t, append(first.Messages, rest.Messages...), stored); !sub.Reset() || len(first.Notices) == 0 {
					t.Fatal("the reset was not told before the messages")
				}
				_, err := r.as("bob").History("chat.a", broker.Range{After: &cursor})
				wantRefusal(t, err, broker.Reset)
			}
		}
	})
}

// keepPublishing publishes to "chat.a" and another channel in turn until stop is called.
func (r *rig) keepPublishing() (stop func()) {
	var stopped atomic.Bool
	var group errgroup.Group
	writer := r.as("writer")
	group.Go(func() (err error) {
		for i := 0; err == nil && !stopped.Load(); i++ {
			_, err = writer.Publish(r.ctx, textMessage([]string{"chat.a", "other"}[i%2], "live"))
		}
		return err
	})
	return func() {
		stopped.Store(true)
		r.must(group.Wait())
	}
}

// readInOrder reads up to a seq, and checks that the cursor never passes what was delivered.
func (f *follower) readInOrder(first, last uint64) error {
	for next := first; next <= last; {
		d, err := f.Next(f.rig.ctx)
		if err != nil || len(d.Notices) > 0 {
			return fmt.Errorf("%s at seq %d: notices %v, error %w", f.Name(), next, d.Notices, err)
		}
		for _, m := range d.Messages {
			if m.Seq != next {
				return fmt.Errorf("%s got seq %d, want %d", f.Name(), m.Seq, next)
			}
			next++
		}
		if id := d.Messages[len(d.Messages)-1].ID; f.Cursor() != id {
			return fmt.Errorf("%s has the cursor %s after the message %s", f.Name(), f.Cursor(), id)
		}
	}
	return nil
}

func TestHandOverFromReplayToLive(t *testing.T) {
	t.Parallel()
	eachWayToFollow(t, func(t *testing.T, name string) {
		r := newRig(t, broker.Options{SegmentSize: 64 << 10})
		r.as("ann").fill("chat.a", 600)
		defer r.keepPublishing()()
		for range 20 {
			bob := r.as("bob")
			from := bob.page("chat.a", broker.Range{Limit: 600}).Messages[0]
			sub := bob.follow(broker.Subscribe{Channel: name, After: &from.ID})
			r.must(sub.readInOrder(from.Seq+1, bob.info("chat.a").Seq+10))
			bob.Close("done")
		}
	})
}

func TestReaderBehindABurstCatchesUpInBoundedSteps(t *testing.T) {
	t.Parallel()
	eachWayToFollow(t, func(t *testing.T, name string) {
		r := newRig(t, broker.Options{})
		ann, slow, quick := r.as("ann"), r.as("bob").pull(broker.Subscribe{Channel: name}), r.as("cy").pull(broker.Subscribe{Channel: name})
		// More messages, and more bytes, than are kept in memory for live readers.
		var stored []broker.Receipt
		for _, burst := range []struct{ count, size int }{{17_000, 1}, {300, 60_000}} {
			p := textMessage("chat.a", strings.Repeat("x", burst.size))
			receipts := ann.pipeline(burst.count, func(int) broker.Publish { return p })
			wantMessages(t, quick.drain().Messages, receipts)
			stored = append(stored, receipts...)
		}
		var got []ulid.ULID
		for d, polled := slow.step(); polled; d, polled = slow.step() {
			if size := len(strings.Join(textsOf(d.Messages), "")); size > 256<<10 || len(d.Messages) > 256 {
				t.Fatalf("one step holds %d messages and %d bytes", len(d.Messages), size)
			}
			got = append(got, idsOf(d.Messages)...)
		}
		wantSame(t, "messages", got, receiptIDs(stored))
		if reads := r.readsDuring(func() {
			ann.say("chat.a", "live")
			wantTexts(t, slow.drain().Messages, "live")
		}); reads > 0 {
			t.Fatalf("a reader that had caught up took %d reads of the log", reads)
		}
	})
}

func TestCrowdOfReplaysSharesABudgetAndPublishingGoesOn(t *testing.T) {
	t.Parallel()
	const stored = 1000
	r := newRig(t, broker.Options{})
	r.as("ann").fill("chat.a", stored)
	r.restart()
	ann := r.as("ann")
	crowd := make([]*follower, 200)
	for i := range crowd {
		crowd[i] = r.connect(adminPeer("user" + strconv.Itoa(i))).follow(broker.Subscribe{Channel: "chat.a", After: new(ulid.ULID)})
	}

	// The disk answers no read until the publishes below are acknowledged.
	reading, release := make(chan struct{}, len(crowd)), make(chan struct{})
	r.disk.SetHook(func(op simfs.Op) error {
		select {
		case <-release:
		default:
			if op.Kind == simfs.Read {
				reading <- struct{}{}
				select {
				case <-release:
				case <-r.ctx.Done():
				}
			}
		}
		return nil
	})
	var group errgroup.Group
	for _, f := range crowd {
		group.Go(func() error { return f.readInOrder(1, stored+100) })
	}
	<-reading
	for range 100 {
		ann.say("chat.a", "live")
	}
	if atOnce := 1 + len(reading); atOnce > max(runtime.GOMAXPROCS(0), 2) {
		t.Errorf("%d of %d replays read the log at once", atOnce, len(crowd))
	}
	close(release)
	r.must(group.Wait())
}

func TestQuietPatternSkipsABusyLog(t *testing.T) {
	t.Parallel()
	r := newRig(t, broker.Options{})
	ann := r.as("ann")
	ann.fill("other", 10_000)
	r.clock.advance(time.Millisecond)
	old := ann.fill("chat.a", 2)
	var sub *puller
	if reads := r.readsDuring(func() {
		sub = r.as("bob").pull(broker.Subscribe{Channel: "chat.*", History: 50})
		wantMessages(t, sub.drain().Messages, old)
	}); reads > 20 { // a binary search takes about 14, and a scan 40
		t.Errorf("a history of 2 messages, at the end of the log, took %d reads", reads)
	}
	ann.fill("other", 10_000)
	if _, woken := sub.step(); woken {
		t.Error("other channels woke the pattern")
	}
	if reads := r.readsDuring(func() {
		ann.say("chat.b", "new")
		wantTexts(t, sub.drain().Messages, "new")
	}); reads > 0 {
		t.Errorf("one live message took %d reads", reads)
	}
}

func TestSubscribingAgainChangesNothingUnlessItMoves(t *testing.T) {
	t.Parallel()
	r := newRig(t, broker.Options{})
	stored, bob := r.as("ann").fill("chat", 3), r.as("bob")
	first := bob.follow(broker.Subscribe{Channel: "chat"})
	if again := bob.follow(broker.Subscribe{Channel: "chat", History: 3}); again.Subscription != first.Subscription {
		t.Fatal("a repeated subscribe made a second subscription")
	}
	wantMessages(t, bob.pull(broker.Subscribe{Channel: "chat", After: &stored[0].ID}).drain().Messages, stored[1:])
	_, err := first.Next(r.ctx)
	wantRefusal(t, err, broker.NotFound)
}

func TestBadSubscriptionIsRefused(t *testing.T) {
	t.Parallel()
	r := newRig(t, broker.Options{MaxSubscriptions: 1})
	ann := r.as("ann")
	ann.follow(broker.Subscribe{Channel: "chat"})
	for reason, requests := range map[broker.Reason][]broker.Subscribe{
		broker.BadChannel: {{}, {Channel: "a.*.b"}},
		broker.Limit:      {{Channel: "second"}, {Channel: "*", History: 10_001}},
		broker.BadRequest: {
			{Channel: "chat", History: -1}, {Channel: "chat", Durable: "a\x00"},
			{Channel: "chat", History: 1, After: new(ulid.ULID)}, {Channel: "chat", After: new(ulid.ULID), Since: new(time.Time)},
		},
	} {
		for _, opts := range requests {
			if _, err := ann.Subscribe(r.ctx, opts); !reason.Is(err) {
				t.Errorf("%+v got error %v, want %s", opts, err, reason)
			}
		}
	}
}

func clientKeyPeer(user, key string) broker.Peer {
	peer := adminPeer(user)
	peer.ClientKey = key
	return peer
}

func (a actor) restored() []*follower {
	a.rig.t.Helper()
	subs, err := a.Restore(a.rig.ctx, broker.Subscribe{})
	a.rig.must(err)
	return pluck(subs, func(sub *broker.Subscription) *follower { return &follower{Subscription: sub, rig: a.rig} })
}

func TestClientKeyRestoresSubscriptionsAfterWhatWasConfirmed(t *testing.T) {
	t.Parallel()
	r := newRig(t, broker.Options{})
	bob := r.connect(clientKeyPeer("bob", "tab"))
	sub := bob.follow(broker.Subscribe{Channel: "chat.*"})
	bob.follow(broker.Subscribe{Channel: "dropped"})
	r.must(bob.Unsubscribe(r.ctx, "dropped", false))
	stored := r.as("ann").fill("chat.a", 3)
	r.must(confirmAt(sub.Subscription, stored[0].ID))
	r.rebuild()

	subs := r.connect(clientKeyPeer("bob", "tab")).restored()
	wantSame(t, "restored", pluck(subs, (*follower).Name), []string{"chat.*"})
	wantMessages(t, subs[0].take(2), stored[1:])
	for _, other := range []broker.Peer{clientKeyPeer("bob", "ta"), clientKeyPeer("cy", "tab")} {
		wantSame(t, "restored for another client", pluck(r.connect(other).restored(), (*follower).Name), nil)
	}
}

func TestUnsubscribeAlwaysForgetsAClientKeysSubscription(t *testing.T) {
	t.Parallel()
	r := newRig(t, broker.Options{})
	bob := r.connect(clientKeyPeer("bob", "tab"))
	bob.follow(broker.Subscribe{Channel: "chat"})
	bob.follow(broker.Subscribe{Channel: "chat", Durable: "inbox"})
	r.must(bob.Unsubscribe(r.ctx, "chat", false))
	bob.Close("done")
	wantSame(t, "restored", pluck(r.connect(clientKeyPeer("bob", "tab")).restored(), (*follower).Name), nil)
}
