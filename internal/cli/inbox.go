package cli

import (
	"cmp"
	"context"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/annal-project/annal/client"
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
		Example: "  annal inbox --user u1",
		Args:    arguments("[PATTERN]"),
	}
	server, out := addRemote(cmd), addOutput(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		return listing[client.InboxChannel]{
			fetch: func(ctx context.Context, c *client.Client, pattern, after string) ([]client.InboxChannel, bool, error) {
				got, err := c.Inbox(ctx, client.InboxOptions{Pattern: pattern, After: after, Limit: maxPage})
				return got.Channels, got.HasMore, err
			},
			name:  func(entry client.InboxChannel) string { return entry.Channel },
			print: out.inbox,
			empty: "the inbox is empty",
		}.run(cmd, server, args)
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
