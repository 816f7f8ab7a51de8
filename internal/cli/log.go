package cli

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/annal-project/annal/client"
	"github.com/annal-project/annal/protocol/mtw"
)

func logCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "log",
		Short: "Print the audit trail: messages, connections and reads",
		Example: `  annal log --limit 20
  annal log --channel 'chat.*' --principal u1 --kind publish --since 1d --all`,
		Args: arguments(),
	}
	p := addPager(cmd)
	var filter client.LogOptions
	addFlag(cmd, &filter.Channel, parseName, "channel", "", "Only records of this channel or `pattern`")
	addFlag(cmd, &filter.Principal, parseName, "principal", "", "Only records of the user with this `name`")
	addFlag(cmd, &filter.Door, parseName, "door", "", "Only records that came through this `door`, such as http")
	addFlag(cmd, &filter.Kind, parseName, "kind", "", "Only records of this `kind`, such as publish or connect")
	cmd.RunE = func(*cobra.Command, []string) error {
		return p.remote.use(func(c *client.Client) error {
			return p.print("records", logPages(p.out, c, filter))
		})
	}
	return cmd
}

func logPages(out *output, c *client.Client, query client.LogOptions) fetchPage {
	return func(ctx context.Context, options client.HistoryOptions) (page, error) {
		query.After, query.Before, query.Limit = options.After, options.Before, options.Limit
		query.Since, query.FromStart = options.Since, options.FromStart
		got, err := c.Log(ctx, query)
		return page{size: len(got.Records), more: got.HasMore, next: got.Next, print: func() error {
			for _, record := range got.Records {
				if err := out.record(record); err != nil {
					return err
				}
			}
			return nil
		}}, err
	}
}

func (o *output) record(r client.LogRecord) error {
	if o.json {
		return o.raw(r.Raw)
	}
	place, content := r.Channel, formatPayload(r.Payload)
	if r.Seq > 0 {
		place += fmt.Sprintf(" #%d", r.Seq)
	}
	if r.Erased {
		content = "(erased)"
	}
	origin := fmt.Sprintf("%-11s %-4s %s", r.Kind, cmp.Or(r.Door, "-"), cmp.Or(r.Principal, "-"))
	var record struct{ Args json.RawMessage }
	if err := json.Unmarshal(r.Raw, &record); err != nil {
		return err
	}
	var args []string
	for key, value := range mtw.Members(record.Args) {
		args = append(args, fmt.Sprintf("%s=%s", key, value))
	}
	return o.line(formatMillis(r.Timestamp), r.ID, origin, place, strings.Join(args, " "), content)
}
