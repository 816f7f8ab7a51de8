package broker_test

import (
	"archive/tar"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/annal-project/annal/broker"
	"github.com/annal-project/annal/wal"
)

// unsyncedDisk is real files without the wait for fsync, for tests that cut no power.
type unsyncedDisk struct{ wal.FS }

type unsyncedFile struct{ wal.File }

func (unsyncedFile) Sync() error          { return nil }
func (unsyncedDisk) SyncDir(string) error { return nil }

func (d unsyncedDisk) OpenFile(name string, flag int) (wal.File, error) {
	f, err := d.FS.OpenFile(name, flag)
	return unsyncedFile{f}, err
}

var realFiles wal.FS = unsyncedDisk{wal.Disk}

// folderRig keeps its log in small real files, in a folder that may get siblings.
func folderRig(t tester, opts broker.Options) *rig {
	t.Helper()
	opts.FS, opts.SegmentSize = realFiles, 2<<10
	r := unopenedRig(t, opts)
	r.dir = filepath.Join(r.dir, "data")
	r.start()
	return r
}

func (r *rig) backUp() []byte {
	r.t.Helper()
	var archive bytes.Buffer
	r.must(r.as("root").Backup(r.ctx, &archive))
	return archive.Bytes()
}

// restored opens a broker, with no retention, on a restored backup.
func (r *rig) restored(archive []byte, opts broker.RestoreOptions) (*rig, broker.Restored) {
	r.t.Helper()
	other := unopenedRig(r.t, broker.Options{FS: realFiles, SegmentSize: 2 << 10})
	other.dir = filepath.Join(other.dir, "restored")
	report, err := broker.Restore(r.ctx, bytes.NewReader(archive), other.dir, opts)
	r.must(err)
	if onStream { // it begins a cluster of its own
		_, _ = broker.Detach(other.dir) // one that was cut short belongs to none
	}
	other.start()
	other.verifiedAt(report.Head)
	return other, report
}

func (r *rig) verifiedAt(head string) broker.Report {
	r.t.Helper()
	report, err := broker.Verify(r.ctx, r.dir, broker.VerifyOptions{Head: head})
	r.must(err)
	return report
}

// folderContent reads every file below a folder, by relative path.
func folderContent(t tester, dir string) map[string]string {
	t.Helper()
	files := map[string]string{}
	err := filepath.WalkDir(dir, func(path string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() || entry.Name() == ".lock" {
			return err
		}
		data, err := os.ReadFile(path)
		files[strings.TrimPrefix(path, dir)] = string(data)
		return err
	})
	if err != nil {
		t.Fatalf("read %s: %v", dir, err)
	}
	return files
}

func wantFailure(t tester, err error, part string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), part) {
		t.Fatalf("got error %v, want one with %q", err, part)
	}
}

// keepBusy publishes to "kept" and churns retention and erasure, until stop. acked counts the former.
func (r *rig) keepBusy() (acked *atomic.Int64, stop func()) {
	ctx, cancel := context.WithCancel(r.ctx)
	acked = new(atomic.Int64)
	var workers sync.WaitGroup
	repeat := func(s actor, step func(actor) error) {
		workers.Go(func() {
			for ctx.Err() == nil {
				if err := step(s); err != nil {
					r.t.Errorf("under load: %v", err)
					return
				}
			}
		})
	}
	repeat(r.as("ada"), func(s actor) error {
		_, err := s.Publish(r.ctx, textMessage("brief", strings.Repeat("x", 200)))
		if err == nil {
			err = r.Sweep(r.ctx)
		}
		return err
	})
	repeat(r.as("bob"), func(s actor) error {
		_, err := s.Publish(r.ctx, textMessage("kept", fmt.Sprint(acked.Load()+1)))
		if acked.Add(1); err != nil {
			return err
		}
		receipt, err := s.Publish(r.ctx, textMessage("private", "secret"))
		if err == nil {
			_, err = s.Erase(r.ctx, broker.Erasure{Channel: "private", Message: &receipt.ID})
		}
		return err
	})
	return acked, func() { cancel(); workers.Wait() }
}

var briefRetention = []broker.RetentionRule{{Pattern: "brief", MaxCount: 2}}

func TestBackupUnderLoadRestoresToAWholePrefix(t *testing.T) {
	t.Parallel()
	r := folderRig(t, broker.Options{Retention: briefRetention})
	r.as("ada").fill("brief", 100)
	acked, stop := r.keepBusy()
	archives := map[int64][]byte{}
	for before := int64(0); before < 12 && !t.Failed(); {
		before = acked.Load()
		archives[before/4*4] = r.backUp()
	}
	stop()
	all := idsOf(r.as("root").everything("kept"))
	for before, archive := range archives {
		checked, err := broker.VerifyBackup(r.ctx, bytes.NewReader(archive))
		r.must(err)
		other, report := r.restored(archive, broker.RestoreOptions{})
		other.verifiedAt(checked.Head)
		got := idsOf(other.as("root").everything("kept"))
		if int64(len(got)) < before || report.Dropped > 0 || report.BackupHead != checked.Head {
			t.Errorf("restored %d of the %d messages acknowledged before the backup: %+v", len(got), before, report)
		}
		wantSame(t, "restored messages", got, all[:len(got)])
	}
}

