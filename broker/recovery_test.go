package broker_test

import (
	"bytes"
	"errors"
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/annal-project/annal/broker"
	"github.com/annal-project/annal/internal/simfs"
	"github.com/annal-project/annal/wal"
)

var crashFlips = flag.Int("index-flips", 60, "how many damaged copies of the index to try")

func (r *crashRig) read(path string) []byte {
	r.Helper()
	data, err := os.ReadFile(path)
	r.must(err)
	return data
}

// segments returns the paths of a log on the real disk, oldest first.
func (r *crashRig) segments() []string {
	paths, err := filepath.Glob(filepath.Join(r.dir, "wal", "*.wal"))
	r.must(err)
	return paths
}

func TestRecoveryCutsATornTail(t *testing.T) {
	r := crashStart(t, nil)
	kept, mark := r.publish(crashMessage("room", "kept")), filepath.Join(r.dir, "wal", ".synced")
	markBefore := r.read(mark)
	r.publish(crashMessage("room", "half written"))
	r.stop()
	data := r.read(r.segments()[0])
	r.must(errors.Join(os.WriteFile(r.segments()[0], data[:len(data)-5], 0o600), os.WriteFile(mark, markBefore, 0o600)))

	r.must(r.open())
	if !strings.Contains(r.logged.String(), "torn tail") {
		t.Errorf("the server's log says %q", r.logged.String())
	}
	next := r.publish(crashMessage("room", "next"))
	r.want("history", r.history("room"), kept, next)
	r.stop()
	if report := r.verify(); report.TornBytes > 0 {
		t.Errorf("%d torn bytes are left", report.TornBytes)
	}
}

func TestRecoveryStopsAtDamage(t *testing.T) {
	flip := func(data []byte) []byte { return bytes.Replace(data, []byte("xxxx"), []byte("xxxy"), 1) }
	cut := func(data []byte) []byte { return data[:len(data)-40] }
	for name, c := range map[string]struct {
		segment int
		harm    func([]byte) []byte
		// startsWithIndex says that a current index lets the start skip that place.
		startsWithIndex bool
	}{
		"bit in the newest record": {2, flip, false}, "newest segment cut": {2, cut, false},
		"bit in an old record": {0, flip, true}, "old segment cut": {1, cut, false},
	} {
		t.Run(name, func(t *testing.T) {
			r := crashStart(t, nil)
			for range 3 {
				r.publish(crashMessage("room", strings.Repeat("x", 3000)))
			}
			r.stop()
			path := r.segments()[c.segment]
			damaged := c.harm(r.read(path))
			r.must(os.WriteFile(path, damaged, 0o600))
			wantDamage := func(err error) {
				t.Helper()
				var damage *wal.DamageError
				if !errors.As(err, &damage) || damage.File != path || damage.Offset == 0 {
					t.Fatalf("got %v, want damage in %s", err, path)
				}
			}
			_, err := broker.Verify(r.ctx, r.dir, broker.VerifyOptions{})
			wantDamage(err)
			if err := r.open(); !c.startsWithIndex {
				wantDamage(err)
			} else {
				r.must(err)
				_, readErr := r.as("ada").History("room", broker.Range{})
				_, writeErr := r.as("ada").Publish(r.ctx, crashMessage("room", "more"))
				if !broker.Internal.Is(readErr) || !broker.Unavailable.Is(writeErr) || !strings.Contains(r.logged.String(), filepath.Base(path)+" at offset") {
					t.Errorf("a read gave %v and a write %v; the server's log says %q", readErr, writeErr, r.logged.String())
				}
				r.stop()
			}
			r.must(os.Remove(r.indexPath()))
			if wantDamage(r.open()); !bytes.Equal(r.read(path), damaged) || len(r.segments()) != 3 {
				t.Error("the damaged log was changed")
			}
		})
	}
}

// crashState is a stopped broker's log with every kind of derived state, and
// the index as it was at the end and half way.
type crashState struct {
	disk           *simfs.FS
	current, stale []byte
	messages       []broker.Publish
	stored         []crashSeen
}

const (
	crashChannels  = 5
	crashConfirmed = 52 // of the messages, the last that the durable cursor passed
)

var crashDurable = broker.Subscribe{Channel: "room.0", Durable: "worker", Since: new(time.UnixMilli(0))}

func (r *crashRig) buildState() (s crashState) {
	for i := range 400 { // enough for the index to have branch pages and full runs
		p := crashMessage("room.0", fmt.Sprint("message ", i))
		if i%2 == 1 {
			p.Channel = fmt.Sprint("room.", 1+i/2%(crashChannels-1))
		}
		if p.IdempotencyKey = fmt.Sprint("key ", i); i%3 == 0 {
			p.IdempotencyKey, p.Producer, p.ProducerSeq = "", fmt.Sprint("producer ", i%2), uint64(i+1)
		}
		s.messages = append(s.messages, p)
	}
	finish := func(messages []broker.Publish, confirmed int) []byte {
		s.stored = append(s.stored, r.publishAll(messages)...)
		done := make(chan error, 1)
		r.subscribe(crashDurable).Confirm(s.stored[confirmed].receipt.ID, func(err error) { done <- err })
		r.must(<-done)
		r.stop()
		return r.read(r.indexPath())
	}
	s.stale = finish(s.messages[:100], 10)
	r.must(r.open())
	s.current = finish(s.messages[100:], crashConfirmed)
	s.disk = r.disk
	return s
}

