package broker_test

import (
	"bytes"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/annal-project/annal/broker"
	"github.com/annal-project/annal/internal/simfs"
	"github.com/annal-project/annal/wal"
)

func (a actor) erase(what broker.Erasure) broker.Erased {
	a.rig.t.Helper()
	erased, err := a.Erase(a.rig.ctx, what)
	a.rig.must(err)
	return erased
}

// filesHolding searches the whole data folder, and the simulated disk as it would
// be read now and after a power cut.
func (r *rig) filesHolding(text string) (paths []string) {
	r.t.Helper()
	search := func(path string, data []byte) {
		if bytes.Contains(data, []byte(text)) {
			paths = append(paths, filepath.Base(path))
		}
	}
	r.must(filepath.WalkDir(r.dir, func(path string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return err
		}
		data, err := os.ReadFile(path)
		search(path, data)
		return err
	}))
	if r.disk != nil {
		for _, disk := range []*simfs.FS{r.disk, r.disk.Crash(nil)} {
			for path, data := range disk.Files() {
				search(path, data)
			}
		}
	}
	return paths
}

func (r *rig) wantGone(text string) {
	r.t.Helper()
	if paths := r.filesHolding(text); len(paths) > 0 {
		r.t.Fatalf("%q is still in %v", text, paths)
	}
}

// verified checks the log, against an earlier head if one is given.
func (r *rig) verified(head string) broker.Report {
	r.t.Helper()
	report, err := broker.Verify(r.ctx, r.dir, broker.VerifyOptions{FS: r.opts.FS, Head: head})
	r.must(err)
	return report
}

// savedIndex restarts, and returns index.db as it was in between.
func (r *rig) savedIndex() []byte {
	r.t.Helper()
	r.must(r.Close())
	index, err := os.ReadFile(filepath.Join(r.dir, "index.db"))
	r.must(err)
	r.start()
	return index
}

// reopenOn starts again on another disk, with the given index.db or none.
func (r *rig) reopenOn(disk *simfs.FS, index []byte) {
	r.t.Helper()
	_ = r.Close() // its disk may have failed
	path := filepath.Join(r.dir, "index.db")
	r.must(os.RemoveAll(path))
	if r.disk, r.opts.FS = disk, disk; index != nil {
		r.must(os.WriteFile(path, index, 0o600))
	}
	r.start()
}

// interruptEverywhere cuts the power before each step that work takes on the disk,
// and fails each step in turn. It calls check on the broker that then comes up,
// alternately with the index from before the work and with none.
func (r *rig) interruptEverywhere(t *testing.T, work func() error, check func(finished bool)) {
	index, start, rng := r.savedIndex(), r.disk.Clone(), rand.New(rand.NewPCG(3, 4))
	var steps []simfs.Op
	var cuts []*simfs.FS
	var mu sync.Mutex
	attempt := func(atStep func(step int, op simfs.Op) error) error {
		step := 0
		r.disk.SetHook(func(op simfs.Op) error {
			if !op.Changes() {
				return nil
			}
			mu.Lock()
			defer mu.Unlock()
			step++
			return atStep(step-1, op)
		})
		defer r.disk.SetHook(nil)
		return work()
	}
	var doing string
	defer func() {
		if t.Failed() {
			t.Log("while checking", doing)
		}
	}()
	reopen := func(i int, disk *simfs.FS, finished bool) {
		r.reopenOn(disk, [][]byte{index, nil}[i%2])
		check(finished)
		r.verified("")
	}
	r.must(attempt(func(_ int, op simfs.Op) error {
		steps, cuts = append(steps, op), append(cuts, r.disk.Crash(rng))
		return nil
	}))
	if !slices.ContainsFunc(steps, func(op simfs.Op) bool { return op.Kind == simfs.Rename }) {
		t.Fatalf("the work replaced no file: %v", steps)
	}
	doing = "the finished work"
	reopen(0, r.disk.Crash(nil), true)
	for i, op := range steps {
		doing = fmt.Sprintf("a power cut before step %d, %v", i, op)
		reopen(i, cuts[i], false)

		doing = fmt.Sprintf("a failure of step %d, %v", i, op)
		r.reopenOn(start.Clone(), index)
		err := attempt(func(step int, _ simfs.Op) error {
			if step == i {
				return syscall.EIO
			}
			return nil
		})
		reopen(i+1, r.disk.Crash(rng), err == nil)
	}
}

