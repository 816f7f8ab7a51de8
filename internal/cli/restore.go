package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/annal-project/annal/broker"
	"github.com/annal-project/annal/internal/human"
)

func restoreCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "restore FILE",
		Short: "Make a data folder from a backup",
		Long: `Make a data folder from a backup in FILE, or with - on standard input. The folder must be
new or empty, and gets its log only once that is complete and verified.`,
		Example: `  annal restore annal.tar --data restored
  annal restore annal.tar --data restored --until '2026-01-05 09:30'`,
		Args: arguments("FILE"),
	}
	load, out := addConfig(cmd, "data"), addOutput(cmd)
	var options broker.RestoreOptions
	addFlag(cmd, &options, parseUntil, "until", "", "Keep records up to and including this `point`: a record's id, or a time (UTC if it has no zone)")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		cfg, err := load()
		if err != nil {
			return err
		}
		progress := newByteProgress(cmd)
		archive, read := cmd.InOrStdin(), &byteCounter{report: progress.of("restoring")}
		if args[0] != "-" {
			f, err := os.Open(args[0])
			if err != nil {
				return err
			}
			defer f.Close()
			if info, err := f.Stat(); err == nil {
				read.total = info.Size()
			}
			archive = f
		} else if isTerminal(archive) {
			return usagef("name a file, or pipe a backup in")
		}
		options.Progress = progress.of("verifying")
		restored, err := broker.Restore(cmd.Context(), io.TeeReader(archive, read), cfg.Data, options)
		if progress.clear(); err != nil {
			return cmp.Or(context.Cause(cmd.Context()), err)
		}
		if cmd.Flags().Changed("until") && restored.Dropped == 0 {
			notef(cmd, "the backup has nothing after that point, so all of it was restored")
		}
		return out.result(restored, describeRestore(cfg.Data, restored))
	}
	return cmd
}

func parseUntil(text string) (broker.RestoreOptions, error) {
	if id, err := human.ParseULID(text); err == nil {
		return broker.RestoreOptions{UntilID: &id}, nil
	}
	t, err := human.ParseTime(text, time.Now())
	if err != nil {
		return broker.RestoreOptions{}, errors.New("it is not a record's id, and " + err.Error())
	}
	return broker.RestoreOptions{UntilTime: &t}, nil
}

func describeRestore(dir string, r broker.Restored) string {
	var text strings.Builder
	fmt.Fprintf(&text, "Restored into %s, and verified.\n", human.Printable(dir))
	if !r.CutID.IsZero() {
		fmt.Fprintf(&text, "up to        %s (%s)\n", r.CutID, formatInstant(r.CutID.Timestamp()))
	}
	if r.Dropped > 0 {
		fmt.Fprintf(&text, "left out     %s\n", count(int(r.Dropped), "later record"))
	}
	if r.Trims+r.Erasures > 0 {
		fmt.Fprintf(&text, "reapplied    %s and %s from after that point, whose content the backup no longer had\n",
			count(r.Trims, "trim"), count(r.Erasures, "erasure"))
	}
	if r.Detached {
		text.WriteString("It was a cluster's log, and is now a single node's: it can be served alone or begin a new cluster, but not rejoin.\n")
	}
	if r.InCluster {
		text.WriteString("It is a cluster's log: serve it with --cluster, or take it out with 'annal cluster detach'.\n")
	}
	fmt.Fprintf(&text, "backup head  %s\nhead         %s", r.BackupHead, r.Head)
	return text.String()
}

func formatInstant(t time.Time) string { return t.UTC().Format("2006-01-02T15:04:05.000Z") }
