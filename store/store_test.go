package store

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"os"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"

	"go.etcd.io/bbolt"
	"golang.org/x/sync/errgroup"

	"github.com/annal-project/annal/wal"
)

func TestReadsAreConsistentDuringCommitsAndCheckpoints(t *testing.T) {
	f := newFixture(t)
	var written atomic.Bool
	var group errgroup.Group
	untilWritten := func(do func() error) {
		group.Go(func() (err error) {
			for err == nil && !written.Load() {
				err = do()
			}
			return err
		})
	}
	defer func() {
		written.Store(true)
		if err := group.Wait(); err != nil {
			t.Error(err)
		}
	}()

	// Message n of the channel is at position 2n-1, and a cursor or a trim follows it.
	s, rng := f.Store, rand.New(rand.NewPCG(1, 1))
	untilWritten(s.Checkpoint)
	untilWritten(func() error {
		last := wal.Position(s.Last())
		position, limit := last-min(last, rng.Uint64N(6000)), 1+rng.Uint64N(1500)
		state, found, err := s.After("a", position, int(limit))
		first := max((position+1)/2, state.TrimmedSeq) + 1
		err = errors.Join(err, checkOdd("After", found, first, min(state.Seq, first+limit-1)))
		state, found, readErr := s.Through("a", position, int(limit))
		end := (position + 1) / 2
		if state.Seq < last/2 {
			return fmt.Errorf("the channel is at %d after the log reached %d", state.Seq, last)
		}
		return errors.Join(err, readErr, checkOdd("Through", found, max(state.TrimmedSeq, end-min(end, limit))+1, end))
	})
	untilWritten(func() error {
		last := wal.Position(s.Last())
		if last == 0 {
			return nil
		}
		got, _, err := s.Get(Cursors, AppendKey(nil, "ann", "c", "a"))
		var ranged Entry
		err = errors.Join(err, s.Range(Cursors, nil, nil, func(_ string, e Entry) bool { ranged = e; return true }))
		names, namesErr := s.ChannelNames("", "", 10)
		if got.Position < last || ranged.Position < got.Position || len(names) != 1 {
			return fmt.Errorf("at %d: the cursor was at %d and then %d, and the channels were %q", last, got.Position, ranged.Position, names)
		}
		return errors.Join(err, namesErr)
	})

	var messages []*wal.Record
	cursor := wal.Record{Kind: KindCursor, Channel: "a", Principal: "ann", Args: CursorArgs{Name: "c"}.Append(nil)}
	for batch := range 400 {
		tx := f.begin()
		for i := range 50 {
			messages = append(messages, f.add(tx, message("a", 1)))
			if through := messages[max(len(messages)-2000, 0)]; i == 0 && batch > 50 && batch%8 == 0 {
				f.add(tx, wal.Record{Kind: KindTrim, Channel: "a", Args: TrimArgs{Seq: through.Seq, ID: through.ID}.Append(nil)})
			} else {
				f.add(tx, cursor)
			}
		}
		if f.commit(tx); batch%10 == 0 { // keeps the writer from outrunning the others
			f.must(s.Checkpoint())
		}
	}
}

// checkOdd wants the positions 2n-1 for each n from first to last.
func checkOdd(what string, found []uint64, first, last uint64) error {
	if want := max(last+1, first) - first; uint64(len(found)) != want {
		return fmt.Errorf("%s gave %d positions, want messages %d to %d", what, len(found), first, last)
	}
	for i, position := range found {
		if seq := first + uint64(i); position != 2*seq-1 {
			return fmt.Errorf("%s gave position %d for message %d", what, position, seq)
		}
	}
	return nil
}

// applyOnly commits records to the index alone, which spares writing a large log.
func (f *fixture) applyOnly(count int, record func(i int) wal.Record) error {
	tx, err := f.Begin()
	if err != nil {
		return err
	}
	id := f.Last()
	for i := range count {
		r := record(i)
		id = wal.NextID(id, f.now, 0)
		r.ID, r.Position, r.Seq = id, wal.Position(id), tx.Channel(r.Channel).Seq+1
		tx.Apply(&r)
	}
	tx.Commit()
	return tx.Err()
}

