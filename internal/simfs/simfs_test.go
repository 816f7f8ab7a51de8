package simfs_test

import (
	"bytes"
	"errors"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/annal-project/annal/internal/simfs"
	"github.com/annal-project/annal/wal"
)

var name = filepath.Join("d", "f")

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func write(t *testing.T, f wal.File, text string, at int64) {
	t.Helper()
	_, err := f.WriteAt([]byte(text), at)
	must(t, err)
}

// diskWith returns a disk on which one file durably holds text.
func diskWith(t *testing.T, text string) (*simfs.FS, wal.File) {
	t.Helper()
	disk := simfs.New()
	must(t, disk.MkdirAll("d"))
	f, err := disk.OpenFile(name, os.O_RDWR|os.O_CREATE)
	must(t, err)
	write(t, f, text, 0)
	must(t, errors.Join(f.Sync(), disk.SyncDir("d")))
	return disk, f
}

// outcomes lists the different things that many power cuts leave.
func outcomes(disk *simfs.FS, describe func(map[string][]byte) string) []string {
	seen, rng := map[string]bool{}, rand.New(rand.NewPCG(1, 2))
	for range 1000 {
		seen[describe(disk.Crash(rng).Files())] = true
	}
	return slices.Sorted(maps.Keys(seen))
}

func TestCrashKeepsSyncedSectorsAndAnyOfTheRest(t *testing.T) {
	disk, f := diskWith(t, strings.Repeat("s", 512))
	write(t, f, strings.Repeat("a", 512)+strings.Repeat("b", 512), 512)
	got := outcomes(disk, func(files map[string][]byte) (sectors string) {
		for sector := range slices.Chunk(files[name], 512) {
			if bytes.Count(sector, sector[:1]) != 512 {
				t.Fatalf("a sector was torn: %q", sector)
			}
			sectors += string(max(sector[0], '0'))
		}
		return sectors
	})
	if want := []string{"s", "s0", "s00", "s0b", "sa", "sa0", "sab"}; !slices.Equal(got, want) {
		t.Errorf("power cuts left %q, want %q", got, want)
	}
	if got := len(disk.Crash(nil).Files()[name]); got != 512 {
		t.Errorf("with no rng %d bytes are left, want the 512 synced", got)
	}
}

func TestFolderChangesNeedTheFolderSynced(t *testing.T) {
	disk, _ := diskWith(t, "x")
	_, err := disk.OpenFile("d/new", os.O_RDWR|os.O_CREATE)
	must(t, errors.Join(err, disk.Rename(name, "d/g")))
	expect := func(want ...string) {
		t.Helper()
		got := outcomes(disk, func(files map[string][]byte) (names string) {
			for _, path := range slices.Sorted(maps.Keys(files)) {
				names += "/" + filepath.Base(path)
			}
			return names
		})
		if !slices.Equal(got, want) {
			t.Errorf("power cuts left %q, want %q", got, want)
		}
	}
	expect("/f", "/f/new", "/g", "/g/new")
	must(t, errors.Join(disk.SyncDir("d"), disk.Remove("d/g")))
	expect("/g/new", "/new")
	must(t, disk.SyncDir("d"))
	expect("/new")
}

func TestFailedSyncLosesPagesUntilTheyAreWrittenAgain(t *testing.T) {
	disk, f := diskWith(t, "old")
	write(t, f, "new", 0)
	disk.SetHook(func(simfs.Op) error { return syscall.EIO })
	if err := f.Sync(); !errors.Is(err, syscall.EIO) {
		t.Fatalf("Sync gave %v, want EIO", err)
	}
	disk.SetHook(nil)
	must(t, f.Sync())
	if read, saved := disk.Files()[name], disk.Crash(nil).Files()[name]; string(read) != "new" || string(saved) != "old" {
		t.Errorf("reads %q and keeps %q, want new and old", read, saved)
	}
	write(t, f, "new", 0)
	must(t, f.Sync())
	if saved := disk.Crash(nil).Files()[name]; string(saved) != "new" {
		t.Errorf("keeps %q after a second write", saved)
	}
}

func TestFullDiskWritesShort(t *testing.T) {
	disk, f := diskWith(t, "abc")
	disk.SetCapacity(5)
	if n, err := f.WriteAt([]byte("defg"), 3); n != 2 || !errors.Is(err, syscall.ENOSPC) {
		t.Errorf("wrote %d bytes with %v, want 2 and ENOSPC", n, err)
	}
	write(t, f, "A", 0)
	if got := string(disk.Files()[name]); got != "Abcde" || disk.Used() != 5 {
		t.Errorf("file is %q and %d bytes are used", got, disk.Used())
	}
}

func TestCloneKeepsTheCacheUnsyncedAndFreesLocks(t *testing.T) {
	disk, f := diskWith(t, "old")
	_, err := disk.Lock("d/lock")
	must(t, err)
	if _, err := disk.Lock("d/lock"); !errors.Is(err, wal.ErrLocked) {
		t.Errorf("second lock gave %v", err)
	}
	write(t, f, "new", 0)
	clone := disk.Clone()
	write(t, f, "end", 0)
	must(t, f.Sync())
	if read, saved := clone.Files()[name], clone.Crash(nil).Files()[name]; string(read) != "new" || string(saved) != "old" {
		t.Errorf("clone reads %q and keeps %q, want new and old", read, saved)
	}
	_, err = clone.Lock("d/lock")
	must(t, err)
}

func TestHookRunsBeforeTheOperationAndUnlocked(t *testing.T) {
	disk, f := diskWith(t, "old")
	var seen []string
	disk.SetHook(func(op simfs.Op) error {
		seen = append(seen, string(op.Kind)+":"+string(disk.Crash(nil).Files()[op.Path]))
		return nil
	})
	write(t, f, "new", 0)
	must(t, errors.Join(f.Sync(), disk.Remove(name)))
	if want := []string{"write:old", "sync:old", "remove:new"}; !slices.Equal(seen, want) {
		t.Errorf("hook saw %q, want %q", seen, want)
	}
}
