package cli

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/annal-project/annal/client"
	"github.com/annal-project/annal/protocol/mtw"
)

const changesUsage = "Add the edits and deletions themselves"

func historyCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "history CHANNEL",
		Short: "Print a channel's stored messages, oldest first",
		Example: `  annal history chat.general --limit 20
  annal history orders --since 2026-01-01 --all --json`,
		Args: arguments("CHANNEL"),
	}
	p := addPager(cmd)
	changes := cmd.Flags().Bool("changes", false, changesUsage)
	cmd.RunE = func(_ *cobra.Command, args []string) error {
		channel := args[0]
		if mtw.ValidatePattern(channel) == nil && mtw.IsPattern(channel) {
			return usagef("history reads one channel; for a pattern use: annal sub '%s' --since 0", channel)
		}
		if err := mtw.ValidateChannel(channel); err != nil {
			return usageError{err}
		}
		return p.remote.use(func(c *client.Client) error {
			return p.print("messages", historyPages(p, c, channel, *changes))
		})
	}
	return cmd
}

func historyPages(p *pager, c *client.Client, channel string, changes bool) fetchPage {
	return func(ctx context.Context, options client.HistoryOptions) (page, error) {
		options.Changes = changes
		got, err := c.History(ctx, channel, options)
		result := page{size: len(got.Messages), more: got.HasMore}
		if result.size > 0 {
			result.next = got.Messages[0].ID
			if isForward(options) {
				result.next = got.Messages[result.size-1].ID
			}
		}
		result.print = func() error {
			if got.Gap != nil {
				noteGap(p.cmd, channel, got.Gap.FirstSeq)
			}
			for _, m := range got.Messages {
				if err := p.out.message(m, false); err != nil {
					return err
				}
			}
			return nil
		}
		return result, err
	}
}