func TestBackPressureBoundsTheBacklog(t *testing.T) {
	large := message("a", 1<<20)
	large.Body = make([]byte, 1<<20)
	for name, c := range map[string]struct {
		record       wal.Record
		batch, limit int
	}{
		"records": {message("a", 1), 10_000, 2 * checkpointRecords},
		"bytes":   {large, 10, 2 * checkpointBytes >> 20},
	} {
		t.Run(name, func(t *testing.T) {
			f := newFixture(t)
			f.stopBackground()
			record, batches := func(int) wal.Record { return c.record }, 3*c.limit/c.batch
			for range batches {
				if f.must(f.applyOnly(c.batch, record)); f.Backlog() >= uint64(c.limit+c.batch) {
					t.Fatalf("the backlog reached %d records, over the limit of %d and one batch", f.Backlog(), c.limit)
				}
			}

			f.must(f.disk.db.Close()) // no checkpoint can succeed now
			var err error
			for i := 0; i < batches && err == nil; i++ {
				err = f.applyOnly(c.batch, record)
			}
			if err == nil || f.Backlog() >= uint64(c.limit+c.batch) {
				t.Fatalf("without checkpoints the backlog reached %d records, with error %v", f.Backlog(), err)
			}
		})
	}
}

func TestFailedCheckpointIsMadeUpByTheNext(t *testing.T) {
	f := newFixture(t)
	keyed := func(i int) wal.Record {
		r := message("a", 1)
		r.Key = strconv.Itoa(i)
		return r
	}
	f.write(2000, keyed)
	f.disk.db.MaxSize = 1
	if f.Checkpoint() == nil {
		t.Fatal("the checkpoint fitted an index that may not grow")
	}
	f.disk.db.MaxSize = 0
	f.write(1, func(int) wal.Record { return message("b", 1) })
	f.close()
	f.open()
	_, positions, err := f.After("a", 0, 5000)
	f.must(err)
	_, found, err := f.Get(Keys, []byte("1999"))
	if f.must(err); len(positions) != 2000 || !found || f.Backlog() != 0 {
		t.Fatalf("got %d of 2000 positions, the key found %t, and a backlog of %d", len(positions), found, f.Backlog())
	}
}

func TestEvictingIdleChannelsLosesNothing(t *testing.T) {
	const count = maxIdleChannels + 1000
	f := newFixture(t)
	f.stopBackground()
	name := func(i int) string { return "c" + strconv.Itoa(1_000_000+i) }
	f.must(f.applyOnly(count, func(i int) wal.Record { return message(name(i), 1) }))
	f.must(f.Checkpoint())
	// Every twentieth channel has news that bbolt lacks when the eviction runs.
	everyTwentieth := func(i int) wal.Record { return message(name(20*i), 1) }
	f.must(f.applyOnly(count/20/100, everyTwentieth))
	if len(f.channels) > maxIdleChannels {
		t.Fatalf("%d channels are in memory, over the limit of %d", len(f.channels), maxIdleChannels)
	}
	f.must(f.applyOnly(count/20, everyTwentieth))
	for i := 0; i < count; i += 10 {
		want := []uint64{uint64(i + 1)}
		if i%20 == 0 && i/20 < count/20/100 {
			want = append(want, uint64(count+i/20+1))
		}
		if i%20 == 0 {
			want = append(want, uint64(count+count/20/100+i/20+1))
		}
		state, got, err := f.After(name(i), 0, 10)
		f.must(err)
		if wantSame(t, name(i), got, want); state.Seq != uint64(len(want)) {
			t.Fatalf("%s is at seq %d, want %d", name(i), state.Seq, len(want))
		}
	}
}

func (f *fixture) storedKeys(b bucket) (count int) {
	f.must(f.disk.view(func(tx *bbolt.Tx) { count = tx.Bucket([]byte(b)).Stats().KeyN }))
	return count
}

