package broker

import (
	"bytes"
	"crypto/sha256"

	"github.com/oklog/ulid/v2"

	"github.com/annal-project/annal/replay"
	"github.com/annal-project/annal/store"
	"github.com/annal-project/annal/wal"
)

// maxResendDepth bounds the walk back through a producer's records.
const maxResendDepth = 16 << 10

// keyDigest scopes an idempotency key to its principal. The log keeps only this,
// because a record's header cannot be erased and a key may say anything.
func keyDigest(principal, key string) string {
	digest := sha256.Sum256([]byte(principal + "\x00" + key))
	return string(digest[:16])
}

// repeats reports whether a command was decided before, and then sets its outcome.
// Otherwise it links the record to its producer's previous one.
func (d *decider) repeats(c *command) bool {
	r := &c.record
	if r.Key != "" {
		d.key = append(d.key[:0], r.Key...)
		if first, found := d.tx.Get(store.Keys, d.key, d.now()); found {
			if sameMessage(d.recordAt(wal.Position(first.ID)), r) {
				c.receipt = Receipt{ID: first.ID, Seq: first.Number, Duplicate: true}
			} else {
				c.err = keyReused(first.ID)
			}
			return true
		}
	}
	if r.SourceSeq > 0 {
		if last, found := d.get(store.Producers, r.Principal, r.Source); found && r.SourceSeq <= last.Number {
			c.resentAfter = last.Position
			return true
		} else if found {
			r.Previous = d.nextPosition() - last.Position
		}
	}
	return false
}

func keyReused(first ulid.ULID) error {
	return KeyReused.Errorf("this idempotency key was used for a different message, %s", first)
}

// sameMessage compares as much as is left of the original.
func sameMessage(original, repeat *wal.Record) bool {
	if original.Form == wal.Expired {
		return true
	}
	if original.Kind != repeat.Kind || aimOf(original) != aimOf(repeat) {
		return false
	}
	if original.Form == wal.Erased {
		return true
	}
	a, b := replay.ParseContent(original.Body).Payload, replay.ParseContent(repeat.Body).Payload
	return a.Kind == b.Kind && bytes.Equal(a.Data, b.Data)
}

// aim is what a record was meant for, as far as that is known before it is decided.
type aim struct {
	channel   string
	handler   Handler
	target    ulid.ULID
	following uint64
}

func aimOf(r *wal.Record) aim {
	if r.Kind == store.KindTask {
		task := store.ParseTaskArgs(r.Args)
		return aim{channel: task.Chat, handler: handlerOf(task)}
	}
	if store.IsRunKind(r.Kind) {
		return aim{channel: r.Channel}
	}
	args := store.ParseMessageArgs(r.Args)
	return aim{channel: r.Channel, target: args.TargetID, following: args.Following}
}

// answerResent finds the receipts of repeated producer numbers. The index has one
// entry for a producer, but each of its records points to the one before.
func (b *Broker) answerResent(commands []*command) {
	byProducer := map[uint64][]*command{}
	for _, c := range commands {
		byProducer[c.resentAfter] = append(byProducer[c.resentAfter], c)
	}
	for last, resent := range byProducer {
		b.resendSlots <- struct{}{}
		b.workers.Go(func() {
			defer func() { <-b.resendSlots }()
			b.findReceipts(last, resent)
		})
	}
}

func (b *Broker) findReceipts(position uint64, resent []*command) {
	lowest := resent[0].record.SourceSeq
	for _, c := range resent {
		lowest = min(lowest, c.record.SourceSeq)
	}
	receipts := map[uint64]Receipt{}
	var knownFrom uint64 // every stored number from here up is in receipts
	var err error
	for range maxResendDepth + 1 {
		var r wal.Record
		if r, err = b.log.Get(position); err != nil || r.SourceSeq == 0 {
			break // expired
		}
		receipts[r.SourceSeq], knownFrom = Receipt{ID: r.ID, Seq: r.Seq}, r.SourceSeq
		if r.Previous == 0 {
			knownFrom = 1
		}
		if position -= r.Previous; knownFrom <= lowest {
			break
		}
	}
	for _, c := range resent {
		number := c.record.SourceSeq
		receipt, found := receipts[number]
		switch {
		case err != nil:
			c.err = b.readFailed(err)
		case !found && knownFrom > 0 && number >= knownFrom:
			c.err = OutOfOrder.Errorf("producer_seq %d was never stored, and this producer has moved past it", number)
		default:
			c.receipt, c.receipt.Duplicate = receipt, true
		}
		c.finish()
	}
}
