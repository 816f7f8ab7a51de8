package wal_test

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/oklog/ulid/v2"

	"github.com/annal-project/annal/internal/simfs"
	"github.com/annal-project/annal/wal"
)

func simulated(t *testing.T, segmentSize int64) (*wal.Log, *simfs.FS) {
	disk := simfs.New()
	return open(t, simDir, wal.Options{FS: disk, SegmentSize: segmentSize}), disk
}

func TestIDsRiseWhateverTheClockDoes(t *testing.T) {
	disk := simfs.New()
	var last ulid.ULID
	for _, now := range []time.Time{{}, epoch, epoch, epoch.Add(-time.Hour), time.Unix(-5, 0), epoch.AddDate(20000, 0, 0), epoch} {
		disk = disk.Crash(nil)
		log := open(t, simDir, wal.Options{FS: disk, SegmentSize: 1})
		batch, records := batchAfter(log.Head(), now, 1, 1)
		must(t, log.Append(batch))
		for _, r := range records {
			if r.ID.Compare(last) <= 0 {
				t.Fatalf("at %v, %s follows %s", now, r.ID, last)
			}
			last = r.ID
		}
	}
	if summary, err := verify(disk, simDir); err != nil || summary.Head.Position() != 14 {
		t.Errorf("Verify gave %+v, %v", summary, err)
	}
}

func TestSecondProcessIsRefusedUntilTheFirstDies(t *testing.T) {
	const variable = "WAL_TEST_HOLD"
	if dir := os.Getenv(variable); dir != "" {
		log := open(t, dir, wal.Options{})
		defer log.Close()
		add(t, log, 10)
		fmt.Println("holding")
		_, _ = io.Copy(io.Discard, os.Stdin) // until the parent is gone
		return
	}
	dir := filepath.Join(t.TempDir(), "new", "wal")
	first := exec.CommandContext(t.Context(), os.Args[0], "-test.run=^"+t.Name()+"$")
	first.Env = append(os.Environ(), variable+"="+dir)
	_, inErr := first.StdinPipe()
	out, outErr := first.StdoutPipe()
	must(t, errors.Join(inErr, outErr, first.Start()))
	if line, _ := bufio.NewReader(out).ReadString('\n'); line != "holding\n" {
		t.Fatalf("the first process said %q", line)
	}
	before := filesIn(t, dir)
	if _, err := wal.Open(dir, wal.Options{}); !errors.Is(err, wal.ErrLocked) {
		t.Fatalf("got %v, want ErrLocked", err)
	}
	wantUnchanged(t, before, filesIn(t, dir))
	must(t, first.Process.Kill())
	_ = first.Wait() // reports the kill
	log := open(t, dir, wal.Options{})
	defer log.Close()
	wantRecords(t, readAll(t, log), []wal.Record{recordAfter(ulid.ULID{}, epoch, 10)})
}

func TestMisuseIsRefusedAndChangesNothing(t *testing.T) {
	log, disk := simulated(t, 1)
	stale, _ := batchAfter(log.Head(), epoch, 1)
	records := slices.Concat(add(t, log, 1, 1), add(t, log, 1))
	before := disk.Files()
	for name, err := range map[string]error{
		"a batch built on an old head":    log.Append(stale),
		"position 0":                      log.Read([]uint64{0}, nil),
		"a position past the head":        log.Read([]uint64{3, 4, 3}, func(*wal.Record) bool { return true }),
		"a rewrite of the active segment": log.Rewrite(3, all(wal.Erased)),
		"a rewrite from mid-segment":      log.Rewrite(2, all(wal.Erased)),
		"a form that does not exist":      log.Rewrite(1, all(wal.Expired+1)),
		"an error from choose":            log.Rewrite(1, func(*wal.Record) (wal.Form, error) { return wal.Erased, io.EOF }),
	} {
		if err == nil {
			t.Errorf("%s was accepted", name)
		}
	}
	wantUnchanged(t, before, disk.Files())
	records = append(records, add(t, log, 1)...)
	wantRecords(t, readAll(t, log), records)
}