func TestExpiredEntriesAndTrimmedRunsLeaveTheFile(t *testing.T) {
	f := newFixture(t)
	f.write(3*minExpirySweep, func(i int) wal.Record {
		r := message("a", 1)
		r.Key = strconv.Itoa(i)
		return r
	})
	if f.must(f.Checkpoint()); f.storedKeys(runs) == 0 || f.storedKeys(tableBuckets[Keys]) == 0 {
		t.Fatal("the checkpoint wrote no runs or no keys")
	}
	f.now = f.now.Add(keyWindow)
	trim := wal.Record{Kind: KindTrim, Channel: "a", Args: TrimArgs{Seq: 3 * minExpirySweep, ID: f.Last()}.Append(nil)}
	for _, r := range []wal.Record{trim, {Kind: KindRead}, {Kind: KindRead}} {
		f.write(1, func(int) wal.Record { return r })
		f.must(f.Checkpoint())
	}
	if runs, keys := f.storedKeys(runs), f.storedKeys(tableBuckets[Keys]); runs+keys > 0 {
		t.Fatalf("%d runs and %d keys are left", runs, keys)
	}
}

func TestIndexHoldsNoContent(t *testing.T) {
	f := newFixture(t)
	f.write(500, func(i int) wal.Record {
		r := message("the.channel", 14)
		r.Body, r.Key, r.Source, r.SourceSeq = []byte("secret payload"), strconv.Itoa(i), "producer", uint64(i+1)
		return r
	})
	f.close()
	file, err := os.ReadFile(f.file)
	if f.must(err); !bytes.Contains(file, []byte("the.channel")) || bytes.Contains(file, []byte("secret")) {
		t.Fatal("the index should have the channel's name and none of its content")
	}
}

func TestUnknownKindOfRecordStopsTheOpening(t *testing.T) {
	f := newFixture(t)
	f.add(f.begin(), wal.Record{Kind: 250})
	f.must(f.log.Append(&f.frame))
	f.close()
	_, err := Open(context.Background(), f.file, f.log, slog.New(slog.DiscardHandler))
	if err == nil || !strings.Contains(err.Error(), "kind 250") {
		t.Fatalf("got error %v, want one that names the kind", err)
	}
}

// The window for this race is too narrow to hit by chance.
func TestViewFromBeforeAStoredTrimIsBroughtUpToDate(t *testing.T) {
	f := newFixture(t)
	f.write(2*maxRun, func(int) wal.Record { return message("a", 1) })
	f.must(f.Checkpoint())
	view, cached := f.cached("a")
	trim := TrimArgs{Seq: 2 * maxRun, ID: f.Last()}
	f.write(1, func(int) wal.Record { return wal.Record{Kind: KindTrim, Channel: "a", Args: trim.Append(nil)} })
	f.must(f.Checkpoint())
	f.must(f.disk.view(func(tx *bbolt.Tx) { storedHead(tx, "a", &view, cached) }))
	if view.state.TrimmedSeq != trim.Seq {
		t.Fatalf("the runs are gone, but the view is trimmed only to %d", view.state.TrimmedSeq)
	}
}

func TestIndexFromBeforeMachinesIsRebuilt(t *testing.T) {
	f := newFixture(t)
	f.write(3, func(int) wal.Record { return message("a", 1) })
	f.close()
	db, err := bbolt.Open(f.file, 0o600, nil)
	f.must(err)
	f.must(db.Update(func(tx *bbolt.Tx) error {
		w := meta.writer(tx)
		w.put(checkpointKey, append([]byte{1}, meta.get(tx, checkpointKey)[1:]...), false)
		return errors.Join(w.finish(), tx.DeleteBucket([]byte(tableBuckets[Machines])), tx.DeleteBucket([]byte(tableBuckets[Instances])))
	}))
	f.must(db.Close())
	if _, _, err := openDisk(f.file); err == nil || !strings.Contains(err.Error(), "layout 1") {
		t.Fatalf("got error %v, want one that names the layout", err)
	}
	f.open()
	state, err := f.Channel("a")
	view := f.Machines()
	view.Instance("x")
	if f.must(errors.Join(err, view.Err)); f.rebuilds != 1 || state.Seq != 3 {
		t.Fatalf("after %d rebuilds the channel is at seq %d, want 1 and 3", f.rebuilds, state.Seq)
	}
}
