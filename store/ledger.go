package store

import (
	"bytes"

	"github.com/annal-project/annal/internal/pack"
	"github.com/annal-project/annal/wal"
)

// LedgerArgs are those of [KindLedger]. Each slot is an entry of [Cursors], keyed by the
// principal, Name and the slot's own name, with its value in Data.
type LedgerArgs struct {
	Name string
	// Expires is when the slots lapse, in Unix milliseconds.
	Expires uint64
	Slots   []LedgerSlot
}

// LedgerSlot sets a slot, or with an empty value clears it.
type LedgerSlot struct {
	Name  string
	Value []byte
}

// Append appends the arguments as a record holds them.
func (a LedgerArgs) Append(dst []byte) []byte {
	dst = pack.AppendUints(wal.AppendField(dst, a.Name), a.Expires)
	for _, slot := range a.Slots {
		dst = wal.AppendField(wal.AppendField(dst, slot.Name), slot.Value)
	}
	return dst
}

// ledgerEntries is [entriesOf] for a ledger's record.
func ledgerEntries(r *wal.Record, scratch []byte, put func(Table, []byte, Entry)) []byte {
	f := wal.ReadFields(r.Args)
	name, expires := f.String(), f.Uint()
	for f.More() {
		slot, value := f.String(), bytes.Clone(f.Bytes()) // the record's memory may be reused
		scratch = AppendKey(scratch[:0], r.Principal, name, slot)
		put(Cursors, scratch, Entry{Position: r.Position, Expires: expires, Data: value, deleted: len(value) == 0})
	}
	return scratch
}
