package store

import (
	"bytes"
	"fmt"
	"time"

	"github.com/oklog/ulid/v2"

	"github.com/annal-project/annal/internal/pack"
	"github.com/annal-project/annal/wal"
)

// How long entries last, counted from their record's own time.
const (
	keyWindow         = 24 * time.Hour
	producerWindow    = 7 * 24 * time.Hour
	keyedCursorWindow = 30 * 24 * time.Hour
	lastErasureWindow = time.Hour
)

// LastErasureKey is the key in [Cursors] whose ID is the latest erasure's order, for an hour. No principal is empty.
const LastErasureKey = "\x00erasure\x00"

// Apply adds a record's effects to the transaction. They depend on the record's
// header and on earlier records alone, never on a body, a clock or a setting.
func (tx *Tx) Apply(r *wal.Record) {
	tx.bytes += r.Size()
	if r.Form == wal.Expired {
		return
	}
	tx.last = r.ID
	if r.Kind != KindPublish && KindNames[r.Kind] == "" {
		tx.fail(fmt.Errorf("record %s is of kind %d, which this build does not know: use a newer annal", r.ID, r.Kind))
		return
	}
	if r.Seq > 0 {
		staged := tx.stage(r.Channel)
		staged.Seq, staged.LastID = r.Seq, r.ID
		staged.Bytes += ParseMessageArgs(r.Args).Size
		tx.appended = append(tx.appended, appended{staged.channel, r.Position})
	}
	switch r.Kind {
	case KindTrim:
		args := ParseTrimArgs(r.Args)
		tx.stage(r.Channel).trim(args, r.Position)
		tx.trims = Trims{Latest: r.Position, Horizon: max(tx.trims.Horizon, wal.Position(args.ID))}
	case KindEdit, KindDelete:
		target, change := ParseMessageArgs(r.Args).TargetID, Edited
		if r.Kind == KindDelete {
			change = Deleted
		}
		tx.change(r, Location{r.Channel, wal.Position(target)}, change, r.ID)
		tx.change(r, Location{r.Channel, r.Position}, IsEvent, target)
	case KindTask, KindAssign, KindChunk, KindHeader, KindToolCall, KindToolResult, KindEnd, KindPosted:
		tx.applyRun(r)
	case KindMachine, KindCreate, KindTransition, KindRetire, KindSnapshot:
		tx.applyMachine(r)
	case KindErase:
		tx.applyMachineErasure(r)
	case KindErased:
		for _, message := range ParseErasedArgs(r.Args).Messages {
			tx.change(r, message, Deleted, r.ID)
		}
	}
	tx.key = entriesOf(r, tx.key, tx.put)
}

// change writes to [Changes], whose entries go when their channel is trimmed.
func (tx *Tx) change(by *wal.Record, at Location, change Change, other ulid.ULID) {
	if state := tx.Channel(at.Channel); at.Position <= state.TrimmedPosition() || at.Position > state.LastPosition() {
		return
	}
	tx.stage(at.Channel).LastChange, tx.lastChange = by.Position, by.Position
	tx.key = PositionKey(tx.key[:0], at.Channel, at.Position)
	tx.put(Changes, tx.key, Entry{Position: by.Position, Number: change, ID: other})
}

// entriesOf passes put each entry that a record writes to the other tables. The
// keys are built in scratch, which is returned for reuse.
func entriesOf(r *wal.Record, scratch []byte, put func(Table, []byte, Entry)) []byte {
	write := func(table Table, e Entry, key ...string) {
		scratch, e.Position = AppendKey(scratch[:0], key...), r.Position
		put(table, scratch, e)
	}
	if r.SourceSeq > 0 {
		write(Producers, Entry{Expires: expiry(r, producerWindow), Number: r.SourceSeq}, r.Principal, r.Source)
	}
	if r.Key != "" {
		scratch = append(scratch[:0], r.Key...)
		put(Keys, scratch, Entry{Position: r.Position, Expires: expiry(r, keyWindow), Number: r.Seq, ID: r.ID})
	}
	switch r.Kind {
	case KindPublish:
		if ParseMessageArgs(r.Args).MarksRead {
			write(Markers, Entry{Number: r.Seq, ID: r.ID}, r.Principal, r.Channel)
		}
	case KindMarker:
		args := ParseMarkerArgs(r.Args)
		write(Markers, Entry{Number: args.Seq, ID: args.ID, deleted: args.Forget}, r.Principal, r.Channel)
	case KindCursor:
		args := ParseCursorArgs(r.Args)
		cursor := Entry{Number: uint64(pack.Flags(args.Echo)), ID: args.After, deleted: args.Forget}
		if args.Keyed {
			cursor.Expires = expiry(r, keyedCursorWindow)
		}
		write(Cursors, cursor, r.Principal, args.Name, r.Channel)
	case KindLedger:
		scratch = ledgerEntries(r, scratch, put)
	case KindRevoke, KindReinstate:
		write(Revocations, Entry{ID: r.ID, deleted: r.Kind == KindReinstate}, ParsePrincipalArgs(r.Args).Principal)
	case KindErase:
		write(Erasures, Entry{ID: r.ID}, r.ID.String())
		write(Cursors, Entry{ID: r.ID, Expires: expiry(r, lastErasureWindow)}, "", "erasure")
	case KindErased:
		if args := ParseErasedArgs(r.Args); args.Done {
			write(Erasures, Entry{deleted: true}, args.Erasure.String())
		}
	case KindTrim:
		if run, ok := RunOf(r.Channel); ok && ParseTrimArgs(r.Args).Drop {
			key, gone := runKey(run), Entry{Position: r.Position, deleted: true}
			put(Runs, key[:], gone)
			put(OpenRuns, run[:], gone)
		}
	case KindCarry:
		for f := wal.ReadFields(r.Args); f.More(); {
			table, key, e := Table(f.Byte()), f.Bytes(), parseEntry(f.Bytes())
			if e.Position = r.Position; table < tableCount {
				put(table, key, e)
			}
		}
	}
	return scratch
}

func expiry(r *wal.Record, window time.Duration) uint64 {
	return r.ID.Time() + uint64(window.Milliseconds())
}

// Pin is a table entry that a rebuild could get only from one record.
type Pin struct {
	Table Table
	Key   []byte
	// Expires is as in [Entry].
	Expires uint64
}

// Pins returns the live entries that rest on a record, and whether the record
// deletes any. In either case its header must stay while older records do.
func (s *Store) Pins(r *wal.Record) (pins []Pin, deletes bool, err error) {
	entriesOf(r, nil, func(table Table, key []byte, written Entry) {
		if deletes = deletes || written.deleted; err != nil {
			return
		}
		var current Entry
		var live bool
		if current, live, err = s.Get(table, key); live && current.Position == r.Position {
			pins = append(pins, Pin{Table: table, Key: bytes.Clone(key), Expires: current.Expires})
		}
	})
	return pins, deletes, err
}
