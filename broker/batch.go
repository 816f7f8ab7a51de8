package broker

import (
	"context"
	"fmt"

	"github.com/annal-project/annal/store"
	"github.com/annal-project/annal/wal"
)

// MaxBatchMessages bounds a [Batch].
const MaxBatchMessages = 1000

// Batch is messages that are stored together or not at all, across a crash too, and
// that readers see together. They may be for different channels. An ExpectedSeq
// counts the batch's earlier messages.
type Batch struct {
	// Messages have no IdempotencyKey or ProducerSeq of their own.
	Messages       []Publish
	IdempotencyKey string
}

// PublishBatch stores a batch and returns a receipt for each message once it is durable.
func (s *Session) PublishBatch(ctx context.Context, b Batch) ([]Receipt, error) {
	return await(ctx, func(done func([]Receipt, error)) { s.PublishBatchAsync(b, done) })
}

// PublishBatchAsync is to PublishBatch as [Session.PublishAsync] is to Publish.
func (s *Session) PublishBatchAsync(b Batch, done func([]Receipt, error)) {
	members, err := s.batchCommands(b)
	if err != nil {
		done(nil, s.Refuse("batch", "", err))
		return
	}
	members[0].members = members
	s.submit(members[0], func(_ Receipt, err error) {
		if err != nil {
			done(nil, err)
			return
		}
		receipts := make([]Receipt, len(members))
		for i, c := range members {
			receipts[i] = c.receipt
		}
		done(receipts, nil)
	})
}

func (s *Session) batchCommands(b Batch) ([]*command, error) {
	principal, err := s.admit(max(len(b.Messages), 1))
	if err != nil {
		return nil, err
	}
	if len(b.Messages) == 0 || len(b.Messages) > MaxBatchMessages {
		return nil, BadRequest.Errorf("a batch has 1 to %d messages", MaxBatchMessages)
	}
	members, size := make([]*command, len(b.Messages)), 0
	for i, p := range b.Messages {
		if p.IdempotencyKey != "" || p.ProducerSeq != 0 {
			return nil, inMessage(i, BadRequest.Errorf("give the idempotency key to the batch as a whole"))
		}
		if size += len(p.Payload.Data) + len(p.Metadata); size > s.broker.opts.MaxMessageSize {
			return nil, TooLarge.Errorf("the batch is over the limit of %d bytes", s.broker.opts.MaxMessageSize)
		}
		if i == 0 {
			p.IdempotencyKey = b.IdempotencyKey
		}
		args := store.MessageArgs{Following: uint64(len(members) - 1 - i), Continues: i > 0}
		if members[i], err = s.messageCommand(principal, store.KindPublish, &p, args); err != nil {
			return nil, inMessage(i, err)
		}
	}
	return members, nil
}

func inMessage(index int, err error) error {
	refusal := *AsError(err)
	refusal.Message = fmt.Sprintf("messages[%d]: %s", index, refusal.Message)
	return &refusal
}

func (d *decider) decideBatch(first *command) {
	if d.repeats(first) {
		d.repeatBatch(first)
		return
	}
	seqs := map[string]uint64{}
	for i, c := range first.members {
		seq, seen := seqs[c.record.Channel]
		if !seen {
			seq = d.tx.Channel(c.record.Channel).Seq
		}
		if !d.expected(c, seq) {
			first.err = inMessage(i, c.err)
			return
		}
		c.record.Seq, seqs[c.record.Channel] = seq+1, seq+1
	}
	for _, c := range first.members {
		d.append(c)
	}
}

// repeatBatch finds the other receipts of a batch whose first message is a duplicate.
func (d *decider) repeatBatch(first *command) {
	start := wal.Position(first.receipt.ID)
	for i := 1; i < len(first.members) && first.err == nil; i++ {
		c, position := first.members[i], start+uint64(i)
		var original *wal.Record
		if position < d.nextPosition() {
			original = d.recordAt(position)
		}
		if original == nil || !sameMessage(original, &c.record) {
			first.err = keyReused(first.receipt.ID)
			return
		}
		c.receipt = Receipt{ID: original.ID, Seq: original.Seq, Duplicate: true}
	}
}
