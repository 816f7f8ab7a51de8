package broker_test

import (
	"cmp"
	"fmt"
	"testing"
	"time"

	"github.com/oklog/ulid/v2"
	"golang.org/x/sync/errgroup"

	"github.com/annal-project/annal/broker"
)

// expiringRig keeps everything for an hour.
func expiringRig(t *testing.T) *rig {
	return newRig(t, broker.Options{
		SegmentSize: 4 << 10, ActivityAge: time.Hour, Retention: []broker.RetentionRule{{Pattern: "*", MaxAge: time.Hour}},
	})
}

// expireAll lets everything so far expire, and frees its disk.
func (r *rig) expireAll() {
	r.t.Helper()
	r.clock.advance(2 * time.Hour)
	r.must(r.Sweep(r.ctx))
}

func describeGaps(notices []broker.Notice) []string {
	return pluck(notices, func(n broker.Notice) string { return fmt.Sprintf("%s %s %d", n.Event, n.Channel, n.FirstSeq) })
}

func TestCursorOlderThanRetentionGetsAGap(t *testing.T) {
	t.Parallel()
	eachWayToFollow(t, func(t *testing.T, name string) {
		r := expiringRig(t)
		r.as("ann").fill("chat.seen", 5)
		old := r.as("ann").fill("chat.a", 200)
		r.as("ann").fill("other", 5)
		r.as("bob").follow(broker.Subscribe{Channel: name, After: &old[10].ID, Durable: "inbox"})
		r.expireAll()
		held := r.as("ann").fill("chat.a", 3)

		for _, restart := range []func(){func() {}, r.restart, r.rebuild} {
			restart()
			for _, opts := range []broker.Subscribe{{Channel: name, After: &old[10].ID}, {Channel: name, Durable: "inbox"}} {
				sub := r.as("bob").follow(opts)
				d, err := sub.Next(r.ctx)
				r.must(err)
				wantSame(t, "first notices", describeGaps(d.Notices), []string{"gap chat.a 201"})
				if cursor := d.Notices[0].Cursor; name == "chat.a" && *cursor != old[199].ID || name != "chat.a" && cursor != nil {
					t.Fatalf("the gap has the cursor %v", cursor)
				}
				wantMessages(t, append(d.Messages, sub.take(3-len(d.Messages))...), held)
				wantSame(t, "later notices", sub.notices, nil)
			}
			page := r.as("bob").page("chat.a", broker.Range{After: &old[10].ID})
			if wantMessages(t, page.Messages, held); page.Gap == nil || page.Gap.FirstSeq != 201 || page.Gap.Cursor != old[199].ID {
				t.Fatalf("the page has the gap %+v", page.Gap)
			}
		}
	})
}

func TestReaderWhoMissedNothingGetsNoGap(t *testing.T) {
	t.Parallel()
	eachWayToFollow(t, func(t *testing.T, name string) {
		r := expiringRig(t)
		old := r.as("ann").fill("chat.a", 200)
		r.expireAll()
		held := r.as("ann").fill("chat.a", 3)
		for how, opts := range map[string]broker.Subscribe{
			"after": {After: &old[199].ID}, "since": {Since: new(r.clock.now().Add(-time.Minute))}, "history": {History: 10},
		} {
			opts.Channel = name
			d := r.as("bob").pull(opts).drain()
			wantMessages(t, d.Messages, held)
			wantSame(t, "notices for "+how, describeGaps(d.Notices), nil)
		}
	})
}

func TestPositionsGoOnOnceRetentionHasRemovedEverything(t *testing.T) {
	t.Parallel()
	r := expiringRig(t)
	last := broker.Receipt{}
	for _, restart := range []func(){func() {}, r.restart, r.rebuild, r.rebuild} {
		for _, receipt := range r.as("ann").fill("chat", 200) {
			if receipt.Seq != last.Seq+1 || receipt.ID.Compare(last.ID) <= 0 {
				t.Fatalf("%+v follows %+v", receipt, last)
			}
			last = receipt
		}
		r.expireAll()
		r.expireAll() // now the first sweep's own records are old too
		restart()
		want := broker.ChannelInfo{Name: "chat", FirstSeq: last.Seq + 1, Seq: last.Seq, LastID: last.ID}
		if got := r.as("ann").info("chat"); got != want {
			t.Fatalf("the channel is %+v, want %+v", got, want)
		}
		report, err := broker.Verify(r.ctx, r.dir, broker.VerifyOptions{FS: r.disk})
		if r.must(err); report.Expired < last.Seq || report.Segments > 2 {
			t.Fatalf("after %d messages expired, the log is %+v", last.Seq, report)
		}
	}
}

func TestResendIsADuplicateAfterItsOriginalExpired(t *testing.T) {
	t.Parallel()
	r := expiringRig(t)
	keyed, numbered := keyedMessage("chat", "secret", "k"), numberedMessage("chat", 1)
	first := r.as("ann").publish(keyed)
	r.as("ann").publish(numbered)
	r.as("ann").fill("chat", 200)
	for _, restart := range []func(){func() {}, r.restart, r.rebuild} {
		r.expireAll()
		restart()
		r.wantNotInLogFiles("secret")
		r.as("ann").wantDuplicate(keyed, first)
		if got := r.as("ann").publish(numbered); !got.Duplicate {
			t.Fatalf("the repeated number got %+v", got)
		}
		wantTexts(t, r.as("ann").everything("chat"))
	}
}

func TestReadersAreToldOfEveryGapWhileRetentionRuns(t *testing.T) {
	t.Parallel()
	const total = 1500
	r := newRig(t, broker.Options{SegmentSize: 4 << 10, Retention: []broker.RetentionRule{{Pattern: "*", MaxCount: 20}}})
	var group errgroup.Group
	for _, name := range []string{"chat.a", "chat.*"} {
		bob := r.as("bob")
		group.Go(func() error { // starts again and again, so that it is often in the part being removed
			for next := uint64(0); next <= total; {
				sub, err := bob.Subscribe(r.ctx, broker.Subscribe{Channel: name, After: new(ulid.ULID)})
				next = 1
				for polls := 0; polls < 3 && next <= total && err == nil; polls++ {
					var d broker.Delivery
					d, err = sub.Next(r.ctx)
					for _, n := range d.Notices {
						next = max(next, n.FirstSeq)
					}
					if next, err = followsOn(next, d.Messages, err); err != nil {
						err = fmt.Errorf("%s: %w", name, err)
					}
				}
				if err != nil {
					return err
				}
			}
			return nil
		})
	}
	reader := r.as("cy")
	group.Go(func() (err error) {
		for i, next := 0, uint64(0); next <= total && err == nil; i++ {
			var page broker.Page
			page, err = reader.History("chat.a", broker.Range{After: []*ulid.ULID{nil, {}}[i%2], Limit: 1000})
			if next = 1; page.Gap != nil {
				next = page.Gap.FirstSeq
			}
			next, err = followsOn(next, page.Messages, cmp.Or(err, r.ctx.Err()))
		}
		return err
	})
	for range total / 100 {
		r.as("ann").fill("chat.a", 100)
		r.must(r.Sweep(r.ctx))
	}
	r.must(group.Wait())
}

// followsOn checks that messages are whole and numbered from next, and returns the number after them.
func followsOn(next uint64, messages []*broker.Message, err error) (uint64, error) {
	for _, m := range messages {
		if m.Seq != next || len(m.Payload.Data) == 0 {
			return next, fmt.Errorf("got message %d, %q, with no gap to explain it; want message %d", m.Seq, m.Payload.Data, next)
		}
		next++
	}
	return next, err
}
