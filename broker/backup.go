package broker

import (
	"archive/tar"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"github.com/oklog/ulid/v2"

	"github.com/annal-project/annal/wal"
)

// A backup is a tar archive of the log's segments, oldest first, and then a manifest.
const (
	backupFormat    = 1
	backupFolder    = "wal/"
	manifestName    = "manifest.json"
	maxManifestSize = 64 << 20
	// maxBackupPadding allows for the zeros that tar programs end an archive with.
	maxBackupPadding = 1 << 20
)

type manifest struct {
	Format   int            `json:"format"`
	Head     string         `json:"head"`
	LastID   ulid.ULID      `json:"last_id"`
	Segments []manifestFile `json:"segments"`
}

type manifestFile struct {
	Name string `json:"name"`
	Size int64  `json:"size"`
}

// Backup writes the log, up to one durable head, as a tar archive for [Restore]. It is for
// admins. Publishing goes on meanwhile; erasure, retention and [Broker.Close] wait for w.
func (s *Session) Backup(ctx context.Context, w io.Writer) error {
	_, err := read(s, "", details{"action": "backup"}, func(principal *Principal) (struct{}, error) {
		return struct{}{}, principal.checkAdmin("back up the log")
	})
	if err != nil {
		return err
	}
	return s.broker.backUpTo(ctx, w)
}

func (b *Broker) backUpTo(ctx context.Context, w io.Writer) error {
	out := &backupWriter{w: w}
	err := b.maintain(ctx, func(ctx context.Context, m *maintainer) error {
		out.stopped = ctx.Err
		if err := m.backUp(ctx, tar.NewWriter(out)); out.err == nil {
			return cmp.Or(ctx.Err(), err)
		}
		return nil // the storage is not at fault
	})
	return cmp.Or(out.err, err)
}

// backupWriter stops with its context, and remembers a failure of its own.
type backupWriter struct {
	w       io.Writer
	stopped func() error
	err     error
}

func (b *backupWriter) Write(data []byte) (n int, err error) {
	if err := b.stopped(); err != nil {
		return 0, err
	}
	n, b.err = b.w.Write(data)
	return n, b.err
}

func (m *maintainer) backUp(ctx context.Context, archive *tar.Writer) error {
	head, segments, err := m.snapshot(ctx)
	if err != nil {
		return err
	}
	begin := func(name string, size int64) error {
		return archive.WriteHeader(&tar.Header{Name: name, Size: size, Mode: 0o600, ModTime: time.UnixMilli(int64(head.ID.Time()))})
	}
	list := manifest{Format: backupFormat, Head: formatHead(head.Position(), head.Chain), LastID: head.ID}
	for _, s := range segments {
		list.Segments = append(list.Segments, manifestFile{backupFolder + s.Name(), s.Size})
		if err := begin(backupFolder+s.Name(), s.Size); err != nil {
			return err
		}
		if err := m.log.CopySegment(archive, s); err != nil {
			return err
		}
	}
	data, _ := json.Marshal(list) // strings and numbers
	if err := begin(manifestName, int64(len(data))); err != nil {
		return err
	}
	if _, err := archive.Write(data); err != nil {
		return err
	}
	return archive.Close()
}

// VerifyBackup reads a backup to its end and checks it as [Verify] does a folder, and
// against its manifest. It writes nothing.
func VerifyBackup(ctx context.Context, archive io.Reader) (Report, error) {
	return readBackup(ctx, archive, func(*wal.Record) {}, func(_ string, check func(io.Writer) error) error { return check(io.Discard) })
}

var errBackupCut = errors.New("the backup is cut short: it ends before its manifest does")