// Another process may own the folder by then.
func TestClosedLogTouchesNothing(t *testing.T) {
	log, disk := simulated(t, 1)
	add(t, log, 1)
	add(t, log, 1)
	must(t, log.Close())
	disk.SetHook(func(op simfs.Op) error {
		t.Errorf("%s after Close", op)
		return nil
	})
	batch, _ := batchAfter(log.Head(), epoch, 1)
	_, readErr := log.Get(1)
	for i, err := range []error{readErr, log.Append(batch), log.Seal(), log.Rewrite(1, everyForm), log.RemoveThrough(1), log.RemoveTornCopies()} {
		if !errors.Is(err, wal.ErrClosed) {
			t.Errorf("call %d gave %v, want ErrClosed", i, err)
		}
	}
	must(t, log.Close())
}

func TestFailureIsRepeatedUnchanged(t *testing.T) {
	log, disk := simulated(t, 1)
	failAt(disk, 0, simfs.Op.Changes)
	batch, _ := batchAfter(log.Head(), epoch, 1)
	first := log.Append(batch)
	for range 3 {
		if err := log.RemoveThrough(1); !errors.Is(err, syscall.EIO) || err.Error() != first.Error() {
			t.Fatalf("got %q, want %q", err, first)
		}
	}
}

func TestCopyOfALogHasTheSameChain(t *testing.T) {
	original, _ := simulated(t, 1)
	add(t, original, 10, 0)
	add(t, original, 2000)
	var batch wal.Batch // never reset
	for _, r := range readAll(t, original) {
		batch.Add(&r)
	}
	duplicate, disk := simulated(t, 0)
	must(t, duplicate.Append(&batch))
	if summary, err := verify(disk, simDir); err != nil || summary.Head != original.Head() {
		t.Errorf("Verify gave %+v, %v; want the head %v", summary, err, original.Head())
	}
}

func TestRewriteTakesBodiesAndSaltsOffTheDisk(t *testing.T) {
	log, disk := simulated(t, 0)
	var records []wal.Record
	for range 4 { // enough for the copy to need several frames
		records = append(records, add(t, log, 100<<10, 100<<10, 100<<10)...)
	}
	must(t, errors.Join(log.Seal(), log.Rewrite(1, everyForm)))
	wantRecords(t, readAll(t, log), rewritten(records, log.Segments()[0], everyForm))
	disk = disk.Crash(nil)
	var everything []byte
	for _, data := range disk.Files() {
		everything = append(everything, data...)
	}
	for _, r := range records {
		body, salt := bytes.Contains(everything, []byte(marker(r.Position))), bytes.Contains(everything, r.Salt[:])
		if form, _ := everyForm(&r); body != (form == wal.Whole) || salt != body {
			t.Errorf("position %d has form %d; body on disk: %v; salt: %v", r.Position, form, body, salt)
		}
	}
	if summary, err := verify(disk, simDir); err != nil || summary.Head != log.Head() {
		t.Errorf("Verify gave %+v, %v", summary, err)
	}
}

func TestOpenFilesAreBounded(t *testing.T) {
	log, disk := simulated(t, 1)
	var records []wal.Record
	for range 300 {
		records = append(records, add(t, log, 1)...)
	}
	for range 2 {
		wantRecords(t, readAll(t, log), records)
	}
	if n := disk.OpenFiles(); n > 256+2 {
		t.Errorf("%d files are open, want at most 256 with the active segment and the mark", n)
	}
}

func TestVerifyVisitsReportsProgressAndStops(t *testing.T) {
	var chains []wal.Hash
	var done, total int64
	summary, err := wal.Verify(t.Context(), goldenDir, wal.VerifyOptions{
		Visit:    func(_ *wal.Record, chain wal.Hash) error { chains = append(chains, chain); return nil },
		Progress: func(d, t int64) { done, total = d, t },
	})
	if err != nil || len(chains) != 10 || chains[9] != summary.Head.Chain || done == 0 || done != total {
		t.Errorf("got %v after %d records and %d of %d bytes", err, len(chains), done, total)
	}
	_, err = wal.Verify(t.Context(), goldenDir, wal.VerifyOptions{Visit: func(*wal.Record, wal.Hash) error { return io.EOF }})
	if !errors.Is(err, io.EOF) {
		t.Errorf("got %v, want the error from Visit", err)
	}
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if _, err := wal.Verify(ctx, goldenDir, wal.VerifyOptions{}); !errors.Is(err, context.Canceled) {
		t.Errorf("got %v, want the context's error", err)
	}
}
