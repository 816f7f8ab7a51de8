package wal_test

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/oklog/ulid/v2"

	"github.com/annal-project/annal/internal/simfs"
	"github.com/annal-project/annal/wal"
)

func TestReadersDuringRollOverRewriteAndRemoval(t *testing.T) {
	const batches, bodySize = 150, 100
	want := []wal.Record{recordAfter(ulid.ULID{}, epoch, bodySize)}
	for len(want) < 2*batches+1 {
		want = append(want, recordAfter(want[len(want)-1].ID, epoch, bodySize))
	}
	dir := t.TempDir()
	log := open(t, dir, wal.Options{SegmentSize: 2000})
	defer log.Close()
	add(t, log, bodySize)

	var done atomic.Bool
	var others sync.WaitGroup
	repeat := func(work func() error) {
		others.Go(func() {
			for last := false; !last; {
				last = done.Load()
				if err := work(); err != nil {
					t.Error(err)
					return
				}
			}
		})
	}
	for seed := range uint64(2) {
		rng := rand.New(rand.NewPCG(seed, 0))
		repeat(func() (wrong error) {
			last := log.Head().Position()
			next := last - rng.Uint64N(min(last, 60))
			err := log.Scan(next, last, func(r *wal.Record) bool {
				if r.Position < next || r.Position > max(next, log.First()) || !same(*r, reduced(want[r.Position-1], r.Form)) {
					wrong = fmt.Errorf("read %+v for position %d", r, next)
				}
				next = r.Position + 1
				return wrong == nil
			})
			return errors.Join(err, wrong)
		})
	}
	repeat(func() error {
		segments := log.Segments()
		if n := len(segments); n > 1 {
			return errors.Join(log.Rewrite(segments[n-2].First, everyForm), log.RemoveThrough(segments[max(n-4, 0)].First-1))
		}
		return nil
	})
	for range batches {
		batch, _ := batchAfter(log.Head(), epoch, bodySize, bodySize)
		if err := log.Append(batch); err != nil {
			t.Error(err)
			break
		}
	}
	done.Store(true)
	others.Wait()
	if summary, err := verify(nil, dir); err != nil || summary.Head.ID != want[2*batches].ID || summary.Start.Position() == 0 {
		t.Errorf("Verify gave %+v, %v", summary, err)
	}
}

// The server acts just before each of Verify's operations in turn.
func TestVerifyBesideARunningServer(t *testing.T) {
	for name, act := range map[string]func(*wal.Log) error{
		"appends":    func(log *wal.Log) error { add(t, log, 50); add(t, log, 50); return nil },
		"rolls over": func(log *wal.Log) error { add(t, log, 50); add(t, log, 5000); return nil },
		"closes":     (*wal.Log).Close,
		"rewrites": func(log *wal.Log) error {
			return errors.Join(log.Rewrite(1, everyForm), log.Seal(), log.Rewrite(3, everyForm))
		},
		"removes": func(log *wal.Log) error { return log.RemoveThrough(2) },
	} {
		for step, reached := 0, true; reached; step++ {
			log, disk := simulated(t, 4096)
			add(t, log, 3000)
			add(t, log, 3000)
			add(t, log, 1000)
			ops := 0
			disk.SetHook(func(simfs.Op) error {
				if ops++; ops == step+1 {
					must(t, act(log))
				}
				return nil
			})
			summary, err := verify(disk, simDir)
			if reached = ops > step; name == "removes" && err != nil && strings.Contains(err.Error(), "run it again") {
				continue
			}
			if err != nil || summary.Head.Position() < 3 {
				t.Errorf("when the server %s at step %d, Verify gave position %d and %v", name, step, summary.Head.Position(), err)
			}
		}
	}
}
