package broker

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/annal-project/annal/protocol/mtw"
	"github.com/annal-project/annal/store"
	"github.com/annal-project/annal/wal"
)

// RetentionRule bounds each channel that matches Pattern, unless an earlier rule
// matches it too. A zero bound is no bound.
type RetentionRule struct {
	Pattern  string
	MaxAge   time.Duration
	MaxCount uint64 // of records, edits and deletions included
	MaxBytes uint64 // of payload
}

// trimStep is how many of a channel's records are read at a time.
const trimStep = 4096

// Sweep applies retention now, and frees all the disk that it can. The broker also
// sweeps by itself, but then leaves small gains for later.
func (b *Broker) Sweep(ctx context.Context) error {
	return b.maintain(ctx, func(ctx context.Context, m *maintainer) error { return m.sweep(ctx, true) })
}

// Sweep is [Broker.Sweep], for admins.
func (s *Session) Sweep(ctx context.Context) error {
	if err := s.admitAdmin("apply retention"); err != nil {
		return s.Refuse("sweep", "", err)
	}
	return s.broker.Sweep(ctx)
}

func (m *maintainer) sweep(ctx context.Context, thorough bool) error {
	unfinished := m.finishErasures(ctx) // it may be waiting for the room that the rest frees
	err := m.trimChannels(ctx)
	if err == nil {
		err = m.trimTags(ctx)
	}
	if err == nil {
		err = m.dropOldRuns(ctx)
	}
	if err == nil {
		err = m.compact(ctx, thorough)
	}
	return errors.Join(unfinished, err)
}

func (m *maintainer) trimChannels(ctx context.Context) error {
	var failure firstError
	rules := m.opts.Retention
	for i, rule := range rules {
		var aged uint64 // every record up to this position is too old
		if rule.MaxAge > 0 {
			place, err := m.reader.Since(m.opts.Now().Add(-rule.MaxAge))
			if err != nil {
				return err
			}
			aged = wal.Position(place.After)
		}
		err := m.reader.AllChannels(rule.Pattern, func(name string, state store.Channel) error {
			if slices.ContainsFunc(rules[:i], func(earlier RetentionRule) bool { return mtw.Match(earlier.Pattern, name) }) {
				return nil
			}
			trim, err := m.excess(ctx, name, state, rule, aged)
			if err == nil && trim.Seq > 0 {
				m.session.submit(m.trimCommand(name, trim, state.TrimmedSeq), failure.note)
			}
			return err
		})
		if m.session.Settle(); err != nil || failure.get() != nil {
			return errors.Join(err, failure.get())
		}
	}
	return nil
}

// excess returns the trim that would bring a channel within a rule, with the bytes it frees.
func (m *maintainer) excess(ctx context.Context, name string, state store.Channel, rule RetentionRule, aged uint64) (trim store.TrimArgs, err error) {
	over := func(seq, position uint64) bool {
		return position <= aged || rule.MaxCount > 0 && state.Seq-seq >= rule.MaxCount ||
			rule.MaxBytes > 0 && state.Bytes > rule.MaxBytes+trim.Bytes
	}
	after := state.TrimmedPosition()
	if state.Seq == state.TrimmedSeq || !over(state.TrimmedSeq+1, after+1) {
		return trim, nil
	}
	for step, going := 1, true; going && after < state.LastPosition() && err == nil; step = min(step*16, trimStep) {
		var positions []uint64
		if _, positions, err = m.index.After(name, after, step); err != nil || len(positions) == 0 {
			break
		}
		after = positions[len(positions)-1]
		segments := m.log.Segments()
		err = errors.Join(ctx.Err(), m.log.Read(positions, func(r *wal.Record) bool {
			if going = r.Position <= state.LastPosition() && over(r.Seq, r.Position); going && r.Seq > 0 {
				trim = store.TrimArgs{Seq: r.Seq, ID: r.ID, Bytes: trim.Bytes + store.ParseMessageArgs(r.Args).Size}
				m.noteDead(segments, r)
			}
			return going
		}))
	}
	return trim, err
}

func (m *maintainer) trimCommand(channel string, args store.TrimArgs, trimmedSeq uint64) *command {
	c := m.session.detailed(store.KindTrim, channel, nil)
	c.record.Args, c.trimmedSeq = args.Append(nil), trimmedSeq
	return c
}

// decideTrim takes a draft whose Bytes are those freed, counted from the trim that
// stood at c.trimmedSeq, and records those left. A draft that repeats that trim
// records it again.
func (d *decider) decideTrim(c *command) {
	args, channel := store.ParseTrimArgs(c.record.Args), d.tx.Channel(c.record.Channel)
	if channel.Dropped || channel.Seq == 0 { // these are one, since a node may forget a dropped channel at any time
		return
	}
	if !d.causeStands(c) {
		return
	}
	if channel.TrimmedSeq != c.trimmedSeq || args.Seq < channel.TrimmedSeq || args.Seq > channel.Seq {
		return // another trim came first
	}
	if c.session == nil && args.Seq > channel.TrimmedSeq {
		d.othersTrims = append(d.othersTrims, trimmed{channel.TrimmedPosition(), wal.Position(args.ID), args.Bytes + (args.Seq-channel.TrimmedSeq)*typicalHeader})
	}
	if args.Bytes = channel.Bytes - min(args.Bytes, channel.Bytes); args.Seq == channel.Seq {
		args.Bytes = 0
	}
	c.record.Args = args.Append(nil)
	d.append(c)
}
