package broker

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"github.com/oklog/ulid/v2"

	"github.com/annal-project/annal/store"
	"github.com/annal-project/annal/wal"
)

// RestoreOptions configure [Restore].
type RestoreOptions struct {
	// UntilID keeps the records up to and including one, and UntilTime those up to and
	// including a millisecond. Records that were written as a unit are kept together.
	UntilID   *ulid.ULID
	UntilTime *time.Time
	// Progress is told how many bytes of the restored log have been checked.
	Progress func(done, total int64)
}

// Restored reports a restore. Its log's "recover" record holds the same, but for Head.
type Restored struct {
	BackupHead string `json:"backup_head"`
	// CutHead and CutID are those of the last record kept, and Dropped counts the ones after it.
	CutHead string    `json:"cut_head"`
	CutID   ulid.ULID `json:"cut_id"`
	Dropped uint64    `json:"dropped"`
	// The trims and erasures from after the cut that were recorded again, because the
	// backup no longer had all that came before it.
	Trims    int `json:"trims"`
	Erasures int `json:"erasures"`
	// Head is that of the restored log.
	Head string `json:"head,omitempty"`
	// InCluster says that it is an exact copy of a node's, with no such record. See [Detach].
	InCluster bool `json:"in_cluster,omitempty"`
	// Detached says that the backup was a cluster's, and that the cut has made it a single node's.
	Detached bool `json:"detached,omitempty"`
}

// Restore makes a data folder from a backup. dir must be new or empty, and gets its
// log only once that is complete and verified.
func Restore(ctx context.Context, archive io.Reader, dir string, opts RestoreOptions) (Restored, error) {
	if opts.UntilID != nil && opts.UntilTime != nil {
		return Restored{}, errors.New("give only one of UntilID and UntilTime")
	}
	dir, err := filepath.Abs(dir)
	if err != nil {
		return Restored{}, err
	}
	exists, err := checkEmpty(dir)
	if err != nil {
		return Restored{}, err
	}
	// A folder that exists may be a mount point, which nothing can be renamed onto or into.
	parent, pattern := dir, "restoring-"
	if !exists {
		parent, pattern = filepath.Dir(dir), filepath.Base(dir)+".restoring-"
	}
	if err := wal.Disk.MkdirAll(parent); err != nil {
		return Restored{}, err
	}
	temp, err := os.MkdirTemp(parent, pattern)
	if err != nil {
		return Restored{}, err
	}
	defer os.RemoveAll(temp)
	restored, err := restoreInto(ctx, archive, temp, opts)
	if err == nil && exists {
		err = os.Rename(logDir(temp), logDir(dir))
	} else if err == nil {
		err = os.Rename(temp, dir)
	}
	if err != nil {
		return Restored{}, err
	}
	return restored, wal.Disk.SyncDir(parent)
}

func checkEmpty(dir string) (exists bool, err error) {
	names, err := wal.Disk.List(dir)
	if errors.Is(err, fs.ErrNotExist) {
		return false, nil
	}
	for _, name := range names {
		if name != "lost+found" {
			return true, fmt.Errorf("%s holds %q: restore only into a new or empty folder", dir, name)
		}
	}
	return true, err
}

// unpackBackup checks a backup while it writes its segments to a data folder.
func unpackBackup(ctx context.Context, archive io.Reader, dir string, visit func(*wal.Record)) (Report, error) {
	if err := wal.Disk.MkdirAll(logDir(dir)); err != nil {
		return Report{}, err
	}
	report, err := readBackup(ctx, archive, visit, func(name string, check func(io.Writer) error) error {
		f, err := os.OpenFile(filepath.Join(logDir(dir), name), os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
		if err != nil {
			return err
		}
		if err = check(f); err == nil {
			err = f.Sync()
		}
		return errors.Join(err, f.Close())
	})
	if err != nil {
		return report, err
	}
	return report, wal.Disk.SyncDir(logDir(dir))
}

func restoreInto(ctx context.Context, archive io.Reader, dir string, opts RestoreOptions) (Restored, error) {
	plan, ofCluster := newRewind(opts), false
	backup, err := unpackBackup(ctx, archive, dir, func(r *wal.Record) {
		plan.add(r)
		ofCluster = r.Kind == store.KindBatch
	})
	if err == nil {
		err = plan.check(backup.Records)
	}
	if err != nil {
		return Restored{}, err
	}
	if ofCluster && opts.UntilID == nil && opts.UntilTime == nil { // a record of its own would keep it from joining
		return Restored{BackupHead: backup.Head, CutHead: backup.Head, CutID: plan.cut, Head: backup.Head, InCluster: true}, nil
	}
	log, err := wal.Cut(wal.Disk, logDir(dir), wal.Position(plan.cut))
	if err != nil {
		return Restored{}, err
	}
	defer log.Close()
	head := log.Head()
	restored := Restored{BackupHead: backup.Head, CutHead: formatHead(head.Position(), head.Chain), CutID: head.ID, Dropped: backup.Records - head.Position(), Detached: ofCluster}
	end := newEpilogue(log, time.Now(), plan.last)
	if restored.Dropped > 0 {
		if restored.Trims, restored.Erasures, err = plan.explain(ctx, logDir(dir), end, opts.Progress); err != nil {
			return Restored{}, err
		}
	}
	end.add(wal.Record{Kind: store.KindRecover}, struct {
		Action string `json:"action"`
		Restored
	}{"restore", restored})
	if err := end.finish(); err != nil {
		return Restored{}, err
	}
	report, err := Verify(ctx, dir, VerifyOptions{Head: restored.CutHead, Progress: opts.Progress})
	restored.Head = report.Head
	return restored, err
}
