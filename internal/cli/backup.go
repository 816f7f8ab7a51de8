package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"

	"github.com/annal-project/annal/broker"
	"github.com/annal-project/annal/client"
	"github.com/annal-project/annal/wal"
)

func backupCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "backup FILE",
		Short: "Save a running server's log to a file",
		Long: `Save a running server's log to FILE, or with - to standard output. The backup holds
every message acknowledged before it began, and is checked as it arrives.
It needs an admin's token. --timeout bounds each silence, not the whole download.`,
		Example: `  annal backup annal.tar
  annal backup - | gzip > annal.tar.gz`,
		Args: arguments("FILE"),
	}
	server, out := addRemote(cmd), addOutput(cmd)
	force := cmd.Flags().Bool("force", false, "Replace FILE if it exists, once the new backup is complete")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		var report broker.Report
		progress := newByteProgress(cmd)
		size := &byteCounter{report: progress.of("backing up")}
		fetch := func(w io.Writer) error {
			defer progress.clear()
			return server.use(func(c *client.Client) (err error) {
				report, err = fetchBackup(cmd.Context(), c, server.timeout, io.MultiWriter(w, size))
				return err
			})
		}
		var err error
		switch file := args[0]; {
		case file == "":
			err = usagef("FILE is empty")
		case file != "-":
			err = createFile(file, *force, fetch)
		case out.terminal:
			err = usagef("a backup is not text: name a file, or redirect the output")
		default:
			out.Reset(cmd.ErrOrStderr())
			err = fetch(cmd.OutOrStdout())
		}
		if err != nil {
			return err
		}
		return out.result(map[string]any{"bytes": size.done, "records": report.Records, "last_id": report.LastID, "head": report.Head},
			fmt.Sprintf("The backup is complete, and its hash chain is whole.\nsize     %s\nrecords  %d\nlast id  %s\nhead     %s",
				humanize.IBytes(uint64(size.done)), report.Records, report.LastID, report.Head))
	}
	return cmd
}

func fetchBackup(ctx context.Context, c *client.Client, patience time.Duration, w io.Writer) (broker.Report, error) {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	silence := time.AfterFunc(patience, func() { cancel(context.DeadlineExceeded) })
	defer silence.Stop()
	body, err := c.Backup(ctx)
	if err != nil {
		return broker.Report{}, cmp.Or(context.Cause(ctx), err)
	}
	defer body.Close()
	download := &download{body: body, copy: w, silence: silence, patience: patience}
	report, err := broker.VerifyBackup(ctx, download)
	if err != nil {
		return report, cmp.Or(context.Cause(ctx), download.err, err)
	}
	return report, nil
}

// download copies what is read. Only the wait for the server counts as silence.
type download struct {
	body     io.Reader
	copy     io.Writer
	silence  *time.Timer
	patience time.Duration
	err      error
}

func (d *download) Read(dst []byte) (int, error) {
	d.silence.Reset(d.patience)
	n, err := d.body.Read(dst)
	d.silence.Stop()
	if _, writeErr := d.copy.Write(dst[:n]); writeErr != nil {
		d.err = fmt.Errorf("write the backup: %w", writeErr)
	} else if err != nil && err != io.EOF {
		d.err = fmt.Errorf("the backup was cut short (%w); the server's log may say why", err)
	}
	return n, cmp.Or(d.err, err)
}

// createFile makes a private file that a failure or a crash leaves as it was.
func createFile(path string, replace bool, fill func(io.Writer) error) error {
	checkFree := func() error {
		info, err := os.Lstat(path)
		switch {
		case err == nil && !info.Mode().IsRegular():
			return fmt.Errorf("%s is not a regular file; name one, or - for standard output", path)
		case err == nil && !replace:
			return fmt.Errorf("%s exists; choose another name, or replace it with --force", path)
		}
		return nil
	}
	if err := checkFree(); err != nil {
		return err
	}
	f, err := os.CreateTemp(filepath.Dir(path), filepath.Base(path)+".partial-")
	if err != nil {
		return fmt.Errorf("create %s: %w", path, cmp.Or(errors.Unwrap(err), err))
	}
	defer os.Remove(f.Name())
	if err = fill(f); err == nil {
		err = f.Sync()
	}
	if err = errors.Join(err, f.Close()); err != nil {
		return err
	}
	// A link cannot replace a file that appeared meanwhile, but not every file system has them.
	if replace || os.Link(f.Name(), path) != nil {
		if err = checkFree(); err == nil {
			err = os.Rename(f.Name(), path)
		}
	}
	if err != nil {
		return err
	}
	return wal.Disk.SyncDir(filepath.Dir(path))
}
