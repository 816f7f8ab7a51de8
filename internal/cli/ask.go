package cli

import (
	"context"
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/annal-project/annal/client"
)

func askCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "ask AGENT [TEXT]",
		Short: "Give an agent a task, and print its answer as it comes",
		Long: `Give an agent TEXT or, without it, all of standard input. The answer goes to standard
output, and the run's id, tool calls and notices to standard error. On a terminal you
can answer a tool call at a prompt. Ctrl-C cancels the run.
The exit code is 0 only if the run completed.`,
		Example: `  annal ask helper 'What is 2+3?'
  annal ask reviewer --channel chat.general --run-timeout 5m < patch.diff
  run=$(annal ask helper --detach 'Take your time')`,
		Args: arguments("AGENT", "[TEXT]"),
	}
	v, kind := addViewer(cmd), addKind(cmd)
	var task client.Task
	addFlag(cmd, &task.Channel, parseChannel, "channel", "", "Tie the run to this chat `channel`, whose members see the answer")
	addFlag(cmd, &task.Parent, parseID, "parent", "", "The `id` of the run that this one is part of")
	addFlag(cmd, &task.Timeout, parseTimeout, "run-timeout", "", "Fail the run if it takes more than this `long`")
	addFlag(cmd, &task.IdempotencyKey, parseName, "key", "", "Idempotency `key`: a repeat follows the first run instead of starting another")
	detach := cmd.Flags().Bool("detach", false, "Print the run's id and exit, leaving it to run")
	cmd.RunE = func(cmd *cobra.Command, args []string) (err error) {
		if task.Agent = args[0]; task.Agent == "" {
			return usagef("AGENT is empty")
		}
		if task.Payload, err = readPayload(cmd, args[1:], *kind); err != nil {
			return err
		}
		return v.remote.use(func(c *client.Client) error {
			// A signal does not cut this short: the run could start with nobody to cancel it.
			request, cancel := v.remote.request(context.WithoutCancel(cmd.Context()))
			defer cancel()
			run, err := c.Ask(request, task)
			switch {
			case errors.Is(err, context.DeadlineExceeded):
				return fmt.Errorf("not acknowledged, but the run may have started; see 'annal runs': %w", err)
			case err != nil:
				return err
			case *detach:
				return v.out.result(map[string]string{"id": run.ID}, run.ID)
			}
			notef(cmd, "run %s", run.ID)
			v.cancels = true
			return v.follow(run)
		})
	}
	return cmd
}

func watchCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "watch ID",
		Short: "Print a run's answer so far, and then the rest as it comes",
		Long: `Follow a run from its beginning, as 'annal ask' does. Ctrl-C leaves it running.
The exit code is 0 only if the run completed.`,
		Args: arguments("ID"),
	}
	v := addViewer(cmd)
	cmd.RunE = withRunID(func(id string, _ []string) error {
		return v.remote.once(func(ctx context.Context, c *client.Client) error {
			run, err := c.Watch(ctx, id)
			if err != nil {
				return err
			}
			return v.follow(run)
		})
	})
	return cmd
}
