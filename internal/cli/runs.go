package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/annal-project/annal/client"
	"github.com/annal-project/annal/protocol/mtw"
)

func runCommands() []*cobra.Command { return []*cobra.Command{askCommand(), runsCommand()} }

var runStates = []string{"queued", "running", "completed", "failed", "cancelled", "interrupted"}

func runsCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "runs",
		Short: "List, show, watch, answer and cancel runs",
		Long:  "List the runs that you may see, newest first.",
		Example: `  annal runs --agent helper --state failed --since 1d
  annal runs show 01KE6QZ5E000000000098APNW7`,
		Args: func(_ *cobra.Command, args []string) error {
			if len(args) > 0 {
				return fmt.Errorf("unknown command %q; there are show, watch, answer, cancel and export", args[0])
			}
			return nil
		},
	}
	cmd.AddCommand(showCommand(), watchCommand(), answerCommand(), cancelCommand(), exportRunCommand())
	server, out := addRemote(cmd), addOutput(cmd)
	var options client.RunsOptions
	var limit int
	addFlag(cmd, &options.Agent, parseName, "agent", "", "Only runs of the agent with this `name`")
	addFlag(cmd, &options.Principal, parseName, "principal", "", "Only runs whose requester or worker has this `name`")
	addFlag(cmd, &options.State, parseState, "state", "", "Only runs in this `state`: "+strings.Join(runStates, ", "))
	addFlag(cmd, &options.Tool, parseName, "tool", "", "Only runs that called the tool with this `name`")
	addFlag(cmd, &options.Channel, parseName, "channel", "", "Only runs tied to this `channel`, and requests on it")
	addFlag(cmd, &options.Parent, parseID, "parent", "", "Only parts of the run with this `id`")
	addFlag(cmd, &options.Since, parseSince, "since", "", sinceUsage)
	addFlag(cmd, &options.Until, parseSince, "until", "", "Only runs created up to this `time`")
	addFlag(cmd, &options.Before, parseID, "before", "", "Only runs older than this `id`")
	addFlag(cmd, &limit, atLeast(1), "limit", "100", "Print at most `n`")
	all := cmd.Flags().Bool("all", false, "Print every run, with no limit")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		if err := cmp.Or(atMostOne(cmd, "limit", "all"), checkRange(options.Since, options.Until)); err != nil {
			return err
		}
		if *all {
			limit = math.MaxInt
		}
		return server.use(func(c *client.Client) error { return listRuns(server, out, c, options, limit) })
	}
	return cmd
}

func parseState(text string) (string, error) {
	if text = strings.ToLower(text); !slices.Contains(runStates, text) {
		return "", errors.New("it must be one of " + strings.Join(runStates, ", "))
	}
	return text, nil
}

func listRuns(server *remote, out *output, c *client.Client, options client.RunsOptions, limit int) error {
	for total := 0; total < limit; {
		options.Limit = min(limit-total, maxPage)
		request, cancel := server.request(server.cmd.Context())
		got, err := c.Runs(request, options)
		cancel()
		if err != nil {
			return err
		}
		if err := out.runs(got.Runs, total == 0 && len(got.Runs) > 0); err != nil {
			return err
		}
		if total += len(got.Runs); !got.HasMore {
			if total == 0 {
				notef(server.cmd, "no runs found")
			}
			return nil
		}
		if options.Before = got.Next; got.Next == "" {
			return errNoPosition
		}
	}
	notef(server.cmd, "stopped at the limit of %d; go on with --before %s, or use --all", limit, options.Before)
	return nil
}

func (o *output) runs(runs []client.RunInfo, header bool) (err error) {
	const row = "%-20s  %-26s  %-11s  %8s  %13s  %5v  %-12s  %s"
	if header && !o.json {
		err = o.line(fmt.Sprintf(row, "CREATED", "ID", "STATE", "TOOK", "TOKENS IN/OUT", "TOOLS", "REQUESTER", "AGENT"))
	}
	for _, r := range runs {
		if o.json {
			err = cmp.Or(err, o.raw(r.Raw))
			continue
		}
		took := "-"
		if r.EndedAt > 0 {
			took = formatSpan(r.EndedAt - r.CreatedAt)
		}
		tokens := fmt.Sprintf("%d/%d", r.InputTokens, r.OutputTokens)
		err = cmp.Or(err, o.line(fmt.Sprintf(row, formatMillis(r.CreatedAt), r.ID, r.State, took, tokens, r.ToolCalls, r.Requester,
			cmp.Or(r.Agent, "(request on "+r.Channel+")"))))
	}
	return cmp.Or(err, o.flush())
}

func formatSpan(milliseconds int64) string {
	span := time.Duration(milliseconds) * time.Millisecond
	if span >= time.Minute {
		span = span.Round(time.Second)
	}
	return span.String()
}

// withRunID makes a command of work whose first argument is a run's id.
func withRunID(work func(id string, rest []string) error) func(*cobra.Command, []string) error {
	return func(_ *cobra.Command, args []string) error {
		id, err := parseID(args[0])
		if err != nil {
			return usagef("%w\n'annal runs' shows each run's id", err)
		}
		return work(id, args[1:])
	}
}

func cancelCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "cancel ID",
		Short: "Cancel a run",
		Long:  "Cancel a run. The exit code is 1 if it had already ended in another way.",
		Args:  arguments("ID"),
	}
	server, out := addRemote(cmd), addOutput(cmd)
	cmd.RunE = withRunID(func(id string, _ []string) error {
		return server.once(func(ctx context.Context, c *client.Client) error {
			info, err := c.CancelRun(ctx, id)
			switch {
			case err != nil:
				return err
			case info.State != "cancelled":
				return fmt.Errorf("the run had already ended as %s", info.State)
			case out.json:
				return cmp.Or(out.raw(info.Raw), out.flush())
			}
			return out.result(nil, "cancelled "+id)
		})
	})
	return cmd
}

func answerCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "answer ID CALL_ID [TEXT]",
		Short:   "Give a run's tool call its result",
		Long:    "Give a tool call TEXT or, without it, all of standard input. 'annal runs show' lists the calls that wait.",
		Example: "  annal runs answer 01KE6QZ5E000000000098APNW7 call_1 'not approved' --error",
		Args:    arguments("ID", "CALL_ID", "[TEXT]"),
	}
	server, out := addRemote(cmd), addOutput(cmd)
	isError := cmd.Flags().Bool("error", false, "Say that the tool failed or was refused")
	cmd.RunE = withRunID(func(id string, args []string) error {
		content, err := readPayload(cmd, args[1:], mtw.KindText)
		if err != nil {
			return err
		}
		result := client.ToolResult{ID: args[0], Content: string(content.Data), IsError: *isError}
		return server.once(func(ctx context.Context, c *client.Client) error {
			if err := c.AnswerTool(ctx, id, result); err != nil {
				return err
			}
			return cmp.Or(out.item(map[string]string{"answered": result.ID}, "answered "+result.ID), out.flush())
		})
	})
	return cmd
}

func exportRunCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "export ID",
		Short: "Write a run and each of its records as JSON lines",
		Args:  arguments("ID"),
	}
	server, file := addRemote(cmd), addOutputFile(cmd)
	cmd.RunE = withRunID(func(id string, _ []string) error {
		return file.write(func(w io.Writer) error {
			t := &timeline{out: newOutput(w)}
			t.out.json = true
			return server.use(func(c *client.Client) error { return t.print(server, c, id) })
		})
	})
	return cmd
}
