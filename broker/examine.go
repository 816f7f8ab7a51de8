package broker

import (
	"cmp"
	"context"
	"math"
	"strings"
	"time"

	"github.com/annal-project/annal/store"
	"github.com/annal-project/annal/wal"
)

// examination is what should become of a segment's records.
type examination struct {
	forms   []wal.Form // by position
	freed   int64
	recheck uint64
	needed  bool
	// What would have to be recorded again for the segment to go.
	pins  []store.Pin
	trims []string
}

func (m *maintainer) examine(ctx context.Context, s wal.SegmentInfo, now time.Time) (*examination, error) {
	e := &examination{recheck: math.MaxUint64}
	indexed := wal.Position(m.index.Last())
	err := m.eachRecord(ctx, s, func(r *wal.Record) (err error) {
		form := r.Form
		if r.Position > indexed {
			e.needed = true
		} else if form != wal.Expired {
			form, err = m.fate(r, e, now)
		}
		if r.Position == s.Last && s.Sealed {
			form = min(form, wal.Erased) // as wal.Log.Rewrite insists
		}
		if form = max(form, r.Form); form == wal.Expired && r.Form != form {
			e.freed += int64(r.Size()) + recordOverhead
		} else if form != r.Form {
			e.freed += int64(len(r.Body))
		}
		e.forms = append(e.forms, form)
		return err
	})
	// Moving a segment that is mostly pins frees little, and would only make another like it.
	if old := s.ID.Time() + uint64(maxLinger.Milliseconds()); int64(len(e.pins)+len(e.trims))*carriedSize > s.Size/2 && uint64(now.UnixMilli()) < old {
		e.needed, e.recheck = true, min(e.recheck, old)
	}
	return e, err
}

func (m *maintainer) eachRecord(ctx context.Context, s wal.SegmentInfo, visit func(*wal.Record) error) (err error) {
	scanErr := m.log.Scan(s.First, s.Last, func(r *wal.Record) bool {
		err = visit(r)
		return err == nil
	})
	return cmp.Or(scanErr, err, ctx.Err())
}

// fate returns the least of a record that must stay while older segments do.
func (m *maintainer) fate(r *wal.Record, e *examination, now time.Time) (wal.Form, error) {
	switch {
	case r.Seq > 0 || r.Kind == store.KindTrim:
		state, err := m.index.Channel(r.Channel)
		if err != nil || r.Seq > 0 && !state.HasExpired(r.Position) {
			e.needed = true
			return wal.Whole, err
		}
		if r.Position == state.TrimmedBy && !state.Dropped {
			e.trims = append(e.trims, strings.Clone(r.Channel))
			return wal.Whole, nil
		}
	case r.Kind == store.KindCompact: // it concerns only older segments
		return wal.Whole, nil
	case r.Kind == store.KindPosted:
		run, _ := store.RunOf(r.Channel)
		if _, held, err := m.index.Run(run); held || err != nil {
			e.needed = true
			return wal.Whole, err
		}
	case r.Kind == store.KindCarry:
	case !m.pastActivityAge(r.ID.Time(), now):
		if e.needed = true; m.opts.ActivityAge > 0 {
			e.recheck = min(e.recheck, r.ID.Time()+uint64(m.opts.ActivityAge.Milliseconds()))
		}
		return wal.Whole, nil
	}
	pins, deletes, err := m.index.Pins(r)
	e.pins = append(e.pins, pins...)
	for _, pin := range pins {
		e.needed = e.needed || pin.Table == store.Erasures // the order itself is needed to finish it
		e.recheck = min(e.recheck, cmp.Or(pin.Expires, math.MaxUint64))
	}
	switch {
	case r.Seq > 0 && len(pins) > 0:
		return wal.Erased, err
	case len(pins) > 0 || deletes || isAdministrative(r.Kind):
		return wal.Whole, err
	}
	return wal.Expired, err
}

// isAdministrative records stay for as long as anything older does, since they explain it.
func isAdministrative(kind wal.Kind) bool {
	switch kind {
	case store.KindErase, store.KindErased, store.KindKick, store.KindRevoke, store.KindReinstate, store.KindRecover:
		return true
	}
	return false
}
