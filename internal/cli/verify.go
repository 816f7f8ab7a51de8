package cli

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"
	"golang.org/x/time/rate"

	"github.com/annal-project/annal/broker"
)

func verifyCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "verify",
		Short: "Check a data folder's log and hash chain",
		Long: `Check every record in a data folder against its checksum and the hash chain.
The exit code is 0 only if both are whole.

Keep the head that this prints somewhere else. Given later as --head, it shows
that the log up to that point has been neither rewritten nor shortened.`,
		Args: arguments(),
	}
	load := addConfig(cmd, "data")
	out := addOutput(cmd)
	var options broker.VerifyOptions
	addFlag(cmd, &options.Head, parseName, "head", "", "A `head` printed earlier, which the log must still contain")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		cfg, err := load()
		if err != nil {
			return err
		}
		status := newStatusLine(cmd)
		redraw := rate.Sometimes{Interval: 100 * time.Millisecond}
		options.Progress = func(done, total int64) {
			redraw.Do(func() {
				status.show("verifying: %s of %s", humanize.IBytes(uint64(done)), humanize.IBytes(uint64(total)))
			})
		}
		report, err := broker.Verify(cmd.Context(), cfg.Data, options)
		status.clear()
		if err != nil {
			return cmp.Or(context.Cause(cmd.Context()), err)
		}
		if report.TornBytes > 0 {
			notef(cmd, "the log ends with %d bytes of an unfinished write that was never acknowledged; "+
				"the server sets them aside when it starts", report.TornBytes)
		}
		return out.result(map[string]any{
			"records": report.Records, "erased": report.Erased, "expired": report.Expired, "segments": report.Segments,
			"last_id": report.LastID, "head": report.Head, "torn_bytes": report.TornBytes,
		}, fmt.Sprintf("The log and its hash chain are whole.\nrecords   %d (%d erased, %d expired)\nsegments  %d\nlast id   %s\nhead      %s",
			report.Records, report.Erased, report.Expired, report.Segments, cmp.Or(report.LastID, "none"), report.Head))
	}
	return cmd
}
