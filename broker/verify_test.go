package broker_test

import (
	"encoding/binary"
	"errors"
	"hash/crc32"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/annal-project/annal/broker"
	"github.com/annal-project/annal/wal"
)

// closedRig has 30 messages, one in each frame, in several segments.
func closedRig(t *testing.T) *rig {
	r := folderRig(t, broker.Options{})
	for range 30 {
		r.as("ada").say("a", strings.Repeat("x", 100))
	}
	r.must(r.Close())
	return r
}

// behindItsBack changes the log without the broker, which would announce it.
func (r *rig) behindItsBack(change func(*wal.Log) error) {
	log, err := wal.Open(filepath.Join(r.dir, "wal"), wal.Options{FS: realFiles})
	r.must(err)
	r.must(errors.Join(change(log), log.Close()))
}

func reduceTo(form wal.Form, position uint64) func(*wal.Log) error {
	return func(log *wal.Log) error {
		return log.Rewrite(1, func(r *wal.Record) (wal.Form, error) {
			if r.Position == position {
				return form, nil
			}
			return wal.Whole, nil
		})
	}
}

// alter changes the last byte of a record, and mends its checksum.
func (r *rig) alter(position uint32) {
	e := r.storedEntries()[position-1]
	r.editFile(e.path, func(data []byte) []byte {
		data[e.end-1]++
		binary.LittleEndian.PutUint32(data[e.start:], crc32.Update(position, crc32.MakeTable(crc32.Castagnoli), data[e.start+4:e.end]))
		return data
	})
}

func TestTamperingIsCaughtAndReported(t *testing.T) {
	t.Parallel()
	oneNodeOnly(t, "it names exact positions")
	for name, c := range map[string]struct {
		tamper       func(*rig)
		fault, cause string
	}{
		"body blanked":   {func(r *rig) { r.behindItsBack(reduceTo(wal.Erased, 3)) }, "removed at or near position 3", "blanked"},
		"record removed": {func(r *rig) { r.behindItsBack(reduceTo(wal.Expired, 3)) }, "removed at or near position 3", "blanked"},
		"record changed": {func(r *rig) { r.alter(3) }, "hash chain breaks within positions 3 to 3", "altered"},
		"first segment removed": {func(r *rig) {
			r.behindItsBack(func(log *wal.Log) error { return log.RemoveThrough(log.Segments()[0].Last) })
		}, "not by retention", ""},
	} {
		t.Run(name, func(t *testing.T) {
			r := closedRig(t)
			c.tamper(r)
			_, err := broker.Verify(r.ctx, r.dir, broker.VerifyOptions{})
			wantFailure(t, err, c.fault)
			report := r.repair(broker.RepairOptions{})
			if c.cause == "" {
				if len(report.Lost) != 1 || report.Lost[0].First != 1 || len(report.Missing) != 1 || report.Missing[0].Last != report.Lost[0].Last {
					t.Errorf("got %+v, want the first segment's messages lost", report)
				}
			} else if got := report.Tampered; len(got) != 1 || got[0].Cause != c.cause || got[0].First != 3 || got[0].Last != 3 || len(report.Lost) > 0 {
				t.Errorf("got %+v, want position 3 %s", report, c.cause)
			}
			r.verifiedAt(report.Head)
		})
	}
}

func TestCutBesideAnAnnouncedOneIsCaught(t *testing.T) {
	t.Parallel()
	oneNodeOnly(t, "it names exact positions")
	r := closedRig(t)
	r.start()
	_, err := r.as("ada").Erase(r.ctx, broker.Erasure{Channel: "a", Message: &r.as("ada").everything("a")[1].ID})
	r.must(errors.Join(err, r.Close()))
	r.verifiedAt("")
	r.behindItsBack(reduceTo(wal.Erased, 3))
	_, err = broker.Verify(r.ctx, r.dir, broker.VerifyOptions{})
	wantFailure(t, err, "not by erasure or retention")
}

func TestNotedHeadCatchesWhatTheChainCannot(t *testing.T) {
	t.Parallel()
	for cause, tamper := range map[string]func(*rig){
		"was rewritten": func(r *rig) {
			r.alter(3)
			r.repair(broker.RepairOptions{})
		},
		"was shortened": func(r *rig) {
			paths := r.segmentPaths()
			r.must(errors.Join(os.Remove(paths[len(paths)-1]), os.Remove(filepath.Join(r.dir, "wal", ".synced"))))
		},
	} {
		r := closedRig(t)
		head := r.verifiedAt("").Head
		tamper(r)
		r.verifiedAt("")
		_, err := broker.Verify(r.ctx, r.dir, broker.VerifyOptions{Head: head})
		wantFailure(t, err, cause)
	}
}

// watchedDisk calls a function before each file is opened.
type watchedDisk struct {
	wal.FS
	opening func()
}

func (d watchedDisk) OpenFile(name string, flag int) (wal.File, error) {
	d.opening()
	return d.FS.OpenFile(name, flag)
}

func TestVerifyWithMaintenanceAtEveryStep(t *testing.T) {
	t.Parallel()
	for step, reached := 1, true; reached; step++ {
		r := folderRig(t, broker.Options{Retention: briefRetention, ActivityAge: time.Minute})
		for i := range 24 {
			r.as("ada").say([]string{"brief", "a"}[i/12], strings.Repeat("x", 100))
		}
		opened := 0
		_, err := broker.Verify(r.ctx, r.dir, broker.VerifyOptions{FS: watchedDisk{wal.Disk, func() {
			if opened++; opened == step {
				_, err := r.as("root").Erase(r.ctx, broker.Erasure{Channel: "a"})
				if r.clock.advance(time.Hour); step%2 == 0 {
					err = errors.Join(err, r.Sweep(r.ctx))
				}
				r.must(err)
			}
		}}})
		if reached = opened >= step; err != nil {
			t.Fatalf("with maintenance before file %d was opened: %v", step, err)
		}
		r.must(r.Close())
	}
}

func TestVerifyBesideABusyBroker(t *testing.T) {
	t.Parallel()
	r := folderRig(t, broker.Options{Retention: briefRetention})
	acked, stop := r.keepBusy()
	defer stop()
	for acked.Load() < 60 && !t.Failed() {
		r.verifiedAt("")
	}
}
