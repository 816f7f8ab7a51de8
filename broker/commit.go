package broker

import (
	"errors"
	"time"

	"github.com/annal-project/annal/store"
)

func (b *Broker) commitLoop() {
	d := &decider{log: b.log}
	for next, open := b.queue.take(batch{}); open; next, open = b.queue.take(next) {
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
	d.begin(tx)
	d.decide(next)
	if err := b.store(d); err != nil {
		return err
	}
	b.announce(d, started)
	return nil
}

// store makes what was decided durable.
func (b *Broker) store(d *decider) error {
	if err := errors.Join(d.err, d.tx.Err()); err != nil {
		return err
	}
	return b.log.Append(&d.frame)
}

// announce shows what was stored to readers, and acts on it.
func (b *Broker) announce(d *decider, started time.Time) {
	channels := d.tx.Commit()
	for _, r := range d.records {
		switch r.Kind {
		case store.KindKick, store.KindRevoke:
			b.enforce(r)
		case store.KindTask, store.KindAssign, store.KindToolResult, store.KindEnd:
			b.calls.observe(r)
		case store.KindErase:
			if b.node != nil {
				b.node.eraser.alarm.ring()
			}
		}
	}
	b.reader.Announce(d.records, channels)
	if b.opts.Observer != nil && len(d.records) > 0 {
		b.opts.Observer.Committed(len(d.records), time.Since(started))
	}
	clear(d.records)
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
