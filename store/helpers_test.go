package store

import (
	"context"
	"flag"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/annal-project/annal/internal/simfs"
	"github.com/annal-project/annal/wal"
)

// Property tests are repeatable by default; -rapid.seed=0 draws a fresh seed.
func init() {
	_ = flag.Set("rapid.seed", "1")
	_ = flag.Set("rapid.checks", "40")
	_ = flag.Set("rapid.nofailfile", "true")
}

// tester is what the helpers need of a *testing.T or a *rapid.T.
type tester interface {
	Helper()
	Fatalf(format string, args ...any)
	Cleanup(func())
}

// fixture is an index and its log, written as the broker writes them.
type fixture struct {
	*Store
	t     tester
	file  string
	log   *wal.Log
	now   time.Time
	frame wal.Batch
	// rebuilds counts the times that Open gave up on the index file.
	rebuilds int
}

func newFixture(t tester) *fixture {
	t.Helper()
	dir, err := os.MkdirTemp("", "annal-store-test")
	f := &fixture{t: t, file: filepath.Join(dir, "index.db"), now: time.Date(2026, time.January, 1, 0, 0, 0, 0, time.UTC)}
	f.must(err)
	f.log, err = wal.Open("wal", wal.Options{FS: simfs.New(), SegmentSize: 256 << 10})
	f.must(err)
	t.Cleanup(func() {
		if f.Store != nil {
			f.kill()
		}
		_ = f.log.Close()
		_ = os.RemoveAll(dir)
	})
	f.open()
	return f
}

func (f *fixture) must(err error) {
	f.t.Helper()
	if err != nil {
		f.t.Fatalf("unexpected error: %v", err)
	}
}

// Write counts the warnings of the store's logger.
func (f *fixture) Write(line []byte) (int, error) {
	f.rebuilds++
	return len(line), nil
}

func (f *fixture) open() {
	f.t.Helper()
	var err error
	logger := slog.New(slog.NewTextHandler(f, &slog.HandlerOptions{Level: slog.LevelWarn}))
	f.Store, err = Open(context.Background(), f.file, f.log, logger)
	f.must(err)
}

func (f *fixture) close() {
	f.t.Helper()
	s := f.Store
	f.Store = nil
	f.must(s.Close())
}

// stopBackground leaves checkpoints to the test and to back-pressure.
func (f *fixture) stopBackground() {
	close(f.stop)
	f.background.Wait()
	f.stop = make(chan struct{})
}

// kill closes the index without a last checkpoint.
func (f *fixture) kill() {
	f.stopBackground()
	_ = f.disk.db.Close()
	f.Store = nil
}

func (f *fixture) begin() *Tx {
	f.t.Helper()
	tx, err := f.Begin()
	f.must(err)
	f.frame.Reset(f.log.Head())
	return tx
}

// add applies a record, giving it an ID and, if it is a publish, a seq.
func (f *fixture) add(tx *Tx, r wal.Record) *wal.Record {
	if r.Kind == KindPublish {
		r.Seq = tx.Channel(r.Channel).Seq + 1
	}
	r.ID = wal.NextID(f.frame.Head().ID, f.now, 0x5eed0000)
	r.SetBody([16]byte{}, r.Body)
	f.frame.Add(&r)
	tx.Apply(&r)
	return &r
}

func (f *fixture) commit(tx *Tx) []string {
	f.t.Helper()
	f.must(tx.Err())
	f.must(f.log.Append(&f.frame))
	return tx.Commit()
}

// write commits count records as one batch.
func (f *fixture) write(count int, record func(i int) wal.Record) {
	f.t.Helper()
	tx := f.begin()
	for i := range count {
		f.add(tx, record(i))
	}
	f.commit(tx)
}

func message(channel string, size uint64) wal.Record {
	return wal.Record{Kind: KindPublish, Channel: channel, Principal: "ann", Args: MessageArgs{Size: size}.Append(nil)}
}

func wantSame[T comparable](t tester, what string, got, want []T) {
	t.Helper()
	if slices.Equal(got, want) {
		return
	}
	i := 0
	for i < min(len(got), len(want)) && got[i] == want[i] {
		i++
	}
	t.Fatalf("%s: got %d and want %d; from index %d got %v and want %v",
		what, len(got), len(want), i, got[i:min(i+4, len(got))], want[i:min(i+4, len(want))])
}