// wantState starts on a copy of the log with an index, and checks the heads, the
// history, the cursor and both kinds of duplicate.
func (r *crashRig) wantState(s crashState, index []byte) {
	r.Helper()
	r.restartOn(s.disk.Crash(nil), index)
	if !maps.EqualFunc(r.disk.Files(), s.disk.Files(), bytes.Equal) {
		r.Fatal("the start changed the log")
	}
	list, err := r.as("ada").Channels("", "", 0)
	if r.must(err); len(list.Channels) != crashChannels {
		r.Fatalf("the channels are %+v", list.Channels)
	}
	for i, seen := range r.publishAll(s.messages) {
		if want := s.stored[i].receipt; seen.receipt != (broker.Receipt{ID: want.ID, Seq: want.Seq, Duplicate: true}) {
			r.Fatalf("resending message %d gave %+v, want a duplicate of %+v", i, seen.receipt, want)
		}
	}
	if got := r.take(r.subscribe(crashDurable), 1)[0]; got != s.stored[crashConfirmed+2] {
		r.Fatalf("the durable cursor goes on at %q", got.text)
	}
	for _, channel := range list.Channels {
		want := slices.DeleteFunc(slices.Clone(s.stored), func(m crashSeen) bool { return m.channel != channel.Name })
		if last := want[len(want)-1].receipt; channel.Seq != last.Seq || channel.LastID != last.ID {
			r.Fatalf("the channel is %+v, and its last message %+v", channel, last)
		}
		want = append(want, r.publish(crashMessage(channel.Name, "one more")))
		r.want(channel.Name, r.history(channel.Name), want...)
	}
	r.stop()
}

func TestRecoveryNeedsOnlyTheLog(t *testing.T) {
	r := crashStart(t, simfs.New())
	s, page := r.buildState(), os.Getpagesize()

	// As when the log is restored from a backup and the index is not.
	r.restartOn(s.disk.Clone(), nil)
	r.publish(crashMessage("room.0", "only in the other copy"))
	r.stop()
	ahead := r.read(r.indexPath())

	used := len(bytes.TrimRight(s.current, "\x00"))
	// A bbolt page begins: id (8), flags (2), count (2), overflow (4).
	everyPage := func(change func(page []byte)) []byte {
		index := bytes.Clone(s.current)
		for p := range slices.Chunk(index[2*page:], page) {
			change(p)
		}
		return index
	}
	for _, c := range []struct {
		name    string
		index   []byte
		rebuilt bool
	}{
		{"current", s.current, false},
		{"deleted", nil, false},
		{"stale", s.stale, false},
		{"empty", []byte{}, false},
		{"ahead of the log", ahead, true},
		{"from another log", crashStart(t, simfs.New()).buildState().stale, true},
		{"cut inside its first page", s.current[:100], true},
		{"cut after its meta pages", s.current[:2*page], true},
		{"cut in half", s.current[:used/2], true},
		{"zeroed", make([]byte, len(s.current)), true},
		{"zeroed after its meta pages", append(s.current[:2*page:2*page], make([]byte, len(s.current)-2*page)...), true},
		{"pages of endless length", everyPage(func(p []byte) { p[15] |= 0x80 }), true},
		{"branches that lead to themselves", everyPage(func(p []byte) {
			if p[8] == 1 {
				copy(p[24:32], p[:8])
			}
		}), true},
		{"text", bytes.Repeat([]byte("not an index\n"), 5000), true},
	} {
		t.Run(c.name, func(sub *testing.T) {
			r.T = sub
			defer func() { r.T = t }()
			r.wantState(s, c.index)
			if logged := r.logged.String(); strings.Contains(logged, "rebuilding the index") != c.rebuilt {
				sub.Errorf("the server's log says %q", logged)
			}
		})
	}
}

func TestRecoveryFromFlippedBitsInTheIndex(t *testing.T) {
	r := crashStart(t, simfs.New())
	s, rng, rebuilt := r.buildState(), rand.New(rand.NewPCG(5, 5)), 0
	page, used := os.Getpagesize(), len(bytes.TrimRight(s.current, "\x00"))
	for i := range *crashFlips {
		offset, bit := rng.IntN(used), rng.IntN(8)
		if i%2 == 0 { // where a page keeps its structure
			offset = offset/page*page + rng.IntN(64)
		}
		t.Run(fmt.Sprintf("page %d byte %d bit %d", offset/page, offset%page, bit), func(sub *testing.T) {
			r.T = sub
			defer func() { r.T = t }()
			index := bytes.Clone(s.current)
			index[offset] ^= 1 << bit
			if r.wantState(s, index); strings.Contains(r.logged.String(), "rebuilding the index") {
				rebuilt++
			}
		})
	}
	if rebuilt == 0 {
		t.Error("no flip reached anything in use")
	}
}

