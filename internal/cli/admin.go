package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"

	"github.com/annal-project/annal/client"
	"github.com/annal-project/annal/protocol/mtw"
)

func eraseCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "erase (--channel CHANNEL | --principal NAME | --run ID)",
		Short: "Remove content from the server's disk, for good",
		Long: `Remove content from every file in the server's data folder. Backups keep their copies.
It is for admins, or for a run's requester. For one message, use 'annal delete --erase'.`,
		Example: "  annal erase --principal u1 --yes",
		Args:    arguments(),
	}
	server, out := addRemote(cmd), addOutput(cmd)
	var channel, principal, run string
	addFlag(cmd, &channel, parseChannel, "channel", "", "Erase every message of this `channel`")
	addFlag(cmd, &principal, parseName, "principal", "", "Erase everything sent by the user with this `name`")
	addFlag(cmd, &run, parseID, "run", "", "Cancel and erase the run with this `id`")
	yes := cmd.Flags().BoolP("yes", "y", false, "Do not ask for confirmation")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		if err := atMostOne(cmd, "channel", "principal", "run"); err != nil {
			return err
		}
		erase, what := (*client.Client).EraseChannel, "every message of the channel %q"
		switch {
		case principal != "":
			erase, what = (*client.Client).ErasePrincipal, "everything that %q has sent"
		case run != "":
			erase, what = (*client.Client).EraseRun, "the run %s"
		case channel == "":
			return usagef("say what to erase with --channel, --principal or --run")
		}
		target := cmp.Or(channel, principal, run)
		if !*yes {
			if err := confirm(cmd, fmt.Sprintf("erases "+what+" on %s for good", target, server.address())); err != nil {
				return err
			}
		}
		return server.once(func(ctx context.Context, c *client.Client) error { return out.erased(erase(c, ctx, target)) })
	}
	return cmd
}

func parseChannel(text string) (string, error) { return text, mtw.ValidateChannel(text) }

func confirm(cmd *cobra.Command, effect string) error {
	p := newPrompter(cmd)
	if p == nil {
		return usagef("this %s; confirm it with --yes", effect)
	}
	select {
	case answer := <-p.ask("This " + effect + ". Go on? [y/N] "):
		if answer = strings.ToLower(strings.TrimSpace(answer)); answer == "y" || answer == "yes" {
			return nil
		}
	case <-cmd.Context().Done():
		fmt.Fprintln(cmd.ErrOrStderr())
	}
	return errors.New("not confirmed; nothing was done")
}

func (o *output) erased(erased client.Erased, err error) error {
	if errors.Is(err, context.DeadlineExceeded) {
		return fmt.Errorf("%w\nan erasure that the server has begun goes on; run this again to wait for its end", err)
	} else if err != nil {
		return err
	}
	return o.result(erased, "erased "+count(int(erased.Records), "record"))
}

func sweepCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "sweep",
		Short: "Apply the retention settings now",
		Args:  arguments(),
	}
	server, out := addRemote(cmd), addOutput(cmd)
	cmd.RunE = func(*cobra.Command, []string) error {
		return server.once(func(ctx context.Context, c *client.Client) error {
			swept, err := c.Sweep(ctx)
			if err != nil {
				return err
			}
			return out.result(swept, fmt.Sprintf("the log was %s and is %s",
				humanize.IBytes(uint64(swept.BytesBefore)), humanize.IBytes(uint64(swept.BytesAfter))))
		})
	}
	return cmd
}

func standingCommands() []*cobra.Command {
	return []*cobra.Command{
		standingCommand("kick", "kicked", "Close a user's connections; it may connect again", (*client.Client).Kick),
		standingCommand("revoke", "revoked", "Kick a user, and refuse the credentials it has now", (*client.Client).Revoke),
		standingCommand("reinstate", "reinstated", "Lift a revocation", (*client.Client).Reinstate),
	}
}

func standingCommand(name, done, short string, act func(*client.Client, context.Context, string) error) *cobra.Command {
	cmd := &cobra.Command{Use: name + " PRINCIPAL", Short: short, Args: arguments("PRINCIPAL")}
	server, out := addRemote(cmd), addOutput(cmd)
	cmd.RunE = func(_ *cobra.Command, args []string) error {
		principal := args[0]
		if principal == "" {
			return usagef("PRINCIPAL is empty")
		}
		return server.once(func(ctx context.Context, c *client.Client) error {
			if err := act(c, ctx, principal); err != nil {
				return err
			}
			return cmp.Or(out.item(map[string]string{done: principal}, done+" "+principal), out.flush())
		})
	}
	return cmd
}
