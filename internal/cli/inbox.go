package cli

import (
	"cmp"
	"context"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/annal-project/annal/client"
	"github.com/annal-project/annal/protocol/mtw"
)

// previewLength is how many characters of its last message the inbox shows for a channel.
const previewLength = 100

func readCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "read CHANNEL [ID]",
		Short: "Mark a channel as read",
		Long:  "Move your read marker up to a message or, without ID, to the newest. It never moves back.",
		Args:  arguments("CHANNEL", "[ID]"),
	}
	server, out := addRemote(cmd), addOutput(cmd)
	forget := cmd.Flags().Bool("forget", false, "Forget the marker instead, which takes the channel out of your inbox")
	cmd.RunE = func(_ *cobra.Command, args []string) error {
		channel, id, err := channelAndID(args)
		if err != nil {
			return err
		}
		if *forget && id != "" {
			return usagef("give ID or --forget, not both")
		}
		return server.once(func(ctx context.Context, c *client.Client) error {
			if *forget {
				if err := c.Leave(ctx, channel); err != nil {
					return err
				}
				return cmp.Or(out.item(map[string]string{"forgotten": channel}, "forgot the read marker of "+channel), out.flush())
			}
			marker, err := c.MarkRead(ctx, channel, id)
			if err != nil {
				return err
			}
			return cmp.Or(out.item(marker, fmt.Sprintf("%s is read up to #%d; %d unread", channel, marker.ReadSeq, marker.Unread)), out.flush())
		})
	}
	return cmd
}

func inboxCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "inbox [PATTERN]",
		Short: "List your channels, with unread counts and last messages",
		Long: `List the channels that you have subscribed to, published to or marked as read.
With PATTERN, list instead every matching channel that you may read.`,
		Example: "  annal inbox --user ada",
		Args:    arguments("[PATTERN]"),
	}
	server, out := addRemote(cmd), addOutput(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		options := client.InboxOptions{Limit: maxPage}
		if len(args) > 0 {
			options.Pattern = args[0]
			if err := mtw.ValidatePattern(options.Pattern); err != nil {
				return usageError{err}
			}
		}
		return server.use(func(c *client.Client) error {
			for {
				request, cancel := server.request(cmd.Context())
				got, err := c.Inbox(request, options)
				cancel()
				first := options.After == ""
				if err == nil && first && len(got.Channels) == 0 {
					notef(cmd, "the inbox is empty")
				}
				if err != nil || len(got.Channels) == 0 {
					return err
				}
				if err := out.inbox(got.Channels, first); err != nil || !got.HasMore {
					return err
				}
				options.After = got.Channels[len(got.Channels)-1].Channel
			}
		})
	}
	return cmd
}

func (o *output) inbox(channels []client.InboxChannel, header bool) (err error) {
	const row = "%6v  %-24s  %s"
	if header && !o.json {
		err = o.line(fmt.Sprintf(row, "UNREAD", "CHANNEL", "LAST MESSAGE"))
	}
	for _, c := range channels {
		if o.json {
			err = cmp.Or(err, o.raw(c.Raw))
			continue
		}
		last := "-"
		if m := c.LastMessage; m != nil {
			last = formatTime(m.Time) + " " + shorten(describeMessage(*m), previewLength)
		}
		err = cmp.Or(err, o.line(fmt.Sprintf(row, c.Unread, c.Channel, last)))
	}
	return cmp.Or(err, o.flush())
}
