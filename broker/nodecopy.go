package broker

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"time"

	"github.com/annal-project/annal/store"
	"github.com/annal-project/annal/wal"
)

// copyDir is where a copy is received, and where the log that it replaces goes.
func copyDir(dir string) string { return filepath.Join(dir, "copying") }

// writeCopy gives another node a backup, and keeps the stream from there on for it.
func (n *node) writeCopy(ctx context.Context, w io.Writer) error {
	if err := n.Ready(); err != nil {
		return err
	}
	n.logger.Info("sending a copy of the log to another node")
	n.trimmer.hold.begin(n.mark.Load().Resume)
	err := n.backUpTo(ctx, w)
	n.trimmer.hold.end(err == nil)
	return err
}

// snapshot returns a state of the log with no erasure owed, which whoever takes it would not know of.
func (m *maintainer) snapshot(ctx context.Context) (wal.Head, []wal.SegmentInfo, error) {
	for {
		head, segments := m.log.Snapshot()
		if m.node == nil {
			return head, segments, nil
		}
		owed, err := m.owedErasures()
		if err != nil || len(owed) == 0 {
			return head, segments, err
		}
		if err := m.finishErasures(ctx); err != nil {
			return head, nil, err
		}
	}
}

// replaceWithCopy gives a folder another node's log, provided that it continues the folder's own.
func replaceWithCopy(ctx context.Context, dir string, opts Options) error {
	old, err := wal.Open(logDir(dir), wal.Options{Logger: opts.Logger})
	if err != nil {
		return err
	}
	defer old.Close()
	temp := copyDir(dir)
	defer os.RemoveAll(temp)
	if err := fetchLog(ctx, opts.Cluster.Stream, temp); err != nil {
		return fmt.Errorf("copy the log from another node: %w", err)
	}
	if err := checkContinues(ctx, temp, old); err != nil {
		return err
	}
	if err := errors.Join(old.Close(), os.RemoveAll(indexPath(dir))); err != nil {
		return err
	}
	// A crash between these leaves an empty folder, which takes a copy again.
	if err := os.Rename(logDir(dir), filepath.Join(temp, "replaced")); err != nil {
		return err
	}
	if err := os.Rename(logDir(temp), logDir(dir)); err != nil {
		return err
	}
	return wal.Disk.SyncDir(dir)
}

func fetchLog(ctx context.Context, stream Stream, dir string) error {
	r, w := io.Pipe()
	fetched := make(chan struct{})
	go func() {
		defer close(fetched)
		w.CloseWithError(stream.FetchCopy(ctx, w))
	}()
	_, err := unpackBackup(ctx, r, dir, func(*wal.Record) {})
	r.CloseWithError(err)
	<-fetched
	return err
}

func checkContinues(ctx context.Context, dir string, old *wal.Log) error {
	head := old.Head()
	if head.Position() == 0 {
		return nil
	}
	copied, err := wal.Open(logDir(dir), wal.Options{})
	if err != nil {
		return err
	}
	theirs, theirErr := markAtEnd(copied)
	ours, ourErr := markAtEnd(old)
	first := copied.First()
	if err := errors.Join(theirErr, ourErr, copied.Close()); err != nil {
		return err
	}
	if theirs.Cluster != ours.Cluster {
		return fmt.Errorf("%w: the folder belongs to another cluster; join with an empty data folder", ErrDisagrees)
	}
	if head.Position()+1 < first { // retention has removed all that could be compared
		return nil
	}
	if _, err := Verify(ctx, dir, VerifyOptions{Head: formatHead(head.Position(), head.Chain)}); err != nil {
		return cmp.Or(ctx.Err(), fmt.Errorf("%w: another node's log does not continue it: %w", ErrDisagrees, err))
	}
	return nil
}

// Detach makes a stopped node's data folder a single node's, which can run alone or begin a new
// cluster. It cannot rejoin its old one. The new head is returned.
func Detach(dir string) (head string, err error) {
	if _, err := os.Stat(logDir(dir)); err != nil {
		return "", notDataFolder(dir, err)
	}
	log, err := openLog(dir, wal.Options{})
	if err != nil {
		return "", err
	}
	defer func() { err = errors.Join(err, log.Close()) }()
	mark, err := markAtEnd(log)
	if err != nil || mark.Seq == 0 {
		return "", cmp.Or(err, fmt.Errorf("%s does not belong to a cluster", dir))
	}
	// Like an epilogue it begins a segment, so that no cursor from the cluster's later history passes for this log's.
	if err := log.Seal(); err != nil {
		return "", err
	}
	last := log.Head()
	record := serverRecord(wal.Record{Kind: store.KindRecover}, last.ID, after(time.Now(), last.ID), details{"action": "detach"})
	var frame wal.Batch
	frame.Reset(last)
	frame.Add(&record)
	return formatHead(frame.Head().Position(), frame.Head().Chain), log.Append(&frame)
}
