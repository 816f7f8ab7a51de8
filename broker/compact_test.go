package broker_test

import (
	"fmt"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/annal-project/annal/broker"
	"github.com/annal-project/annal/wal"
)

// fillBulky publishes messages of 1,000 bytes, one at a time, that begin "<bulky CHANNEL 1>" and so on.
func (a actor) fillBulky(channel string, count int) (receipts []broker.Receipt) {
	for i := range count {
		receipts = append(receipts, a.say(channel, fmt.Sprintf("%-1000s", fmt.Sprintf("<bulky %s %d>", channel, i+1))))
	}
	return receipts
}

func TestRetentionFreesTheDisk(t *testing.T) {
	t.Parallel()
	for name, rule := range map[string]broker.RetentionRule{
		"age": {Pattern: "*", MaxAge: time.Hour}, "count": {Pattern: "*", MaxCount: 3}, "size": {Pattern: "*", MaxBytes: 3999},
	} {
		for _, how := range []string{"asked", "background"} {
			t.Run(name+"/"+how, func(t *testing.T) {
				t.Parallel()
				opts := broker.Options{SegmentSize: 8192, Retention: []broker.RetentionRule{{Pattern: "kept"}, rule}}
				if how == "background" {
					opts.SweepInterval = time.Millisecond
				}
				r := newRig(t, opts)
				ada := r.user("ada")
				ada.fillBulky("a", 40)
				kept := ada.fillBulky("kept", 5)
				ada.fillBulky("b", 40)
				r.clock.advance(30 * time.Minute)
				var newest []broker.Receipt
				for range 3 {
					newest = append(newest, ada.say("a", strings.Repeat(".", 1000)))
				}
				r.clock.advance(45 * time.Minute)
				if how == "asked" {
					r.must(r.Sweep(r.ctx))
					r.wantGone("<bulky a ")
					r.wantGone("<bulky b 37>")
				}
				for r.Usage().LogBytes > 40_000 || len(ada.page("a", broker.Range{}).Messages) > 3 {
					if how == "asked" || r.ctx.Err() != nil {
						t.Fatalf("88,000 bytes were written and 11,000 are wanted, but the log is %+v", r.Usage())
					}
					time.Sleep(5 * time.Millisecond)
				}
				r.opts.SweepInterval = 0
				r.restart()
				if used := r.disk.Used(); used > 50_000 {
					t.Fatalf("the files take %d bytes", used)
				}
				r.acrossRestarts(func() {
					root := r.as("root")
					wantMessages(t, root.everything("a"), newest)
					wantMessages(t, root.everything("kept"), kept)
					if info := root.info("a"); info.FirstSeq != 41 || info.Seq != 43 || info.Bytes != 3000 {
						t.Fatalf("got %+v", info)
					}
					r.verified("")
				})
			})
		}
	}
}

func TestBackgroundSweepComesBackForASmallGain(t *testing.T) {
	t.Parallel()
	r := newRig(t, broker.Options{SweepInterval: time.Millisecond, Retention: []broker.RetentionRule{{Pattern: "a", MaxCount: 1}}})
	ada := r.user("ada")
	ada.fillBulky("kept", 20)
	ada.fillBulky("a", 2)
	for len(r.filesHolding("<bulky a 1>")) > 0 {
		r.must(r.ctx.Err())
		r.clock.advance(6 * time.Hour)
		time.Sleep(2 * time.Millisecond)
	}
	if a, kept := ada.everything("a"), ada.everything("kept"); len(a) != 1 || len(kept) != 20 {
		t.Fatalf("%d and %d messages are left; want 1 and 20", len(a), len(kept))
	}
}

func TestActivityExpiresOnlyWhenItHasAnAge(t *testing.T) {
	t.Parallel()
	for _, age := range []time.Duration{0, time.Hour} {
		r := newRig(t, broker.Options{ActivityAge: age})
		visit := func(address string) {
			peer := userPeer("ada", "a")
			peer.Address = address
			a := r.connect(peer)
			a.say("a", "hello")
			a.Close("normal")
		}
		visit("old address")
		r.must(r.as("root").Kick(r.ctx, "ada"))
		r.clock.advance(2 * time.Hour)
		visit("new address")
		r.must(r.Sweep(r.ctx))
		r.acrossRestarts(func() {
			if old, recent := r.filesHolding("old address"), r.filesHolding("new address"); (len(old) > 0) != (age == 0) || len(recent) == 0 {
				t.Fatalf("with the age %v, the old address is in %v and the new one in %v", age, old, recent)
			}
			wantTexts(t, r.as("root").everything("a"), "hello", "hello")
			if kicks := r.as("root").audit(broker.LogFilter{Kind: "kick"}); len(kicks) != 1 {
				t.Fatalf("the audit trail has %d kicks", len(kicks))
			}
			r.verified("")
		})
	}
}

