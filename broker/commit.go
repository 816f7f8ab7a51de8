package broker

import (
	"time"

	"github.com/annal-project/annal/store"
)

func (b *Broker) commitLoop() {
	d := &decider{log: b.log, index: b.index}
	for next := b.queue.take(batch{}); len(next.commands) > 0; next = b.queue.take(next) {
		if b.failure.Load() == nil {
			if err := b.commit(d, next); err != nil {
				b.fail(err)
			} else {
				b.answer(next.commands)
				continue
			}
		}
		for _, c := range next.commands {
			c.receipt, c.err = Receipt{}, b.Err()
			c.finish()
		}
	}
}

func (b *Broker) commit(d *decider, next batch) error {
	started := time.Now()
	tx, err := b.index.Begin()
	if err != nil {
		return err
	}
	if err := d.decide(tx, next); err != nil {
		return err
	}
	if err := b.log.Append(&d.frame); err != nil {
		return err
	}
	channels := tx.Commit()
	for _, r := range d.records {
		switch r.Kind {
		case store.KindKick, store.KindRevoke:
			b.enforce(r)
		case store.KindTask, store.KindAssign, store.KindToolResult, store.KindEnd:
			b.calls.observe(r)
		}
	}
	b.reader.Announce(d.records, channels)
	if b.opts.Observer != nil && len(d.records) > 0 {
		b.opts.Observer.Committed(len(d.records), time.Since(started))
	}
	clear(d.records)
	return nil
}

// answer follows the fsync even for a duplicate or a refusal, which may rest on
// a record in the same batch.
func (b *Broker) answer(commands []*command) {
	var resent []*command
	for _, c := range commands {
		if c.resentAfter > 0 {
			resent = append(resent, c)
		} else {
			c.finish()
		}
	}
	if len(resent) > 0 {
		b.answerResent(resent)
	}
}
