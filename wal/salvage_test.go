package wal_test

import (
	"bytes"
	"context"
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"testing"

	"github.com/annal-project/annal/wal"
)

func salvageAll(t *testing.T, disk wal.FS, dir string) (kept []wal.Record, found wal.Salvaged) {
	found, err := wal.Salvage(context.Background(), dir, wal.SalvageOptions{FS: disk, Visit: func(r *wal.Record, lost bool) error {
		if !lost {
			kept = append(kept, *r)
		}
		return nil
	}})
	must(t, err)
	return kept, found
}

// oneSegment writes a log of one frame, and returns its file and that file's bytes.
func oneSegment(t *testing.T, fill func(*wal.Batch)) (path string, data []byte) {
	dir := t.TempDir()
	log := open(t, dir, wal.Options{})
	var batch wal.Batch
	fill(&batch)
	must(t, log.Append(&batch))
	path = filepath.Join(dir, log.Segments()[0].Name())
	must(t, log.Close())
	data, err := os.ReadFile(path)
	must(t, err)
	return path, data
}

// A message may hold the bytes of a record, such as a piece of another copy of the log.
func TestSalvageTakesNoRecordFromAPayload(t *testing.T) {
	const entriesAt = 68 + 56
	build := func(bodies ...[]byte) (records []wal.Record, path string, data []byte) {
		path, data = oneSegment(t, func(batch *wal.Batch) {
			for _, body := range bodies {
				r := recordAfter(batch.Head().ID, epoch, 0)
				r.SetBody(r.Salt, body)
				batch.Add(&r)
				records = append(records, r)
			}
		})
		return records, path, data
	}
	padding := bytes.Repeat([]byte("."), 100)
	_, _, other := build(padding, []byte("imitation"), []byte("imitation"))
	records, path, whole := build(slices.Concat(other[entriesAt:], padding), []byte("two"), []byte("three"))
	end := entriesAt + bytes.LastIndex(whole[entriesAt:], padding) + len(padding)
	for name, c := range map[string]struct {
		harm func(data []byte) []byte
		want []wal.Record
	}{
		"its checksum":           {func(data []byte) []byte { data[entriesAt] ^= 1; return data }, records[1:]},
		"its length":             {func(data []byte) []byte { data[entriesAt+4] ^= 0x80; return data }, records[1:]},
		"everything before it":   {func(data []byte) []byte { clear(data[:entriesAt+30]); return data }, records[1:]},
		"cut inside it":          {func(data []byte) []byte { return data[:end-10] }, nil},
		"its end, and next door": {func(data []byte) []byte { clear(data[end-10 : end+10]); return data }, records[2:]},
	} {
		t.Run(name, func(t *testing.T) {
			must(t, os.WriteFile(path, c.harm(bytes.Clone(whole)), 0o600))
			kept, _ := salvageAll(t, wal.Disk, filepath.Dir(path))
			wantRecords(t, kept, c.want)
		})
	}
}

// badSectorDisk cannot read the second 4 KiB of any file.
type badSectorDisk struct{ wal.FS }

type badSectorFile struct{ wal.File }

func (d badSectorDisk) OpenFile(name string, flag int) (wal.File, error) {
	f, err := d.FS.OpenFile(name, flag)
	return badSectorFile{f}, err
}

func (f badSectorFile) ReadAt(dst []byte, at int64) (int, error) {
	if at < 8<<10 && at+int64(len(dst)) > 4<<10 {
		return 0, syscall.EIO
	}
	return f.File.ReadAt(dst, at)
}

func TestSalvageReadsAroundABadSector(t *testing.T) {
	batch, records := batchAfter(wal.Head{}, epoch, 3000, 3000, 3000, 3000)
	path, _ := oneSegment(t, func(b *wal.Batch) { *b = *batch })
	kept, found := salvageAll(t, badSectorDisk{wal.Disk}, filepath.Dir(path))
	wantRecords(t, kept, []wal.Record{records[0], records[3]})
	if len(found.Lost) != 1 || found.Lost[0].First != 2 || found.Lost[0].Last != 3 || found.Lost[0].File != filepath.Base(path) {
		t.Errorf("got the losses %+v, want positions 2 to 3", found.Lost)
	}
}
