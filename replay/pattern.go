package replay

import (
	"slices"
	"sync/atomic"

	"github.com/annal-project/annal/protocol/mtw"
	"github.com/annal-project/annal/store"
	"github.com/annal-project/annal/wal"
)

// namesPerStep is how many channels are taken from the index at a time.
const namesPerStep = 512

// patternScan is the state of a cursor that reads the log in order and keeps
// what matches.
type patternScan struct {
	scanned uint64
	// Once a scan has caught up, nothing matches before nextMatch, which the
	// hub sets and is 0 while nothing has. So a quiet pattern skips a busy log.
	caughtUp  bool
	nextMatch atomic.Uint64

	// Gaps have been reported for the trim records up to trimsChecked. A walk
	// over the channels for those up to trimsWalking has reached walkedTo.
	trimsChecked, trimsWalking uint64
	walkedTo                   string
}

func (c *Cursor) nextOfPattern(buffer *Buffer) (Step, error) {
	p, index := c.pattern, c.reader.store
	if next := p.nextMatch.Swap(0); p.caughtUp {
		if next == 0 {
			return Step{}, nil
		}
		p.scanned, p.caughtUp = max(p.scanned, next-1), false
	}
	trims := index.Trims()
	if p.trimsWalking > 0 || trims.Latest > p.trimsChecked && trims.Horizon > p.scanned {
		return c.walkForGaps(trims)
	}
	last := wal.Position(index.Last())
	positions := make([]uint64, min(last-min(p.scanned, last), stepMessages))
	for i := range positions {
		positions[i] = p.scanned + 1 + uint64(i)
	}
	if first := c.reader.log.First(); p.scanned+1 < first && index.Trims() == trims {
		p.scanned = first - 1
		return Step{More: true}, nil
	}
	records, err := c.reader.load(buffer, positions, stepBytes)
	if err != nil {
		return Step{}, err
	}
	count, matches, room, lastChange := 0, records[:0], stepBytes, index.LastChange()
	for i, m := range records {
		if room <= 0 {
			break
		}
		if count++; m.Seq == 0 || !mtw.Match(c.name, m.Channel) {
			continue
		}
		if m.Position <= trims.Horizon || m.Position <= lastChange {
			state, err := index.Channel(m.Channel)
			if err != nil {
				return Step{}, err
			}
			if state.HasExpired(m.Position) {
				continue
			}
			if _, err := c.reader.amend(records[i:i+1], m.Channel, state, stepBytes); err != nil {
				return Step{}, err
			}
			m = records[i]
			room -= len(m.Payload.Data) + len(m.Metadata)
		}
		matches = append(matches, m)
	}
	if now := index.Trims(); now != trims && now.Horizon > p.scanned {
		return Step{More: true}, nil // the gap must be told before it is passed
	}
	p.scanned += uint64(count)
	p.caughtUp = p.scanned >= last
	return Step{Messages: matches, More: !p.caughtUp}, nil
}

// walkForGaps reports the matching channels that were trimmed past the cursor.
func (c *Cursor) walkForGaps(trims store.Trims) (Step, error) {
	p, step := c.pattern, Step{More: true}
	if p.trimsWalking == 0 {
		p.trimsWalking, p.walkedTo = trims.Latest, ""
	}
	next, err := c.reader.EachChannel(c.name, p.walkedTo, namesPerStep, func(name string, state store.Channel) error {
		if gap := gapAfter(name, state, p.scanned, c.since); gap != nil && state.TrimmedBy > p.trimsChecked {
			step.Gaps = append(step.Gaps, gap)
		}
		return nil
	})
	if p.walkedTo = next; next == "" && err == nil {
		p.trimsChecked, p.trimsWalking = p.trimsWalking, 0
	}
	return step, err
}

// EachChannel examines up to limit channels that sort after a name, and passes
// visit those that match the pattern. It returns
// the name to go on after, or "" at the end.
func (r *Reader) EachChannel(pattern, after string, limit int, visit func(string, store.Channel) error) (next string, err error) {
	if !mtw.IsPattern(pattern) {
		state, err := r.store.Channel(pattern)
		if err == nil && state.Seq > 0 && pattern > after {
			err = visit(pattern, state)
		}
		return "", err
	}
	names, err := r.store.ChannelNames(mtw.PatternPrefix(pattern), after, limit)
	if err != nil {
		return "", err
	}
	for _, name := range names {
		if !mtw.Match(pattern, name) {
			continue
		}
		state, err := r.store.Channel(name)
		if err == nil && state.Seq > 0 && !state.Dropped {
			err = visit(name, state)
		}
		if err != nil {
			return "", err
		}
	}
	if len(names) < limit {
		return "", nil
	}
	if pattern == "*" && names[limit-1][0] == '_' {
		return "_\xff", nil // past the server's own, which may be millions
	}
	return names[limit-1], nil
}

// lastOfPatterns returns the last count positions, up to a bound, of all the
// channels that match.
func (r *Reader) lastOfPatterns(patterns []string, through uint64, count int) (found []uint64, err error) {
	var floor uint64 // once count are found, older positions cannot be among them
	keepLast := func() {
		slices.Sort(found)
		if found = slices.Compact(found); len(found) >= count {
			found = found[len(found)-count:]
			floor = found[0]
		}
	}
	for _, pattern := range patterns {
		err := r.AllChannels(pattern, func(name string, state store.Channel) error {
			if state.LastPosition() < floor {
				return nil
			}
			_, positions, err := r.store.Through(name, through, count)
			if found = append(found, positions...); len(found) >= 2*count {
				keepLast()
			}
			return err
		})
		if err != nil {
			return nil, err
		}
	}
	keepLast()
	return found, nil
}

// AllChannels passes visit every channel that matches a pattern.
func (r *Reader) AllChannels(pattern string, visit func(string, store.Channel) error) (err error) {
	for after, more := "", true; more && err == nil; more = after != "" {
		after, err = r.EachChannel(pattern, after, namesPerStep, visit)
	}
	return err
}