func TestRecoveryFromAnEmptyNewestSegment(t *testing.T) {
	r := crashStart(t, simfs.New())
	first := r.publish(crashMessage("room", "first"))
	var image *simfs.FS
	r.disk.SetHook(func(op simfs.Op) error {
		if op.Kind == simfs.Open && image == nil { // the new segment, just before its first frame
			image = r.disk.Crash(nil)
		}
		return nil
	})
	r.publish(crashMessage("room", strings.Repeat("lost", 2000)))
	r.stop()
	if r.disk = image; r.verify().Segments != 2 || r.verify().Records != 1 {
		t.Fatalf("the image is %+v, want an empty second segment", r.verify())
	}
	r.restartOn(image, nil)
	second := r.publish(crashMessage("room", "second"))
	if r.want("history", r.history("room"), first, second); wal.Position(second.receipt.ID) != 2 {
		t.Errorf("the log went on at position %d", wal.Position(second.receipt.ID))
	}
}

// sweep applies retention to every message, and checks that it took them.
func (r *crashRig) sweep() {
	r.Helper()
	r.must(r.broker.Sweep(r.ctx))
	r.want("history after retention", r.history("room"))
}

func TestRecoveryAfterRetentionHasRemovedEverything(t *testing.T) {
	r := crashStart(t, simfs.New())
	r.retention = []broker.RetentionRule{{Pattern: "room", MaxAge: time.Hour}}
	r.powerCut()
	var last broker.Receipt
	for range 3 {
		last = r.publish(crashMessage("room", strings.Repeat("x", 3000))).receipt
	}
	r.millis.Add(2 * time.Hour.Milliseconds())
	r.sweep()
	r.stop()
	end := r.verify()
	r.powerCut()
	next := r.publish(crashMessage("room", "next")).receipt
	if next.Seq != 4 || wal.Position(next.ID) != end.Records+1 || next.ID.Compare(last.ID) <= 0 || end.Expired < 3 {
		t.Errorf("%+v follows %+v in %+v", next, last, end)
	}
}

func TestRecoveryKeepsIDsRisingWhenTheClockStepsBack(t *testing.T) {
	r := crashStart(t, simfs.New())
	var want []crashSeen
	for i := range 6 {
		want = append(want, r.publish(crashMessage("room", strings.Repeat("x", 1500))))
		if r.millis.Add(-time.Hour.Milliseconds()); i%2 == 1 {
			r.powerCut()
		}
	}
	r.want("history", r.history("room"), want...)
	r.want("a resumed subscription", r.take(r.subscribe(broker.Subscribe{Channel: "room", After: &want[2].receipt.ID}), 3), want[3:]...)
}

func TestRecoveryRefusesAFolderInUse(t *testing.T) {
	r := crashStart(t, nil)
	first := r.publish(crashMessage("room", "first"))
	index, err := os.Stat(r.indexPath())
	r.must(err)
	if _, err := broker.Open(r.ctx, r.dir, broker.Options{}); !errors.Is(err, wal.ErrLocked) || !strings.Contains(err.Error(), r.dir) {
		t.Fatalf("got %v, want the folder named as in use", err)
	}
	if after, err := os.Stat(r.indexPath()); err != nil || !os.SameFile(index, after) {
		t.Errorf("the index was replaced: %v", err)
	}
	second := r.publish(crashMessage("room", "second"))
	r.stop()
	r.must(r.open())
	r.want("history", r.history("room"), first, second)
}

func TestRecoveryKnowsAResendForItsWholeWindow(t *testing.T) {
	keyed, numbered := crashMessage("room", "keyed"), crashMessage("room", "numbered")
	keyed.IdempotencyKey, numbered.Producer, numbered.ProducerSeq = "key", "producer", 1
	for window, p := range map[time.Duration]broker.Publish{24 * time.Hour: keyed, 7 * 24 * time.Hour: numbered} {
		r := crashStart(t, simfs.New())
		original := r.publish(p).receipt
		resend := func(when string, age time.Duration) {
			t.Helper()
			r.powerCut()
			r.millis.Store(int64(original.ID.Time()) + age.Milliseconds())
			got := r.publish(p).receipt
			// A producer's receipt is read from the record, and so may go with it.
			known := got.ID == original.ID || got.ID.IsZero() && p.ProducerSeq > 0 && age > time.Hour
			if within := age < window; got.Duplicate != within || known != within {
				t.Errorf("%s, %s: got %+v; the original is %+v", p.Payload.Data, when, got, original)
			}
		}
		resend("after a power cut", time.Second)
		r.retention = []broker.RetentionRule{{Pattern: "room", MaxAge: time.Minute}}
		resend("after a second power cut", time.Hour)
		r.sweep()
		resend("after retention took the original", 2*time.Hour)
		resend("late in the window", window-time.Second)
		resend("after the window", window+time.Second)
	}
}
