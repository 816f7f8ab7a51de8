package cli

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"strings"

	"github.com/annal-project/annal/broker"
	"github.com/annal-project/annal/client"
	"github.com/annal-project/annal/internal/transfer"
	"github.com/annal-project/annal/protocol/mtw"
)

// runAtomic stores all of the inputs or none.
func (p *publisher) runAtomic(ctx context.Context, c *client.Client, inputs iter.Seq[input]) error {
	messages, lines, err := p.gather(receive(ctx, inputs))
	if err != nil {
		return fmt.Errorf("%w\nnothing was stored", err)
	}
	if len(messages) == 0 {
		return p.finish()
	}
	messages[0].ExpectedSeq = p.expectedSeq
	request, cancel := p.remote.request(context.WithoutCancel(ctx))
	defer cancel()
	receipts, err := c.PublishBatch(request, messages, client.WithIdempotencyKey(p.key))
	if transfer.IsRefusal(err) {
		return fmt.Errorf("%w\nnothing was stored", atBatchLine(lines, err))
	} else if err != nil {
		return fmt.Errorf("not acknowledged, so every line was stored or none was: %w", err)
	}
	for i, receipt := range receipts {
		if err := p.report(lines[i], receipt, false); err != nil {
			return err
		}
	}
	return p.finish()
}

func (p *publisher) gather(inputs iter.Seq[input]) (messages []client.BatchMessage, lines []int, err error) {
	size := 0
	for in := range inputs {
		switch size += len(in.payload.Data); {
		case in.err != nil:
			err = in.err
		case len(messages) == broker.MaxBatchMessages || size > mtw.MaxFrameBody:
			err = fmt.Errorf("a batch holds at most %d messages and %d MiB", broker.MaxBatchMessages, mtw.MaxFrameBody>>20)
		default:
			err = in.payload.Validate()
		}
		if err != nil {
			return nil, nil, atLine(in.line, err)
		}
		messages, lines = append(messages, client.BatchMessage{Channel: p.channel, Payload: in.payload}), append(lines, in.line)
	}
	return messages, lines, nil
}

// atBatchLine respells the server's "messages[N]: " as the line that the message came from.
func atBatchLine(lines []int, err error) error {
	refusal, ok := errors.AsType[*client.Error](err)
	if !ok {
		return err
	}
	var index int
	if _, scanErr := fmt.Sscanf(refusal.Message, "messages[%d]", &index); scanErr != nil || index < 0 || index >= len(lines) {
		return err
	}
	_, refusal.Message, _ = strings.Cut(refusal.Message, ": ")
	return atLine(lines[index], refusal)
}
