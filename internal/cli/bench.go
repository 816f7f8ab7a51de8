package cli

import (
	"cmp"
	"crypto/rand"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"

	"github.com/annal-project/annal/client"
	"github.com/annal-project/annal/internal/human"
	"github.com/annal-project/annal/internal/load"
)

func benchCommand() *cobra.Command {
	var names []string
	var table strings.Builder
	for _, w := range load.Workloads() {
		names = append(names, w.Name)
		fmt.Fprintf(&table, "\n  %-10s %11d %10d %9d  %s", w.Name, w.Connections, w.InFlight, w.Messages, w.Summary)
	}
	cmd := &cobra.Command{
		Use:   "bench [WORKLOAD...]",
		Short: "Measure a running server",
		Long: `Measure a running server with the workloads named, or with all of them, and
check that every message arrives, in order. The messages stay in the server's
log, in new channels under "bench.", so prefer a scratch data folder.

  WORKLOAD   CONNECTIONS  IN FLIGHT  MESSAGES  MEASURES` + table.String(),
		Example: `  annal bench
  annal bench chat --connections 500 --size 1KiB`,
		ValidArgs: names,
	}
	server, out := addRemote(cmd), addOutput(cmd)
	var given load.Workload
	var size int64
	addFlag(cmd, &given.Messages, atLeast(1), "messages", "", "Publish `n` messages in each workload")
	addFlag(cmd, &given.Connections, atLeast(1), "connections", "", "Use `n` publishers, or readers in fanout and replay")
	addFlag(cmd, &given.InFlight, atLeast(1), "in-flight", "", "Let a publisher send `n` messages before it waits for their acks")
	addFlag(cmd, &size, human.ParseSize, "size", "256", "Each message's `size`")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if len(args) == 0 {
			args = names
		}
		var chosen []load.Workload
		for _, name := range args {
			i := slices.Index(names, name)
			if i < 0 {
				return usagef("unknown workload %q; choose from %s", name, strings.Join(names, ", "))
			}
			w := load.Workloads()[i]
			w.Messages = cmp.Or(given.Messages, w.Messages)
			w.Connections = cmp.Or(given.Connections, w.Connections)
			w.InFlight = cmp.Or(given.InFlight, w.InFlight)
			w.Size = size
			if err := w.Validate(); err != nil {
				return usageError{err}
			}
			chosen = append(chosen, w)
		}
		return server.use(func(c *client.Client) error {
			// Find out that the server is missing before promising anything.
			request, cancel := server.request(cmd.Context())
			defer cancel()
			if _, err := c.Channels(request, client.ChannelsOptions{Pattern: "bench.*", Limit: 1}); err != nil {
				return err
			}
			return bench(cmd, server, out, chosen)
		})
	}
	return cmd
}

func bench(cmd *cobra.Command, server *remote, out *output, workloads []load.Workload) error {
	target := load.Target{
		Prefix:   "bench." + strings.ToLower(rand.Text()[:10]),
		Patience: server.timeout,
		Dial:     server.spreadingDialer(),
	}
	var messages int64
	for _, w := range workloads {
		messages += int64(w.Messages)
	}
	notef(cmd, "this leaves %s messages (%s of payload) in the server's log, in %s.*",
		humanize.Comma(messages), humanize.IBytes(uint64(messages*workloads[0].Size)), target.Prefix)

	const row = "%-10s %11v %11s %12s %10s %10s"
	if !out.json {
		fmt.Fprintf(out, row+"\n", "WORKLOAD", "CONNECTIONS", "COUNTED", "PER SECOND", "P50", "P99")
	}
	status := newStatusLine(cmd)
	for i, w := range workloads {
		status.show("running %s", w.Name)
		run := target
		run.Prefix = fmt.Sprintf("%s.%d-%s", target.Prefix, i+1, w.Name) // a workload may be named twice
		result, err := w.Run(cmd.Context(), run)
		status.clear()
		if err != nil {
			return fmt.Errorf("%s: %w", w.Name, err)
		}
		rate := float64(result.Counted) / result.Elapsed.Seconds()
		value := map[string]any{
			"workload": w.Name, "connections": w.Connections, "in_flight": w.InFlight, "messages": w.Messages, "size": w.Size,
			"channels": run.Prefix + ".*", "counted": result.Counted, "seconds": result.Elapsed.Seconds(), "per_second": rate,
		}
		p50, p99 := "-", "-"
		if len(result.Latencies) > 0 {
			ms := func(percent int) float64 { return float64(result.Percentile(percent)) / float64(time.Millisecond) }
			value["p50_ms"], value["p99_ms"] = ms(50), ms(99)
			p50, p99 = fmt.Sprintf("%.2f ms", ms(50)), fmt.Sprintf("%.2f ms", ms(99))
		}
		text := fmt.Sprintf(row, w.Name, w.Connections, humanize.Comma(int64(result.Counted)), humanize.Comma(int64(rate)), p50, p99)
		if err := out.result(value, text); err != nil {
			return err
		}
	}
	return nil
}