// erasureCase names what to erase from the log that fillForErasure writes.
type erasureCase struct {
	what func(message broker.Receipt) broker.Erasure
	// doomed are the texts that must go, and left is what "chat.a" then replays.
	doomed, left []string
}

var erasureCases = map[string]erasureCase{
	"message": {
		func(m broker.Receipt) broker.Erasure { return broker.Erasure{Channel: "chat.a", Message: &m.ID} },
		[]string{"<first", "<edited"},
		[]string{"1 deleted erased: ", "2: <from bob>", "3 edit of 1 deleted erased: ", "4: <latest>", "5 edit of 1 deleted erased: ", "6 delete of 1"},
	},
	"channel": {
		func(broker.Receipt) broker.Erasure { return broker.Erasure{Channel: "chat.a"} },
		[]string{"<first", "<edited", "<from bob", "<latest"}, nil,
	},
	"principal": {
		func(broker.Receipt) broker.Erasure { return broker.Erasure{Principal: "ada"} },
		[]string{"<first", "<edited", "<latest", "<elsewhere", "(address"},
		[]string{"1 deleted erased: ", "2: <from bob>", "3 edit of 1 deleted erased: ", "4 deleted erased: ", "5 edit of 1 deleted erased: "},
	},
}

var erasureTexts = []string{"<first", "<edited", "<from bob", "<latest", "<elsewhere", "(address"}

// fillForErasure spreads a message and its edits over a sealed segment and the active one.
func fillForErasure(r *rig) (first broker.Receipt) {
	peer := userPeer("ada", "*")
	peer.Address = "(address)"
	ada, bob, p := r.connect(peer), r.user("bob"), keyedMessage("chat.a", "<first>", "<first key>")
	p.ClientID, p.Metadata = "<first id>", []byte(`{"note":"<first note>"}`)
	first = ada.publish(p)
	bob.say("chat.a", "<from bob>")
	ada.change(editOf("chat.a", first.ID, "<edited 1>"))
	ada.say("chat.b", "<elsewhere>")
	bob.say("filler", strings.Repeat(".", 3000))
	bob.say("filler", strings.Repeat(".", 2000))
	ada.say("chat.a", "<latest>")
	ada.change(editOf("chat.a", first.ID, "<edited 2>"))
	return first
}

func (c erasureCase) wantDone(r *rig) {
	r.t.Helper()
	for _, text := range erasureTexts {
		if slices.Contains(c.doomed, text) {
			r.wantGone(text)
		} else if len(r.filesHolding(text)) == 0 {
			r.t.Fatalf("%q was erased too", text)
		}
	}
	wantShown(r.t, r.replayOf("chat.a").Messages, c.left...)
	if n := len(r.as("root").everything("filler")); n != 2 {
		r.t.Fatalf("another channel has %d of its 2 messages", n)
	}
}

func eachErasure(t *testing.T, test func(*testing.T, erasureCase)) {
	t.Parallel()
	for name, c := range erasureCases {
		t.Run(name, func(t *testing.T) { t.Parallel(); test(t, c) })
	}
}

