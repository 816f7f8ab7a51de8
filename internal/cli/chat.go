package cli

import (
	"cmp"
	"context"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/annal-project/annal/client"
	"github.com/annal-project/annal/protocol/mtw"
)

func chatCommands() []*cobra.Command {
	return append([]*cobra.Command{
		editCommand(), deleteCommand(), readCommand(), inboxCommand(), membersCommand(),
		exportCommand(), importCommand(), eraseCommand(), sweepCommand(),
	}, standingCommands()...)
}

// once is [remote.use] for work that is a single request.
func (r *remote) once(work func(context.Context, *client.Client) error) error {
	return r.use(func(c *client.Client) error {
		request, cancel := r.request(r.cmd.Context())
		defer cancel()
		return work(request, c)
	})
}

// channelAndID checks the arguments CHANNEL [ID].
func channelAndID(args []string) (channel, id string, err error) {
	if err := mtw.ValidateChannel(args[0]); err != nil {
		return "", "", usageError{err}
	}
	if len(args) > 1 {
		if id, err = parseID(args[1]); err != nil {
			return "", "", usagef("%w\n'annal history' shows each message's id", err)
		}
	}
	return args[0], id, nil
}

func editCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "edit CHANNEL ID [TEXT]",
		Short: "Replace a message's content",
		Long: `Replace a message's content with TEXT or, without it, with all of standard input.
It is for the author or an admin. The audit trail keeps every version.`,
		Example: "  annal edit chat.general 01KE6QZ5E000000000098APNW7 'hello again'",
		Args:    arguments("CHANNEL", "ID", "[TEXT]"),
	}
	server, out, kind := addRemote(cmd), addOutput(cmd), addKind(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		channel, id, err := channelAndID(args)
		if err != nil {
			return err
		}
		payload, err := readPayload(cmd, args[2:], *kind)
		if err != nil {
			return err
		}
		return server.once(func(ctx context.Context, c *client.Client) error {
			receipt, err := c.Edit(ctx, channel, id, payload)
			if err != nil {
				return err
			}
			return out.result(receipt, fmt.Sprintf("%s #%d", receipt.ID, receipt.Seq))
		})
	}
	return cmd
}

func deleteCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "delete CHANNEL ID",
		Short: "Withhold a message from readers, or erase it",
		Long: `Withhold a message from readers. It is for the author or an admin.
The audit trail keeps the content, unless --erase is given.`,
		Example: "  annal delete chat.general 01KE6QZ5E000000000098APNW7 --erase",
		Args:    arguments("CHANNEL", "ID"),
	}
	server, out := addRemote(cmd), addOutput(cmd)
	erase := cmd.Flags().Bool("erase", false, "Remove the content and its edits from the server's disk, for good")
	cmd.RunE = func(_ *cobra.Command, args []string) error {
		channel, id, err := channelAndID(args)
		if err != nil {
			return err
		}
		return server.once(func(ctx context.Context, c *client.Client) error {
			if *erase {
				return out.erased(c.EraseMessage(ctx, channel, id))
			}
			receipt, err := c.Delete(ctx, channel, id)
			if err != nil {
				return err
			}
			text := fmt.Sprintf("%s #%d", receipt.ID, receipt.Seq)
			if receipt.Duplicate {
				text += " (already deleted)"
			}
			return out.result(receipt, text)
		})
	}
	return cmd
}

func membersCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "members CHANNEL",
		Short: "List who is subscribed to a channel now",
		Args:  arguments("CHANNEL"),
	}
	server, out := addRemote(cmd), addOutput(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		channel, _, err := channelAndID(args)
		if err != nil {
			return err
		}
		return server.once(func(ctx context.Context, c *client.Client) error {
			members, err := c.Members(ctx, channel)
			if err == nil && len(members) == 0 {
				notef(cmd, "nobody is subscribed to %s", channel)
			}
			for _, m := range members {
				err = cmp.Or(err, out.item(m, cmp.Or(m.UserID, "connection "+m.ConnID)))
			}
			return cmp.Or(err, out.flush())
		})
	}
	return cmd
}
