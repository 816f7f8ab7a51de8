package cli

import (
	"cmp"
	"context"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/annal-project/annal/broker"
	"github.com/annal-project/annal/internal/human"
)

func repairCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "repair",
		Short: "Salvage a damaged log, and report what was lost",
		Long: `Salvage every sound record from the damaged log of a stopped server, and report what
was lost. The original is kept in a folder beside the data folder. A log that is whole
is left alone. If a repair is interrupted, run it again.

A repaired log cannot rejoin a cluster. If another node is sound, start the damaged
one with an empty data folder instead.`,
		Example: `  annal repair --data annal-data --dry-run
  annal repair --data annal-data`,
		Args: arguments(),
	}
	load, out := addConfig(cmd, "data"), addOutput(cmd)
	var options broker.RepairOptions
	cmd.Flags().BoolVar(&options.DryRun, "dry-run", false, "Report what would be lost, and change nothing")
	addFlag(cmd, &options.Keep, parseName, "keep", "", "Keep the original in this new `folder`, outside the data folder")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		cfg, err := load()
		if err != nil {
			return err
		}
		progress := newByteProgress(cmd)
		options.Progress = progress.of("reading the log")
		report, err := broker.Repair(cmd.Context(), cfg.Data, options)
		if progress.clear(); err != nil {
			return cmp.Or(context.Cause(cmd.Context()), err)
		}
		return out.result(report, describeRepair(report, options.DryRun))
	}
	return cmd
}

var lossCauses = map[string]string{
	"damaged": "damaged or cut off",
	"missing": "in no file that is left",
	"batch":   "sound, but part of an atomic batch that is not whole",
	"altered": "checksums hold, but the hash chain does not: something here was changed on purpose",
	"blanked": "content was removed, but not by erasure or retention",
}

func describeRepair(r broker.Repaired, dryRun bool) string {
	var lines []string
	say := func(format string, args ...any) { lines = append(lines, human.Printable(fmt.Sprintf(format, args...))) }
	list := func(title string, losses []broker.Loss) {
		if len(losses) > 0 {
			say("%s", title)
		}
		for _, loss := range losses {
			say("  %s: %s", numbered("position", loss.First, loss.Last), lossCauses[loss.Cause])
			if loss.File != "" {
				say("    in      wal/%s at offset %d", loss.File, loss.Offset)
			}
			if loss.After != nil {
				say("    after   %s (%s)", loss.After.ID, formatInstant(loss.After.Time))
			}
			if loss.Before != nil {
				say("    before  %s (%s)", loss.Before.ID, formatInstant(loss.Before.Time))
			}
		}
	}
	if r.Fault == "" {
		return "The log and its hash chain are whole. Nothing was changed.\nhead  " + r.Head
	}
	say("Found: %s", r.Fault)
	list("Lost:", r.Lost)
	list("Tampering (these records are kept as found, so check them):", r.Tampered)
	if len(r.Missing) > 0 {
		say("Missing messages:")
	}
	for _, m := range r.Missing {
		say("  %s: %s", m.Channel, numbered("seq", m.First, m.Last))
	}
	if r.Unattributed {
		say("The old index is unreadable or older than the loss. If a channel's very last messages were")
		say("among the lost, they cannot be attributed to it, and their seqs will be given again.")
	}
	for _, name := range r.Foreign {
		say("Left out wal/%s, which is not part of this log.", name)
	}
	if r.Detached {
		say("A repaired log cannot rejoin its cluster. While another node has the log, start this one with an empty folder instead.")
	}
	if dryRun {
		say("A repair would keep %s and lose %d. Nothing was changed.", count(int(r.Kept), "record"), r.LostRecords)
	} else {
		say("Repaired: kept %s and lost %d.", count(int(r.Kept), "record"), r.LostRecords)
		say("original  %s (erasure does not reach it: delete it when you are done)", r.Original)
		say("old head  %s", cmp.Or(r.OldHead, "lost"))
		say("head      %s", r.Head)
	}
	return strings.Join(lines, "\n")
}

func numbered(noun string, first, last uint64) string {
	if first == last {
		return fmt.Sprintf("%s %d", noun, first)
	}
	return fmt.Sprintf("%ss %d to %d", noun, first, last)
}
