package broker

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/oklog/ulid/v2"

	"github.com/annal-project/annal/store"
	"github.com/annal-project/annal/wal"
)

// rewind is given a backup's records in order. It finds where to cut, and gathers what
// happened after the cut to the records before it.
type rewind struct {
	RestoreOptions
	// Of the records that have an ID: the oldest, the last one kept, and the newest.
	oldest, cut, last ulid.ULID
	passed            bool // the cut is final
	foreign           bool // UntilID is not from this log
	unit              unit

	trims lateTrims
	// newer are the channels that began after the cut.
	newer map[string]bool
	// erasures are those that had not finished by the cut.
	erasures []*lateErasure
	carries  [][]byte
}

type lateErasure struct {
	erasure
	records  uint64
	whole    bool // something that it covers is still there
	messages []store.Location
}

func newRewind(opts RestoreOptions) *rewind {
	return &rewind{RestoreOptions: opts, trims: lateTrims{}, newer: map[string]bool{}}
}

// unit follows the records that one command wrote together.
type unit struct {
	// The first of them, and the last position that can be one of them.
	kind    wal.Kind
	channel string
	end     uint64
}

// joins reports whether a record belongs with the one before.
func (u *unit) joins(r *wal.Record) bool {
	if r.Position <= u.end {
		switch {
		case u.kind == store.KindPublish, store.IsMachineKind(u.kind),
			u.kind == store.KindErase && r.Kind == store.KindTrim && r.Channel == u.channel,
			u.kind == store.KindTask && r.Kind == store.KindCursor && r.Channel == u.channel,
			u.kind == store.KindTask && r.Kind == store.KindPublish && r.Position < u.end && strings.HasPrefix(r.Principal, agentPrincipal):
			return true
		}
	}
	switch *u = (unit{kind: r.Kind}); r.Kind {
	case store.KindPublish, store.KindCreate, store.KindTransition, store.KindRetire, store.KindSnapshot:
		u.end = r.Position + store.ParseMessageArgs(r.Args).Following
	case store.KindErase: // of a channel, with its trim
		u.channel, u.end = strings.Clone(r.Channel), r.Position+1
	case store.KindTask: // with its chat message and its requester's cursor
		u.channel, u.end = strings.Clone(r.Channel), r.Position+2
	}
	return false
}

func (w *rewind) add(r *wal.Record) {
	if r.Form == wal.Expired {
		return
	}
	if w.last = r.ID; w.oldest.IsZero() {
		w.oldest = r.ID
	}
	wanted := w.UntilTime == nil || int64(r.ID.Time()) <= w.UntilTime.UnixMilli()
	if id := w.UntilID; id != nil {
		// If its record has expired, it can only be checked against the order and the log's tag.
		at := wal.Position(*id)
		wanted = r.Position <= at
		w.foreign = w.foreign || r.ID.Compare(*id) != cmp.Compare(r.Position, at) || !wal.SameLog(r.ID, *id)
	}
	if w.passed = w.passed || !w.unit.joins(r) && !wanted; !w.passed {
		w.cut = r.ID
	}
	switch {
	case r.Kind == store.KindErase:
		order := wal.Record{ID: r.ID, Position: r.Position, Channel: strings.Clone(r.Channel), Args: bytes.Clone(r.Args)}
		w.erasures = append(w.erasures, &lateErasure{erasure: erasure{order: order, EraseArgs: store.ParseEraseArgs(order.Args)}})
	case !w.passed && r.Kind == store.KindErased:
		if args := store.ParseErasedArgs(r.Args); args.Done {
			w.erasures = slices.DeleteFunc(w.erasures, func(e *lateErasure) bool { return e.order.ID == args.Erasure })
		}
	case !w.passed:
	case r.Seq == 1:
		w.newer[strings.Clone(r.Channel)] = true
	case r.Kind == store.KindCarry:
		w.carries = append(w.carries, bytes.Clone(r.Args))
	case r.Kind == store.KindTrim && !w.newer[r.Channel]:
		args := store.ParseTrimArgs(r.Args)
		if args.Bytes = 0; args.ID.Compare(w.cut) > 0 {
			args.ID = w.cut
		}
		w.trims[strings.Clone(r.Channel)] = &args
	}
}

