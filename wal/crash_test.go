package wal_test

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/annal-project/annal/internal/simfs"
	"github.com/annal-project/annal/wal"
)

const crashSegmentSize = 4096

func crashOptions(disk *simfs.FS) wal.Options {
	return wal.Options{FS: disk, SegmentSize: crashSegmentSize}
}

// state is what a log holds. Its records begin at position 1, even once removed.
type state struct {
	records []wal.Record
	first   uint64
	head    wal.Head
}

// promise is the log before and after the call under way. A crash must leave one
// of the two, except that a removal may stop between segments.
type promise struct{ before, after state }

// life takes a log through every kind of change, and tracks what it has promised.
type life struct {
	disk *simfs.FS
	log  *wal.Log
	promise
	// step names the call under way.
	step string
}

func newLife() *life {
	disk, empty := simfs.New(), state{first: 1}
	_ = disk.MkdirAll(simDir) // for Verify, which does not make it
	return &life{disk: disk, promise: promise{empty, empty}}
}

// run stops at the first error.
func (l *life) run() error {
	for _, step := range []func() error{
		l.open, l.append(10), l.append(700, 0, 900), l.append(1500),
		l.append(1200, 30), // rolls over
		l.append(6000),     // is larger than a segment
		l.append(5, 5, 5, 5), l.seal, l.rewrite(0), l.rewrite(3), l.close,
		l.open, l.append(600), l.removeThrough(6), l.append(2000, 100), l.close,
		l.open, l.append(20), l.append(2500), l.removeThrough(100), l.append(1), l.close,
	} {
		if err := step(); err != nil {
			return err
		}
		l.before = l.after
	}
	return nil
}

func (l *life) open() (err error) {
	l.step, l.log = "open", nil
	l.log, err = wal.Open(simDir, crashOptions(l.disk))
	return err
}

func (l *life) close() error {
	l.step = "close"
	return l.log.Close()
}

func (l *life) seal() error {
	l.step = "seal"
	return l.log.Seal()
}

func (l *life) append(bodySizes ...int) func() error {
	return func() error {
		batch, records := batchAfter(l.before.head, epoch, bodySizes...)
		l.step, l.after.head, l.after.records = "append", batch.Head(), slices.Concat(l.before.records, records)
		return l.log.Append(batch)
	}
}

func (l *life) rewrite(segment int) func() error {
	return func() error {
		s := l.log.Segments()[segment]
		l.step, l.after.records = "rewrite", rewritten(l.before.records, s, everyForm)
		return l.log.Rewrite(s.First, everyForm)
	}
}

func (l *life) removeThrough(position uint64) func() error {
	return func() error {
		for _, s := range l.log.Segments() {
			if s.First <= position+1 {
				l.after.first = s.First
			}
		}
		l.step = "remove"
		return l.log.RemoveThrough(position)
	}
}

// at adds to a failure how the test got there.
type at struct {
	tester
	place string
}

func (a at) Fatalf(format string, args ...any) {
	a.Helper()
	a.tester.Fatalf("%s: %s", a.place, fmt.Sprintf(format, args...))
}

// heldBy returns the state that the log is in, which must be one that was promised.
func (p promise) heldBy(t tester, log *wal.Log) state {
	t.Helper()
	first, records := log.First(), readAll(t, log)
	for _, s := range []state{p.before, p.after} {
		if first >= p.before.first && first <= p.after.first && log.Head() == s.head && slices.EqualFunc(records, s.records[first-1:], same) {
			s.first = first
			return s
		}
	}
	t.Fatalf("the log holds positions %d to %d, which is neither what it held (%d to %d) nor what it was about to (%d to %d)",
		first, log.Head().Position(), p.before.first, len(p.before.records), p.after.first, len(p.after.records))
	return state{}
}