func TestBackupIsForAdminsAndIsLogged(t *testing.T) {
	t.Parallel()
	r := folderRig(t, broker.Options{})
	var stolen bytes.Buffer
	eve := r.connect(broker.Peer{Principal: broker.Principal{ID: "eve", Subscribe: []string{"*"}}})
	if wantRefusal(t, eve.Backup(r.ctx, &stolen), broker.Forbidden); stolen.Len() > 0 {
		t.Errorf("a refused backup wrote %d bytes", stolen.Len())
	}
	segments := r.Usage().Segments
	r.as("ada").say("a", "one")
	r.backUp()
	reads := r.as("auditor").audit(broker.LogFilter{Kind: "read", Principal: "root"})
	if len(reads) != 1 || string(reads[0].Payload.Data) != `{"action":"backup"}` {
		t.Errorf("got the reads %+v, want one backup", reads)
	}
	if now := r.Usage().Segments; now > max(segments, 1) {
		t.Errorf("the backup left %d segments, so it sealed one", now)
	}
}

func TestBackupWhoseReaderLeavesHarmsNothing(t *testing.T) {
	t.Parallel()
	r := folderRig(t, broker.Options{})
	first := r.as("ada").fill("a", 50)[0]
	download, upload := io.Pipe()
	result := make(chan error)
	go func() { result <- r.as("root").Backup(r.ctx, upload) }()
	_, err := io.CopyN(io.Discard, download, 600)
	r.must(err)
	r.as("ada").say("a", "publishing does not wait for a backup")
	gone := errors.New("gone")
	if download.CloseWithError(gone); !errors.Is(<-result, gone) {
		t.Error("the backup did not return its writer's error")
	}
	_, err = r.as("ada").Erase(r.ctx, broker.Erasure{Channel: "a", Message: &first.ID})
	r.must(errors.Join(err, r.Err()))
}

type archiveEntry struct {
	tar.Header
	data []byte
}

func repacked(t *testing.T, archive []byte, change func([]archiveEntry) []archiveEntry) []byte {
	var entries []archiveEntry
	for in := tar.NewReader(bytes.NewReader(archive)); ; {
		header, err := in.Next()
		if err != nil {
			break
		}
		data, _ := io.ReadAll(in)
		entries = append(entries, archiveEntry{*header, data})
	}
	var changed bytes.Buffer
	out := tar.NewWriter(&changed)
	for _, e := range change(entries) {
		e.Size, e.Format = int64(len(e.data)), tar.FormatUnknown
		err := out.WriteHeader(&e.Header)
		if _, writeErr := out.Write(e.data); errors.Join(err, writeErr) != nil {
			t.Fatal(err, writeErr)
		}
	}
	out.Close()
	return changed.Bytes()
}

func TestRestoreRefusesABadArchiveAndLeavesNothing(t *testing.T) {
	t.Parallel()
	r := folderRig(t, broker.Options{})
	for range 5 {
		r.as("ada").fill("a", 20)
	}
	good := r.backUp()
	type entries = []archiveEntry
	edit := func(change func(entries)) []byte {
		return repacked(t, good, func(e entries) entries { change(e); return e })
	}
	without := func(i int) []byte {
		return repacked(t, good, func(e entries) entries { i = (i + len(e)) % len(e); return slices.Delete(e, i, i+1) })
	}
	inManifest := func(from, to string) []byte {
		return edit(func(e entries) { e[len(e)-1].data = bytes.Replace(e[len(e)-1].data, []byte(from), []byte(to), 1) })
	}
	for name, c := range map[string]struct {
		archive []byte
		cause   string
	}{
		"empty":             {nil, "not a backup"},
		"text":              {bytes.Repeat([]byte("hello\n"), 500), "not a backup"},
		"cut in a segment":  {good[:900], "cut short"},
		"no manifest":       {without(-1), "cut short"},
		"no first segment":  {without(0), "manifest lists"},
		"no middle segment": {without(1), "does not continue"},
		"no last segment":   {without(-2), "manifest lists"},
		"twice":             {slices.Concat(good, good), "goes on after"},
		"flipped bit":       {edit(func(e entries) { e[0].data[200] ^= 1 }), "checksum"},
		"repeated":          {edit(func(e entries) { e[1] = e[0] }), "out of order"},
		"parent folder":     {edit(func(e entries) { e[0].Name = "wal/../../" + e[0].Name[4:] }), "no part of a backup"},
		"link":              {edit(func(e entries) { e[0].Typeflag, e[0].Linkname, e[0].data = tar.TypeSymlink, "..", nil }), "no part of a backup"},
		"other head":        {inManifest(`"head":"`, `"head":"1`), "not at the head"},
		"newer format":      {inManifest(`"format":1`, `"format":2`), "newer annal"},
	} {
		t.Run(name, func(t *testing.T) {
			parent := t.TempDir()
			for _, dir := range []string{filepath.Join(parent, "new"), parent} {
				_, err := broker.Restore(r.ctx, bytes.NewReader(c.archive), dir, broker.RestoreOptions{})
				wantFailure(t, err, c.cause)
				if left, _ := os.ReadDir(parent); len(left) > 0 {
					t.Errorf("the restore left %v", left)
				}
			}
		})
	}
	// What follows the manifest is padding.
	for size := bytes.LastIndexByte(good, '}'); size > 0; size -= 37 {
		if _, err := broker.VerifyBackup(r.ctx, bytes.NewReader(good[:size])); err == nil || size > 512 && !strings.Contains(err.Error(), "cut short") {
			t.Fatalf("the first %d of %d bytes gave %v", size, len(good), err)
		}
	}
	_, err := broker.Restore(r.ctx, bytes.NewReader(good), r.dir, broker.RestoreOptions{})
	wantFailure(t, err, "new or empty folder")
}
