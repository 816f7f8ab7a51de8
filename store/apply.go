package store

import (
	"fmt"
	"time"

	"github.com/annal-project/annal/wal"
)

// How long entries last, counted from their record's own time.
const (
	keyWindow         = 24 * time.Hour
	producerWindow    = 7 * 24 * time.Hour
	keyedCursorWindow = 30 * 24 * time.Hour
)

// Apply adds a record's effects to the transaction. They depend on the record's
// header and on earlier records alone, never on a body, a clock or a setting.
func (tx *Tx) Apply(r *wal.Record) {
	tx.bytes += r.Size()
	if r.Form == wal.Expired {
		return
	}
	tx.last = r.ID
	if r.Kind == 0 || int(r.Kind) > len(KindNames) {
		tx.fail(fmt.Errorf("record %s is of kind %d, which this build does not know: use a newer annal", r.ID, r.Kind))
		return
	}
	if r.Seq > 0 {
		staged := tx.stage(r.Channel)
		staged.Seq, staged.LastID = r.Seq, r.ID
		staged.Bytes += ParseMessageArgs(r.Args).Size
		tx.appended = append(tx.appended, appended{staged.channel, r.Position})
	}
	if r.Kind == KindTrim {
		args := ParseTrimArgs(r.Args)
		tx.stage(r.Channel).trim(args, r.Position)
		tx.trims = Trims{Latest: r.Position, Horizon: max(tx.trims.Horizon, wal.Position(args.ID))}
	}
	tx.key = changes(r, tx.key, tx.put)
}

// changes passes put each table entry that a record writes. The keys are built
// in scratch, which is returned for reuse.
func changes(r *wal.Record, scratch []byte, put func(Table, []byte, Entry)) []byte {
	if r.SourceSeq > 0 {
		scratch = AppendKey(scratch[:0], r.Principal, r.Source)
		put(Producers, scratch, Entry{Position: r.Position, Expires: expiry(r, producerWindow), Number: r.SourceSeq})
	}
	if r.Key != "" {
		scratch = append(scratch[:0], r.Key...)
		put(Keys, scratch, Entry{Position: r.Position, Expires: expiry(r, keyWindow), Number: r.Seq, ID: r.ID})
	}
	if r.Kind == KindCursor {
		args := ParseCursorArgs(r.Args)
		scratch = AppendKey(scratch[:0], r.Principal, args.Name, r.Channel)
		cursor := Entry{Position: r.Position, Number: uint64(flags(args.Echo)), ID: args.After, deleted: args.Forget}
		if args.Keyed {
			cursor.Expires = expiry(r, keyedCursorWindow)
		}
		put(Cursors, scratch, cursor)
	}
	return scratch
}

func expiry(r *wal.Record, window time.Duration) uint64 {
	return r.ID.Time() + uint64(window.Milliseconds())
}