// check recovers the log on disk. It must keep the promise, and whatever it
// then shows or acknowledges must survive another power cut.
func (p promise) check(t tester, disk *simfs.FS) {
	t.Helper()
	summary, err := verify(disk, simDir)
	must(t, err)
	log := open(t, simDir, crashOptions(disk))
	disk.SetHook(nil)
	shown := p.heldBy(t, log)
	if summary.Head != shown.head {
		t.Fatalf("Verify found the head %v and Open %v", summary.Head, shown.head)
	}
	if left := pathsEnding(disk.Files(), ".tmp"); len(left) > 0 {
		t.Fatalf("recovery left %q", left)
	}
	promise{shown, shown}.heldBy(at{t, "power cut after recovery"}, open(t, simDir, crashOptions(disk.Crash(nil))))

	shown.records = slices.Concat(shown.records, add(t, log, 40))
	shown.head = log.Head()
	after := disk.Crash(nil)
	_, err = verify(after, simDir)
	must(t, err)
	promise{shown, shown}.heldBy(at{t, "power cut after the next append"}, open(t, simDir, crashOptions(after)))
	if must(t, log.Close()); disk.OpenFiles() > 0 {
		t.Fatalf("%d files are still open", disk.OpenFiles())
	}
}

// checkInterrupted is check with a power cut, and an error, at each step of recovery.
func (p promise) checkInterrupted(t tester, disk *simfs.FS, rng *rand.Rand) {
	t.Helper()
	untouched, steps := disk.Clone(), 0
	disk.SetHook(func(op simfs.Op) error {
		if op.Changes() {
			steps++
			p.check(at{t, "power cut in recovery before " + op.String()}, disk.Crash(rng))
		}
		return nil
	})
	p.check(t, disk)
	for step := range steps {
		disk := untouched.Clone()
		failed := failAt(disk, step, simfs.Op.Changes)
		if _, err := wal.Open(simDir, crashOptions(disk)); !errors.Is(err, syscall.EIO) || disk.OpenFiles() > 0 {
			t.Fatalf("a failed %s in recovery gave %v and left %d files open", failed, err, disk.OpenFiles())
		}
		p.check(at{t, "after a failed " + failed.String() + " in recovery"}, disk)
	}
}

// failAt fails one operation, counting from 0 those that match, and notes which.
func failAt(disk *simfs.FS, step int, counts func(simfs.Op) bool) *simfs.Op {
	var failed simfs.Op
	disk.SetHook(func(op simfs.Op) error {
		if !counts(op) {
			return nil
		}
		if step--; step != -1 {
			return nil
		}
		failed = op
		return syscall.EIO
	})
	return &failed
}

// atEveryStep calls visit before each change that a log's life makes to the disk.
func atEveryStep(t *testing.T, visit func(t tester, l *life, op simfs.Op)) {
	l, seen := newLife(), map[string]bool{}
	l.disk.SetHook(func(op simfs.Op) error {
		if op.Changes() {
			seen[l.step] = true
			visit(at{t, fmt.Sprintf("in %s at position %d, before %s", l.step, len(l.before.records), op)}, l, op)
		}
		return nil
	})
	must(t, l.run())
	if len(seen) != 6 || l.after.first < 10 {
		t.Fatalf("the life has lost some of its steps: %v, ending with first position %d", seen, l.after.first)
	}
}

func TestPowerCutAtEveryStep(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 1))
	atEveryStep(t, func(t tester, l *life, _ simfs.Op) {
		l.check(t, l.disk.Crash(nil))
		for range 8 {
			l.check(t, l.disk.Crash(rng))
		}
	})
}

func TestRecoveryIsInterruptedAtEveryStep(t *testing.T) {
	rng := rand.New(rand.NewPCG(2, 2))
	atEveryStep(t, func(t tester, l *life, _ simfs.Op) {
		l.checkInterrupted(at{t, "killed"}, l.disk.Clone(), rng)
		l.checkInterrupted(at{t, "power cut"}, l.disk.Crash(rng), rng)
	})
}