func TestErasedBytesLeaveEveryFileOnARealDisk(t *testing.T) {
	eachErasure(t, func(t *testing.T, c erasureCase) {
		r := newRig(t, broker.Options{FS: wal.Disk, SegmentSize: 4096})
		first := fillForErasure(r)
		r.must(r.Close())
		segments, err := filepath.Glob(filepath.Join(r.dir, "wal", "*.wal"))
		r.must(err)
		newest, err := os.OpenFile(slices.Max(segments), os.O_WRONLY|os.O_APPEND, 0)
		r.must(err)
		_, err = newest.WriteString(strings.Repeat("half of a resent <first> ", 4))
		r.must(err)
		r.must(newest.Close())
		r.start()
		if paths := r.filesHolding("<first"); len(paths) != 2 {
			t.Fatalf("the text is in %v; want a segment and a torn copy", paths)
		}
		before := r.verified("")

		erased := r.as("root").erase(c.what(first))
		r.acrossRestarts(func() {
			c.wantDone(r)
			r.verified(before.Head)
			orders := r.as("root").audit(broker.LogFilter{Kind: "erase"})
			if len(orders) != 1 || orders[0].ID != erased.ID || orders[0].Principal != "root" || erased.Records < 3 {
				t.Fatalf("the audit trail has %+v for %+v", orders, erased)
			}
		})
		if after := r.verified(""); after.Erased != erased.Records {
			t.Fatalf("%d records have lost their body, and %d were reported", after.Erased, erased.Records)
		}
		if again := r.user("ada").publish(keyedMessage("chat.a", "<first>", "<first key>")); again != asDuplicate(first) {
			t.Fatalf("a resend brought the message back: %+v", again)
		}
		r.as("root").erase(c.what(first))
		c.wantDone(r)
	})
}

func TestLaggingReaderGetsNoErasedTextFromMemory(t *testing.T) {
	eachErasure(t, func(t *testing.T, c erasureCase) {
		r := newRig(t, broker.Options{SegmentSize: 4096})
		var lagging []*puller
		for _, name := range []string{"chat.a", "chat.*"} {
			lagging = append(lagging, r.user("eve").pull(broker.Subscribe{Channel: name}))
		}
		prompt := r.user("dan").pull(broker.Subscribe{Channel: "*"})
		first := fillForErasure(r)
		shownOf(prompt.drain().Messages) // leaves their envelopes in memory too
		r.as("root").erase(c.what(first))
		for _, reader := range lagging {
			d := reader.drain()
			wantShown(t, slices.DeleteFunc(d.Messages, func(m *broker.Message) bool { return m.Channel != "chat.a" }), c.left...)
			if gap := slices.Contains(eventsOf(d.Notices), broker.EventGap); gap != (c.left == nil) {
				t.Fatalf("%s got the notices %+v", reader.Name(), d.Notices)
			}
		}
	})
}

func TestInterruptedErasureIsFinishedOrWasNeverOrdered(t *testing.T) {
	oneNodeOnly(t, "it replays the same work on old disks, and a stream cannot be wound back")
	eachErasure(t, func(t *testing.T, c erasureCase) {
		r := newRig(t, broker.Options{SegmentSize: 4096})
		what := c.what(fillForErasure(r))
		head := r.verified("").Head
		r.interruptEverywhere(t, func() error {
			_, err := r.as("root").Erase(r.ctx, what)
			return err
		}, func(finished bool) {
			if len(r.as("root").audit(broker.LogFilter{Kind: "erase"})) == 0 {
				if report := r.verified(head); finished || report.Erased > 0 {
					t.Fatalf("there is no order, yet %d records are erased and success is %v", report.Erased, finished)
				}
				r.as("root").erase(what)
			}
			c.wantDone(r)
			r.verified(head)
		})
	})
}