// lastingState is one of each thing that must outlive the records that made it.
type lastingState struct {
	*rig
	sent, kept []broker.Receipt
	keyed      broker.Receipt
}

// newLastingState leaves a log in which all but the channel "kept" is due to expire.
// With keptFirst, that channel holds every segment in place.
func newLastingState(t *testing.T, keptFirst bool) *lastingState {
	s := &lastingState{rig: newRig(t, broker.Options{
		SegmentSize: 8192, ActivityAge: time.Hour, Retention: []broker.RetentionRule{{Pattern: "a", MaxAge: time.Hour}},
	})}
	root, ada := s.as("root"), s.user("ada")
	if keptFirst {
		s.kept = root.fill("kept", 2)
	}
	s.sent = ada.fillBulky("a", 3)
	s.keyed = ada.publish(keyedMessage("a", "keyed", "k"))
	ada.publish(numberedMessage("a", 1))
	s.user("bob").mark("a", &s.sent[1].ID)
	s.user("eve").mark("a", nil)
	durable := ada.follow(broker.Subscribe{Channel: "a", Durable: "worker", Since: new(time.Time)})
	s.must(confirmAt(durable.Subscription, s.sent[0].ID))
	s.must(root.Revoke(s.ctx, "mallory"))
	s.must(root.Revoke(s.ctx, "pardoned"))
	ada.fillBulky("a", 6)
	s.must(root.Reinstate(s.ctx, "pardoned"))
	s.must(s.user("eve").Leave(s.ctx, "a"))
	s.kept = append(s.kept, root.fill("kept", 2)...)
	s.clock.advance(2 * time.Hour)
	return s
}

func (s *lastingState) check() {
	t, ada := s.t, s.user("ada")
	t.Helper()
	wantMessages(t, ada.everything("kept"), s.kept)
	if info := ada.info("a"); info.Seq != 11 || info.FirstSeq != 12 || info.Bytes != 0 {
		t.Fatalf("the channel's head is %+v", info)
	}
	if again := ada.publish(keyedMessage("a", "keyed", "k")); again != asDuplicate(s.keyed) {
		t.Fatalf("the key's resend got %+v", again)
	}
	if again := ada.publish(numberedMessage("a", 1)); !again.Duplicate {
		t.Fatalf("the producer's resend got %+v", again)
	}
	durable := ada.pull(broker.Subscribe{Channel: "a", Durable: "worker"})
	if d := durable.drain(); durable.Start() != s.sent[0].ID || len(d.Notices) != 1 || d.Notices[0].FirstSeq != 12 {
		t.Fatalf("the durable cursor began at %s with %+v", durable.Start(), d)
	}
	s.user("bob").wantUnread("a", 2, 0)
	ada.wantUnread("a", 11, 0)
	wantSame(t, "the inbox of one who left", s.user("eve").inboxNames(), nil)
	_, err := s.Attach(userPeer("mallory"))
	wantRefusal(t, err, broker.Revoked)
	s.user("pardoned")
}

func eachLayout(t *testing.T, test func(*testing.T, *lastingState)) {
	t.Parallel()
	for name, keptFirst := range map[string]bool{"removed": false, "rewritten": true} {
		t.Run(name, func(t *testing.T) { t.Parallel(); test(t, newLastingState(t, keptFirst)) })
	}
}