func TestNothingIsReadableBeforeItsSync(t *testing.T) {
	atEveryStep(t, func(t tester, l *life, op simfs.Op) {
		if l.step != "append" || !strings.HasSuffix(op.Path, ".wal") {
			return
		}
		promise{l.before, l.before}.heldBy(t, l.log)
		next := l.after.records[len(l.before.records)]
		if _, err := l.log.Get(next.Position); err == nil {
			t.Fatalf("Get returned a record that is not synced")
		}
		if held, err := l.log.Holds(next.ID); held || err != nil {
			t.Fatalf("Holds gave %v, %v for a record that is not synced", held, err)
		}
	})
}

// checkAfterFailure takes a life that ended in an error, on a disk that works again.
func (l *life) checkAfterFailure(t tester, cause error, rng *rand.Rand) {
	t.Helper()
	if l.step != "open" && l.step != "close" {
		if shown := l.heldBy(t, l.log); shown.head != l.before.head {
			t.Fatalf("a batch that failed is readable")
		}
		if l.step != "rewrite" { // which leaves the log as it was, or rewritten
			batch, _ := batchAfter(l.log.Head(), epoch, 1)
			for _, err := range []error{l.log.Append(batch), l.log.Seal(), l.log.RemoveThrough(100)} {
				if !errors.Is(err, cause) {
					t.Fatalf("a later change gave %v, want the first failure again", err)
				}
			}
		} else if left := pathsEnding(l.disk.Files(), ".tmp"); len(left) > 0 {
			t.Fatalf("a copy of the records was left in %q", left)
		}
		must(t, l.log.Close())
	}
	l.check(at{t, "power cut"}, l.disk.Crash(rng))
	l.check(at{t, "restart"}, l.disk)
}

func TestErrorAtEveryStep(t *testing.T) {
	rng := rand.New(rand.NewPCG(3, 3))
	for step := 0; ; step++ {
		l := newLife()
		failed := failAt(l.disk, step, func(simfs.Op) bool { return true })
		err := l.run()
		if failed.Kind == "" {
			must(t, err)
			return
		}
		t := at{t, fmt.Sprintf("failed %s in %s at position %d", failed, l.step, len(l.before.records))}
		if !errors.Is(err, syscall.EIO) {
			t.Fatalf("got %v, want the disk's error", err)
		}
		if failed.Kind == simfs.Sync && l.step == "append" {
			l.checkInterrupted(t, l.disk.Clone(), rng)
		}
		l.checkAfterFailure(t, syscall.EIO, rng)
	}
}

func TestDiskFillsAtEveryStep(t *testing.T) {
	rng, failedIn := rand.New(rand.NewPCG(4, 4)), map[string]bool{}
	for _, room := range []int64{0, 30, 600} {
		for step, reached := 0, true; reached; step++ {
			l, writes := newLife(), 0
			l.disk.SetHook(func(op simfs.Op) error {
				if op.Kind == simfs.Write {
					if writes++; writes == step+1 {
						l.disk.SetCapacity(l.disk.Used() + room)
					}
				}
				return nil
			})
			err := l.run()
			if reached = writes > step; err == nil {
				continue
			}
			t := at{t, fmt.Sprintf("%d bytes free at write %d, in %s", room, step, l.step)}
			if failedIn[l.step] = true; !errors.Is(err, syscall.ENOSPC) {
				t.Fatalf("got %v, want ENOSPC", err)
			}
			// A restart with the disk still full may fail, but must lose nothing.
			full := l.disk.Clone()
			full.SetCapacity(full.Used())
			if _, err := wal.Open(simDir, crashOptions(full)); err != nil && !errors.Is(err, syscall.ENOSPC) {
				t.Fatalf("a restart on the full disk gave %v", err)
			}
			l.check(t, full.Clone())

			l.disk.SetHook(nil)
			l.disk.SetCapacity(1 << 30)
			l.checkAfterFailure(t, syscall.ENOSPC, rng)
		}
	}
	if !failedIn["open"] || !failedIn["append"] || !failedIn["rewrite"] {
		t.Errorf("the disk filled only in %v", failedIn)
	}
}
