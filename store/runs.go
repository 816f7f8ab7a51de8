package store

import (
	"bytes"
	"encoding/binary"
	"math"
	"slices"

	"go.etcd.io/bbolt"
)

// run is rising log positions of one channel, each a varint of its distance from
// the one before. The newest, open run is part of the channel's head, so that a
// checkpoint writes one key for a channel. Full runs move to their own bucket,
// keyed by channel and last position.
type run []byte

const (
	maxOpenRun = 128
	maxRun     = 1024
)

func (r run) positions(dst []uint64) []uint64 {
	return r.after(0, slices.Grow(dst, len(r)), math.MaxInt)
}

// after appends the positions past a bound, until dst has limit in all.
func (r run) after(bound uint64, dst []uint64, limit int) []uint64 {
	for position := uint64(0); len(r) > 0 && len(dst) < limit; {
		step, n := uint64(r[0]), 1
		if step >= 0x80 {
			if step, n = binary.Uvarint(r); n <= 0 {
				panic("run is malformed")
			}
		}
		if position, r = position+step, r[n:]; position > bound {
			dst = append(dst, position)
		}
	}
	return dst
}

func (r run) last() (position uint64) {
	var buffer [maxOpenRun]uint64
	if all := r.positions(buffer[:0]); len(all) > 0 {
		return all[len(all)-1]
	}
	return 0
}

// PositionKey is the key of something that belongs to a position in a channel.
func PositionKey(dst []byte, channel string, position uint64) []byte {
	return binary.BigEndian.AppendUint64(AppendKey(dst, channel), position)
}

// above returns the positions greater than a bound.
func above(positions []uint64, bound uint64) []uint64 {
	return positions[len(upTo(positions, bound)):]
}

// upTo returns the positions not greater than a bound.
func upTo(positions []uint64, bound uint64) []uint64 {
	i, found := slices.BinarySearch(positions, bound)
	if found {
		i++
	}
	return positions[:i]
}

// storedHead reads a channel's open run and brings the view up to date: bbolt
// may have taken a newer trim, and dropped its runs, since the view was made.
func storedHead(tx *bbolt.Tx, name string, view *channelView, cached bool) run {
	stored, open := parseHead(heads.get(tx, []byte(name)))
	if !cached || stored.TrimmedSeq > view.state.TrimmedSeq {
		*view = channelView{state: stored, indexed: stored.LastPosition()}
	}
	return open
}

// After returns the first limit positions of a channel that lie after the given
// one and have not expired, and the state that they belong to.
func (s *Store) After(name string, position uint64, limit int) (Channel, []uint64, error) {
	view, cached := s.cached(name)
	var found []uint64
	if !cached || max(position, view.state.TrimmedPosition()) < view.indexed {
		err := s.disk.view(func(tx *bbolt.Tx) {
			open := storedHead(tx, name, &view, cached)
			position = max(position, view.state.TrimmedPosition())
			prefix, c := AppendKey(nil, name), runs.cursor(tx)
			key, full := c.seek(PositionKey(nil, name, position+1))
			for ; len(found) < limit && bytes.HasPrefix(key, prefix); key, full = c.next() {
				found = run(full).after(position, slices.Grow(found, min(len(full), limit)), limit)
			}
			found = open.after(position, found, limit)
		})
		if err != nil {
			return Channel{}, nil, err
		}
		found = upTo(found, view.indexed)
	}
	recent := above(view.recent, max(position, view.state.TrimmedPosition()))
	if len(found) == 0 {
		found = recent
	} else if len(found) < limit {
		found = append(found, recent[:min(len(recent), limit-len(found))]...)
	}
	return view.state, slices.Clip(found[:min(len(found), limit)]), nil
}

// Newest stands for the end of the log in [Store.Through].
const Newest = math.MaxUint64 - 1

// Through returns the last limit positions of a channel that lie at or before
// the given one and have not expired, and the state that they belong to.
func (s *Store) Through(name string, position uint64, limit int) (Channel, []uint64, error) {
	view, cached := s.cached(name)
	found := upTo(view.recent, position)
	if !cached || len(found) < limit && view.indexed > view.state.TrimmedPosition() {
		err := s.disk.view(func(tx *bbolt.Tx) {
			open := storedHead(tx, name, &view, cached)
			parts := [][]uint64{upTo(view.recent, position)}
			count, bound := len(parts[0]), min(position, view.indexed)
			take := func(r run) {
				part := upTo(r.positions(nil), bound)
				parts, count = append(parts, part), count+len(part)
			}
			take(open)
			prefix, c := AppendKey(nil, name), runs.cursor(tx)
			key, full := c.seek(PositionKey(nil, name, bound))
			if bytes.HasPrefix(key, prefix) {
				take(full)
			}
			for key, full = c.previous(key); count < limit && bytes.HasPrefix(key, prefix); key, full = c.previous(key) {
				take(full)
			}
			slices.Reverse(parts)
			found = slices.Concat(parts...)
		})
		if err != nil {
			return Channel{}, nil, err
		}
	}
	found = above(found, view.state.TrimmedPosition())
	return view.state, slices.Clip(found[max(len(found)-limit, 0):]), nil
}