// readBackup trusts nothing in the archive. It passes keep the plain name of each
// segment, and a function that checks the segment while copying it.
func readBackup(ctx context.Context, r io.Reader, visit func(*wal.Record), keep func(name string, check func(io.Writer) error) error) (Report, error) {
	var cuts cutAudit
	log := wal.NewStreamVerifier(func(r *wal.Record, _ wal.Hash) error {
		cuts.add(r)
		visit(r)
		return nil
	})
	source := &backupReader{ctx: ctx, r: r}
	archive := tar.NewReader(source)
	var files []manifestFile
	for {
		entry, err := archive.Next()
		switch {
		case source.err != nil:
			return Report{}, source.err
		case err != nil && len(files) == 0:
			return Report{}, errors.New("this is not a backup, which is an uncompressed tar archive from 'annal backup'")
		case errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF):
			return Report{}, errBackupCut
		case err != nil:
			return Report{}, fmt.Errorf("the backup is damaged after %s: %w", files[len(files)-1].Name, err)
		case entry.Name == manifestName && entry.Size <= maxManifestSize:
			summary := log.Summary()
			err := checkManifest(archive, files, summary.Head)
			if err == nil {
				err = checkEnd(archive, source)
			}
			if err = cmp.Or(source.err, err, cuts.check(summary.Start.Position())); err != nil {
				return Report{}, err
			}
			return cuts.report(summary), nil
		}
		name, inFolder := strings.CutPrefix(entry.Name, backupFolder)
		if !inFolder || !wal.IsSegmentName(name) || entry.Typeflag != tar.TypeReg {
			return Report{}, fmt.Errorf("the archive holds %.80q, which is no part of a backup", entry.Name)
		}
		if n := len(files); n > 0 && entry.Name <= files[n-1].Name {
			return Report{}, fmt.Errorf("the archive holds %s out of order", entry.Name)
		}
		files = append(files, manifestFile{entry.Name, entry.Size})
		err = keep(name, func(w io.Writer) error { return log.Check(name, entry.Size, io.TeeReader(archive, w)) })
		if err != nil && source.ended {
			err = errBackupCut
		}
		if err != nil {
			return Report{}, cmp.Or(source.err, err)
		}
	}
}

func checkManifest(r io.Reader, files []manifestFile, head wal.Head) error {
	data, err := io.ReadAll(r)
	if err != nil {
		return errBackupCut
	}
	var list manifest
	switch err := json.Unmarshal(data, &list); {
	case err != nil:
		return fmt.Errorf("the backup's manifest is damaged: %w", err)
	case list.Format != backupFormat:
		return fmt.Errorf("the backup has format %d and this build reads format %d: use a newer annal", list.Format, backupFormat)
	case !slices.Equal(list.Segments, files):
		return fmt.Errorf("the backup's %d segments are not the %d that its manifest lists, by name and size", len(files), len(list.Segments))
	case list.Head != formatHead(head.Position(), head.Chain) || list.LastID != head.ID:
		return fmt.Errorf("the backup's log ends at %s, not at the head in its manifest", formatHead(head.Position(), head.Chain))
	}
	return nil
}

func checkEnd(archive *tar.Reader, rest io.Reader) error {
	if _, err := archive.Next(); errors.Is(err, io.ErrUnexpectedEOF) {
		return errors.New("the backup is cut short just after its manifest")
	} else if errors.Is(err, io.EOF) {
		padding, err := io.ReadAll(io.LimitReader(rest, maxBackupPadding))
		if len(padding) < maxBackupPadding && !slices.ContainsFunc(padding, func(b byte) bool { return b != 0 }) {
			return err
		}
	}
	return errors.New("the archive goes on after the backup's manifest")
}

// backupReader tells a failure to read, and an early end, from a fault in what was read.
type backupReader struct {
	ctx   context.Context
	r     io.Reader
	ended bool
	err   error
}

func (b *backupReader) Read(dst []byte) (n int, err error) {
	if err = b.ctx.Err(); err == nil {
		n, err = b.r.Read(dst)
	}
	if b.ended = errors.Is(err, io.EOF) && n == 0; err != nil && !errors.Is(err, io.EOF) {
		b.err = fmt.Errorf("read the backup: %w", err)
	}
	return n, err
}
