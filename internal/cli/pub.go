package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"iter"
	"strconv"

	"github.com/spf13/cobra"

	"github.com/annal-project/annal/client"
	"github.com/annal-project/annal/internal/transfer"
	"github.com/annal-project/annal/protocol/mtw"
)

// pubWindow is how many lines may be sent ahead of the oldest unanswered one.
const pubWindow = 4096

func pubCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "pub CHANNEL [TEXT]",
		Short: "Publish a message, or each line of standard input",
		Long: `Publish TEXT or, without it, each line of standard input that is not blank.
The exit code is 0 only if every message is on the server's disk.`,
		Example: `  annal pub chat.general 'hello there'
  annal pub orders --kind json --key import-7 < orders.jsonl
  annal pub photos --kind binary < cat.png`,
		Args: arguments("CHANNEL", "[TEXT]"),
	}
	p := &publisher{remote: addRemote(cmd), out: addOutput(cmd)}
	kind := addKind(cmd)
	addFlag(cmd, &p.key, parseName, "key", "", "Idempotency `key`, which makes a rerun store nothing twice; line N gets KEY:N")
	whole := cmd.Flags().Bool("whole", false, "Publish all of standard input as one message (implied by --kind binary)")
	atomic := cmd.Flags().Bool("atomic", false, "Store all the lines or none, as one batch of up to 1,000")
	addFlag(cmd, &p.expectedSeq, parseSeq, "expect-seq", "", "Store only if the channel's last `seq` is this, or 0 for a new channel (implies --atomic)")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		p.channel = args[0]
		if err := mtw.ValidateChannel(p.channel); err != nil {
			return usageError{err}
		}
		var inputs iter.Seq[input]
		switch stdin := cmd.InOrStdin(); {
		case len(args) == 2 && args[1] != "-":
			inputs = argumentInput(args[1], *kind)
		case *whole || *kind == mtw.KindBinary:
			inputs = wholeInput(stdin, *kind)
		default:
			inputs, p.byLine = lineInput(stdin, *kind), true
		}
		if len(args) == 1 {
			noteTyping(cmd, cmd.InOrStdin())
		}
		run := p.run
		if p.byLine && (*atomic || p.expectedSeq != nil) {
			run = p.runAtomic
		}
		return p.remote.use(func(c *client.Client) error { return run(cmd.Context(), c, inputs) })
	}
	return cmd
}

func parseSeq(text string) (*uint64, error) {
	seq, err := strconv.ParseUint(text, 10, 64)
	if err != nil {
		return nil, errors.New("it must be a whole number, at least 0")
	}
	return &seq, nil
}

type publisher struct {
	remote       *remote
	out          *output
	channel, key string
	byLine       bool
	expectedSeq  *uint64

	stored, duplicates, refused, unanswered int
	lastLine                                int // the last one sent
}

type sent struct {
	line    int
	pending *client.Pending
}

// run sends ahead while it collects answers. After a failure or a signal it
// sends no more, but still learns what became of the messages on their way.
func (p *publisher) run(ctx context.Context, c *client.Client, inputs iter.Seq[input]) error {
	sending, stopSending := context.WithCancel(ctx)
	defer stopSending()
	waiting, stopWaiting := context.WithCancel(context.WithoutCancel(ctx))
	defer stopWaiting()

	queue := make(chan sent, pubWindow)
	var sendErr error // valid once queue is closed
	go func() {
		defer close(queue)
		sendErr = p.send(sending, c, inputs, queue)
	}()

	var failure error
	for s := range queue {
		p.lastLine = s.line
		request, cancel := p.remote.request(waiting)
		receipt, err := s.pending.Wait(request)
		cancel()
		switch {
		case err == nil:
			err = p.report(s.line, receipt, len(queue) == 0)
		case transfer.IsRefusal(err):
			p.refused++
		default:
			p.unanswered++
			stopWaiting() // one timeout is enough
			err = fmt.Errorf("not acknowledged, but it may have been stored: %w", err)
		}
		if err != nil && failure == nil {
			failure = atLine(s.line, err)
			stopSending()
		}
	}
	if failure = cmp.Or(failure, sendErr); failure != nil && p.lastLine > 0 {
		failure = fmt.Errorf("%w\n%d stored, %d refused, %d unanswered; nothing after line %d was sent",
			failure, p.stored+p.duplicates, p.refused, p.unanswered, p.lastLine)
	}
	if failure == nil {
		return p.finish()
	}
	return cmp.Or(failure, p.out.flush())
}

func (p *publisher) finish() (err error) {
	if p.byLine && !p.out.json {
		summary := fmt.Sprintf("published %s to %s", count(p.stored, "message"), p.channel)
		if p.duplicates > 0 {
			summary += fmt.Sprintf("; %d already stored", p.duplicates)
		}
		err = p.out.line(summary)
	}
	return cmp.Or(err, p.out.flush())
}

func (p *publisher) send(ctx context.Context, c *client.Client, inputs iter.Seq[input], queue chan<- sent) error {
	for in := range receive(ctx, inputs) {
		if in.err != nil {
			return atLine(in.line, in.err)
		}
		key := p.key
		if key != "" && p.byLine {
			key = fmt.Sprintf("%s:%d", key, in.line)
		}
		options := []client.PublishOption{client.WithIdempotencyKey(key)}
		if p.expectedSeq != nil {
			options = append(options, client.WithExpectedSeq(*p.expectedSeq))
		}
		request, cancel := p.remote.request(ctx)
		pending, err := c.PublishAsync(request, p.channel, in.payload, options...)
		cancel()
		if err != nil {
			if p.byLine && in.payload.Kind == mtw.KindJSON && in.payload.Validate() != nil {
				err = fmt.Errorf("%w\neach line is a message; for one document of many lines, add --whole", err)
			}
			return cmp.Or(context.Cause(ctx), atLine(in.line, err))
		}
		queue <- sent{in.line, pending}
	}
	return nil
}

func (p *publisher) report(line int, receipt client.Receipt, idle bool) error {
	// Without a key, a duplicate is this run's own resend after a reconnect.
	var remark string
	if receipt.Duplicate && p.key != "" {
		p.duplicates++
		remark = "(already stored)"
	} else {
		p.stored++
	}
	var err error
	if p.out.json {
		err = p.out.value(struct {
			client.Receipt
			Line int `json:"line,omitempty"`
		}{receipt, line})
	} else if !p.byLine {
		err = p.out.line(receipt.ID, fmt.Sprintf("#%d", receipt.Seq), remark)
	}
	if err == nil && idle {
		err = p.out.flush()
	}
	return err
}

func atLine(line int, err error) error {
	if line == 0 {
		return err
	}
	return fmt.Errorf("line %d: %w", line, err)
}
