package wal_test

import (
	"path/filepath"
	"testing"

	"github.com/annal-project/annal/internal/simfs"
	"github.com/annal-project/annal/wal"
)

// FuzzOpen replaces the bytes of a log's mark and segments.
func FuzzOpen(f *testing.F) {
	golden := filesIn(f, goldenDir)
	paths := pathsEnding(golden, "")
	mark, a, b, c := golden[paths[0]], golden[paths[1]], golden[paths[2]], golden[paths[3]]
	f.Add(mark, a, b, c)
	f.Add([]byte{}, a, b, c[:len(c)-20])
	f.Add([]byte{}, a, b, c[:segmentHeaderSize])
	f.Add([]byte{}, a, []byte{}, []byte{})
	f.Add(mark, b, a, c)
	f.Fuzz(func(t *testing.T, mark, a, b, c []byte) {
		disk := simfs.New()
		for i, data := range [][]byte{mark, a, b, c} {
			put(t, disk, filepath.Join(simDir, filepath.Base(paths[i])), data)
		}
		before := disk.Files()
		summary, verifyErr := verify(disk, simDir)
		opts := wal.Options{FS: disk, SegmentSize: 4096}
		log, err := wal.Open(simDir, opts)
		if err != nil {
			if verifyErr == nil {
				t.Fatalf("Verify passed a log that Open refuses: %v", err)
			}
			wantUnchanged(t, before, disk.Files())
			return
		}
		if _, err := scanAll(log); verifyErr == nil && (err != nil || log.Head() != summary.Head) {
			t.Fatalf("Verify passed a log with head %v; Open found %v and Scan %v", summary.Head, log.Head(), err)
		}
		added := add(t, log, 10)
		must(t, log.Close())
		got, err := open(t, simDir, opts).Get(added[0].Position)
		must(t, err)
		wantRecords(t, []wal.Record{got}, added)
	})
}