func TestStateOutlivesTheRecordsThatMadeIt(t *testing.T) {
	eachLayout(t, func(t *testing.T, s *lastingState) {
		oldest, head := s.filesHolding("<bulky a 1>")[0], s.verified("").Head
		for range 3 {
			s.must(s.Sweep(s.ctx))
			s.wantGone("<bulky a ")
			s.acrossRestarts(s.check)
			s.verified(head)
			s.clock.advance(2 * time.Hour)
		}
		if _, held := s.disk.Files()[filepath.Join(s.dir, "wal", oldest)]; held != (len(s.kept) > 2) {
			t.Fatalf("the oldest segment is held: %v", held)
		}
		// What was carried forward is carried again when its new segment goes.
		s.as("root").erase(broker.Erasure{Channel: "kept"})
		s.kept = nil
		for range 2 {
			s.as("root").fillBulky("flush", 2)
			s.as("root").erase(broker.Erasure{Channel: "flush"})
			s.clock.advance(2 * time.Hour)
			s.must(s.Sweep(s.ctx))
			if segments := s.Usage().Segments; segments > 2 {
				t.Fatalf("%d segments hold no message", segments)
			}
			s.acrossRestarts(s.check)
			s.verified("")
		}
	})
}

func TestBackgroundSweepRemovesSegmentsOnceTheirActivityHasAged(t *testing.T) {
	t.Parallel()
	s := newLastingState(t, false)
	s.as("root").erase(broker.Erasure{Channel: "kept"})
	s.kept, s.opts.SweepInterval, s.opts.ActivityAge = nil, time.Millisecond, 4*time.Hour
	s.restart()
	waitUntil := func(holds func() bool) {
		for ; !holds(); time.Sleep(2 * time.Millisecond) {
			s.must(s.ctx.Err())
		}
	}
	waitUntil(func() bool { return len(s.filesHolding("<bulky a ")) == 0 })
	held := s.Usage().Segments
	s.clock.advance(5 * time.Hour)
	waitUntil(func() bool { return s.Usage().Segments < min(held, 3) })
	s.opts.SweepInterval = 0
	s.acrossRestarts(s.check)
	s.verified("")
}

func TestInterruptedSweepLosesNothing(t *testing.T) {
	oneNodeOnly(t, "it replays the same work on old disks, and a stream cannot be wound back")
	eachLayout(t, func(t *testing.T, s *lastingState) {
		head := s.verified("").Head
		s.interruptEverywhere(t, func() error { return s.Sweep(s.ctx) }, func(finished bool) {
			if s.verified(head); !finished {
				s.must(s.Sweep(s.ctx))
			}
			s.wantGone("<bulky a ")
			s.check()
		})
	})
}

func TestIdleSweepWritesNothing(t *testing.T) {
	eachLayout(t, func(t *testing.T, s *lastingState) {
		var positions []uint64
		for range 6 {
			s.must(s.Sweep(s.ctx))
			positions = append(positions, s.Stats().Position)
			s.clock.advance(48 * time.Hour)
		}
		if positions[5] != positions[3] {
			t.Fatalf("sweeps alone took the log through the positions %v", positions)
		}
	})
}

func TestVerifyCatchesACutThatNobodyOrdered(t *testing.T) {
	t.Parallel()
	cutTo := func(form wal.Form) func(*wal.Log, uint64) error {
		return func(log *wal.Log, victim uint64) error {
			return log.Rewrite(1, func(r *wal.Record) (wal.Form, error) {
				if r.Position == victim {
					return form, nil
				}
				return r.Form, nil
			})
		}
	}
	for name, tamper := range map[string]func(*wal.Log, uint64) error{
		"body": cutTo(wal.Erased), "record": cutTo(wal.Expired),
		"segment": func(log *wal.Log, _ uint64) error { return log.RemoveThrough(log.Segments()[0].Last) },
	} {
		r := newRig(t, broker.Options{})
		sent := r.user("ada").fill("a", 3)
		r.user("ada").erase(broker.Erasure{Channel: "a", Message: &sent[0].ID})
		r.must(r.Close())
		r.verified("")
		log, err := wal.Open(filepath.Join(r.dir, "wal"), wal.Options{FS: r.disk})
		r.must(err)
		r.must(tamper(log, wal.Position(sent[1].ID)))
		r.must(log.Close())
		if _, err := broker.Verify(r.ctx, r.dir, broker.VerifyOptions{FS: r.disk}); err == nil || !strings.Contains(err.Error(), "but not by") {
			t.Errorf("a removed %s gave %v", name, err)
		}
	}
}