// check is given the position of the backup's last record.
func (w *rewind) check(last uint64) error {
	switch {
	case w.UntilID != nil && (w.foreign || wal.Position(*w.UntilID) > last || last == 0):
		return fmt.Errorf("the backup has no record %s; its records are from %s to %s", w.UntilID, describeID(w.oldest), describeID(w.last))
	case w.cut.IsZero() && last > 0:
		return fmt.Errorf("the point to restore to is before the oldest record that the backup holds, %s", describeID(w.oldest))
	}
	return nil
}

func describeID(id ulid.ULID) string {
	return fmt.Sprintf("%s (%s)", id, id.Timestamp().UTC().Format(time.RFC3339Nano))
}

// explain reads the log as it was cut. If content is missing from it for reasons that
// were cut off, it records those again.
func (w *rewind) explain(ctx context.Context, dir string, end *epilogue, progress func(done, total int64)) (trims, erasures int, err error) {
	type scope struct{ principal, channel string }
	scopes := map[scope][]*lateErasure{}
	for _, e := range w.erasures {
		key := scope{e.Principal, e.order.Channel}
		scopes[key] = append(scopes[key], e)
	}
	var cuts cutAudit
	runs := false
	summary, err := wal.Verify(ctx, dir, wal.VerifyOptions{Progress: progress, Visit: func(r *wal.Record, _ wal.Hash) error {
		cuts.add(r)
		w.trims.count(r)
		runs = runs || store.IsRunKind(r.Kind) || store.IsMachineKind(r.Kind) // instances are reached in such ways too
		for _, key := range [...]scope{{principal: r.Principal}, {channel: r.Channel}} {
			for _, e := range scopes[key] {
				e.count(r)
			}
		}
		return nil
	}})
	if err != nil || cuts.check(summary.Start.Position()) == nil {
		return 0, 0, err
	}
	if summary.Start.Position() > cuts.removalAnnounced() {
		for _, entries := range w.carries { // they stand in for records before the cut
			end.add(wal.Record{Kind: store.KindCarry, Args: entries}, nil)
		}
	}
	for _, e := range w.erasures {
		// An erasure also reaches runs, in ways that only a server with its index can follow.
		if e.records > 0 || runs && e.EraseArgs == (store.EraseArgs{}) && !w.newer[e.order.Channel] {
			e.repeat(end, !e.whole && !runs)
			erasures++
		}
	}
	end.trim(w.trims)
	end.announce(&cuts)
	return len(w.trims), erasures, nil
}

func (e *lateErasure) count(r *wal.Record) {
	if !e.covers(r) {
		return
	}
	e.records++
	if r.Form == wal.Whole {
		e.whole = true
	} else if r.Kind == store.KindPublish && e.EraseArgs != (store.EraseArgs{}) { // a channel's are trimmed instead
		e.messages = append(e.messages, store.Location{Channel: strings.Clone(r.Channel), Position: r.Position})
	}
}

// repeat records an erasure again. Unless it is done, the server goes over it before it serves.
func (e *lateErasure) repeat(end *epilogue, done bool) {
	id := e.order.ID
	if e.order.Position > end.last {
		id = end.add(wal.Record{Kind: store.KindErase, Channel: e.order.Channel, Args: e.order.Args}, details{"original": id})
	}
	for part := range slices.Chunk(e.messages, messagesPerReport) {
		end.add(wal.Record{Kind: store.KindErased, Args: store.ErasedArgs{Erasure: id, Messages: part}.Append(nil)}, nil)
	}
	if done {
		end.add(wal.Record{Kind: store.KindErased, Args: store.ErasedArgs{Erasure: id, Done: true, Records: e.records}.Append(nil)}, nil)
	}
}
