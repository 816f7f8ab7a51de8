package cli

import (
	"context"
	"fmt"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"

	"github.com/annal-project/annal/client"
	"github.com/annal-project/annal/internal/human"
)

func channelsCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "channels [PATTERN]",
		Short:   "List channels in name order",
		Example: "  annal channels 'chat.*'",
		Args:    arguments("[PATTERN]"),
	}
	server, out := addRemote(cmd), addOutput(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		return listing[client.ChannelInfo]{
			fetch: func(ctx context.Context, c *client.Client, pattern, after string) ([]client.ChannelInfo, bool, error) {
				got, err := c.Channels(ctx, client.ChannelsOptions{Pattern: pattern, After: after, Limit: maxPage})
				return got.Channels, got.HasMore, err
			},
			name:  func(entry client.ChannelInfo) string { return entry.Name },
			print: out.channels,
			empty: "no channels found",
		}.run(cmd, server, args)
	}
	return cmd
}

// channels prints one page. The name comes last and the other columns have room
// to spare, so that pages line up whatever the width of a name's script.
func (o *output) channels(channels []client.ChannelInfo, header bool) error {
	const row = "%12v  %9s  %7v  %-20s  %s\n"
	if header && !o.json {
		fmt.Fprintf(o, row, "MESSAGES", "SIZE", "MEMBERS", "LAST MESSAGE", "CHANNEL")
	}
	for _, c := range channels {
		if o.json {
			if err := o.value(c); err != nil {
				return err
			}
			continue
		}
		held, last := uint64(0), "-"
		if c.Seq > 0 {
			held = c.Seq + 1 - max(c.FirstSeq, 1)
		}
		if id, err := human.ParseULID(c.LastID); err == nil {
			last = formatTime(id.Timestamp())
		}
		fmt.Fprintf(o, row, held, humanize.IBytes(c.Bytes), c.Members, last, human.Printable(c.Name))
	}
	return o.flush()
}