func TestFailedErasureIsFinishedByTheNextSweep(t *testing.T) {
	eachErasure(t, func(t *testing.T, c erasureCase) {
		r := newRig(t, broker.Options{SegmentSize: 4096})
		what, sealed := c.what(fillForErasure(r)), r.filesHolding("<first")[0]
		r.disk.SetHook(func(op simfs.Op) error {
			if op.Kind == simfs.Rename && filepath.Base(op.Path) == sealed {
				return syscall.EIO
			}
			return nil
		})
		_, err := r.as("root").Erase(r.ctx, what)
		wantRefusal(t, err, broker.Internal)
		r.restart() // the rest is served even while it cannot be finished
		r.user("bob").say("filler", "")
		r.disk.SetHook(nil)
		r.must(r.Sweep(r.ctx))
		for _, text := range c.doomed {
			r.wantGone(text)
		}
		r.verified("")
	})
}

func TestAuthorsErasuresAreRationed(t *testing.T) {
	t.Parallel()
	r := newRig(t, broker.Options{})
	ada := r.user("ada")
	what := broker.Erasure{Channel: "a", Message: new(ada.say("a", "").ID)}
	for range 100 {
		ada.erase(what)
	}
	var err error
	for i := 0; i < 10 && err == nil; i++ { // a slow run earns a few more
		_, err = ada.Erase(r.ctx, what)
	}
	wantRefusal(t, err, broker.Limit)
	r.as("root").erase(what)
}

func TestErasureReachesTheEditsOfAnExpiredMessage(t *testing.T) {
	t.Parallel()
	r := newRig(t, broker.Options{Retention: []broker.RetentionRule{{Pattern: "a", MaxAge: time.Hour}}})
	ada := r.user("ada")
	id := ada.say("a", "<first>").ID
	r.clock.advance(2 * time.Hour)
	ada.change(editOf("a", id, "<edited>"))
	ada.say("a", "next")
	r.must(r.Sweep(r.ctx))
	r.as("root").erase(broker.Erasure{Channel: "a", Message: &id})
	r.wantGone("<edited")
	wantTexts(t, ada.everything("a"), "next")
}

func TestErasingAModeratorKeepsUnreadCountsTrue(t *testing.T) {
	t.Parallel()
	r := newRig(t, broker.Options{})
	r.as("moderator").change(editOf("a", r.user("ada").say("a", "rude").ID, "polite"))
	r.as("root").erase(broker.Erasure{Principal: "moderator"})
	r.acrossRestarts(func() {
		bob := r.user("bob")
		shown := slices.DeleteFunc(bob.everything("a"), func(m *broker.Message) bool { return m.Deleted })
		bob.wantUnread("a", 0, uint64(len(shown)))
	})
}

func TestErasuresAndSweepsRaceWithWritersAndClose(t *testing.T) {
	t.Parallel()
	r := newRig(t, broker.Options{
		Now: time.Now, SegmentSize: 2048, SweepInterval: time.Millisecond, ActivityAge: time.Millisecond,
		Retention: []broker.RetentionRule{{Pattern: "*", MaxCount: 20}},
	})
	var writing sync.WaitGroup
	var erased [4][]string
	enough := make(chan struct{}, len(erased))
	for w := range erased {
		a := r.as(fmt.Sprint("writer", w))
		writing.Go(func() {
			tell := sync.OnceFunc(func() { enough <- struct{}{} })
			defer tell()
			for i := 0; ; i++ {
				text := fmt.Sprintf("<racing %d %d>", w, i)
				receipt, err := a.Publish(r.ctx, textMessage("a", text))
				if err == nil && i%2 == 0 {
					if _, err = a.Erase(r.ctx, broker.Erasure{Channel: "a", Message: &receipt.ID}); err == nil {
						erased[w] = append(erased[w], text)
					}
				}
				if i == 20 {
					tell()
				}
				if err != nil && !broker.NotFound.Is(err) {
					if !broker.Unavailable.Is(err) || i < 20 {
						t.Errorf("writer %d, message %d: %v", w, i, err)
					}
					return
				}
			}
		})
	}
	for range erased {
		<-enough
	}
	r.must(r.Close())
	writing.Wait()
	for _, text := range slices.Concat(erased[:]...) {
		r.wantGone(text)
	}
	r.verified("")
}
