package cli

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/annal-project/annal/client"
	"github.com/annal-project/annal/protocol/mtw"
)

// subBatch is the most messages printed between two moves of a durable cursor.
const subBatch = 1000

func subCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "sub CHANNEL",
		Short: "Print a channel's messages as they arrive",
		Long: `Print the messages of a channel or pattern until interrupted, resuming after
any lost connection. Notices go to standard error.`,
		Example: `  annal sub chat.general --history 10
  annal sub 'chat.*' --since 2h
  annal sub orders --durable billing --since 0 --json`,
		Args: arguments("CHANNEL"),
	}
	f := &follower{cmd: cmd, remote: addRemote(cmd), out: addOutput(cmd)}
	addFlag(cmd, &f.options.After, parseID, "after", "", "Start after this message `id`")
	addFlag(cmd, &f.options.Since, parseSince, "since", "", sinceUsage)
	addFlag(cmd, &f.options.History, atLeast(0), "history", "", "Start with the last `n` messages")
	addFlag(cmd, &f.options.Durable, parseName, "durable", "", "Go on from where the last run with this `name` stopped")
	addFlag(cmd, &f.limit, atLeast(1), "count", "", "Exit after `n` messages")
	cmd.Flags().BoolVar(&f.options.Presence, "presence", false, "Report who joins and leaves")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if err := atMostOne(cmd, "after", "since", "history"); err != nil {
			return err
		}
		f.name = args[0]
		if err := mtw.ValidatePattern(f.name); err != nil {
			return usageError{err}
		}
		if f.options.Presence && mtw.IsPattern(f.name) {
			return usagef("--presence needs one channel, not a pattern")
		}
		return f.remote.use(func(c *client.Client) error { return f.run(cmd.Context(), c) })
	}
	return cmd
}

type follower struct {
	cmd     *cobra.Command
	remote  *remote
	out     *output
	name    string
	options client.SubscribeOptions
	limit   int // 0 for none

	sub     *client.Subscription
	printed int
	unacked *client.Message // the newest message printed since the cursor last moved
}

func (f *follower) run(ctx context.Context, c *client.Client) (err error) {
	request, cancel := f.remote.request(ctx)
	defer cancel()
	if f.sub, err = c.Subscribe(request, f.name, f.options); err != nil {
		return err
	}
	notef(f.cmd, "subscribed to %s", f.name)

	if err = f.follow(ctx); ctx.Err() != nil && errors.Is(err, context.Canceled) {
		err = nil // a signal is how a subscription without --count ends
		if f.limit > 0 {
			err = fmt.Errorf("interrupted after %d of %s", f.printed, count(f.limit, "message"))
		}
	}
	last, cancel := f.remote.request(context.WithoutCancel(ctx))
	defer cancel()
	return cmp.Or(err, f.settle(last))
}

func (f *follower) follow(ctx context.Context) error {
	// With an ended context, Next returns only what has already arrived.
	noWait, cancel := context.WithCancel(ctx)
	cancel()
	for (f.limit == 0 || f.printed < f.limit) && ctx.Err() == nil {
		m, err := f.sub.Next(noWait)
		if err != nil {
			if err := f.settle(ctx); err != nil {
				return err
			}
			if m, err = f.sub.Next(ctx); err != nil {
				return err
			}
		}
		if err := f.print(ctx, m); err != nil {
			return err
		}
	}
	if f.limit > 0 && f.printed == f.limit {
		return nil
	}
	return ctx.Err()
}

func (f *follower) print(ctx context.Context, m client.Message) error {
	if m.ID == "" {
		err := f.out.flush() // keeps the two streams in order
		f.notice(m)
		return err
	}
	if f.printed%subBatch == 0 {
		if err := f.settle(ctx); err != nil {
			return err
		}
	}
	if err := f.out.message(m, mtw.IsPattern(f.name)); err != nil {
		return err
	}
	f.printed++
	f.unacked = &m
	return nil
}

// settle writes out what has been printed, and only then moves the durable cursor past it.
func (f *follower) settle(ctx context.Context) error {
	if err := f.out.flush(); err != nil || f.unacked == nil || f.options.Durable == "" {
		return err
	}
	if err := f.sub.Ack(ctx, *f.unacked); err != nil {
		return fmt.Errorf("the cursor was not saved, so some messages may come again: %w", err)
	}
	f.unacked = nil
	return nil
}

func (f *follower) notice(m client.Message) {
	var details struct {
		FirstSeq uint64 `json:"first_seq"`
		ConnID   string `json:"conn_id"`
		UserID   string `json:"user_id"`
	}
	_ = json.Unmarshal(m.Metadata, &details) // the event is worth reporting even without them
	member := cmp.Or(details.UserID, "connection "+details.ConnID)
	switch m.Event {
	case "gap":
		noteGap(f.cmd, m.Channel, details.FirstSeq)
	case "reset":
		notef(f.cmd, "reset: the server's log does not hold this position; %s starts again from its beginning", f.name)
	case "join":
		notef(f.cmd, "%s joined", member)
	case "leave":
		notef(f.cmd, "%s left", member)
	case "presence_reset":
		notef(f.cmd, "presence fell behind; the current members follow")
	default:
		notef(f.cmd, "notice: %s", m.Metadata)
	}
}

func noteGap(cmd *cobra.Command, channel string, firstSeq uint64) {
	notef(cmd, "gap: the messages of %s before #%d have expired", channel, firstSeq)
}
