package store

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"go.etcd.io/bbolt"

	"github.com/annal-project/annal/wal"
)

// A checkpoint is due at either of these, and the writer waits at twice as much.
// So they bound the memory ahead of bbolt, and the log that a restart reads.
const (
	checkpointRecords = 128 << 10
	checkpointBytes   = 64 << 20
	// checkpointInterval catches up a server that has gone quiet.
	checkpointInterval = 10 * time.Second
	// minExpirySweep is how many entries of a table each checkpoint examines
	// for expiry, on top of two for each that it writes.
	minExpirySweep = 1024
)

// backlogOver needs s.mu.
func (s *Store) backlogOver(checkpoints int) bool {
	return s.backlog() >= uint64(checkpoints)*checkpointRecords || s.backlogBytes >= checkpoints*checkpointBytes
}

func (s *Store) backlog() uint64 { return wal.Position(s.last) - wal.Position(s.checkpoint) }

// Backlog returns the number of records that are not yet in the checkpoint.
func (s *Store) Backlog() uint64 {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return s.backlog()
}

func (s *Store) waitForRoom() error {
	s.mu.RLock()
	full, damage := s.backlogOver(2), s.damage
	s.mu.RUnlock()
	if !full || damage != nil {
		return damage
	}
	s.checkpointMu.Lock() // the one under way usually makes room
	defer s.checkpointMu.Unlock()
	s.mu.RLock()
	full = s.backlogOver(2)
	s.mu.RUnlock()
	if full {
		return s.writeCheckpoint()
	}
	return nil
}

func (s *Store) requestCheckpoint() {
	select {
	case s.wake <- struct{}{}:
	default:
	}
}

func (s *Store) checkpointInBackground() {
	ticker := time.NewTicker(checkpointInterval)
	defer ticker.Stop()
	wake := s.wake
	for {
		select {
		case <-s.stop:
			return
		case <-ticker.C:
		case <-wake:
			s.mu.RLock()
			due := s.backlogOver(1)
			s.mu.RUnlock()
			if !due {
				continue
			}
		}
		wake = s.wake
		if err := s.Checkpoint(); err != nil {
			s.logger.Error("could not write the index; will try again", "error", err)
			wake = nil
		}
		ticker.Reset(checkpointInterval)
	}
}

// snapshot is what one checkpoint writes.
type snapshot struct {
	progress
	bytes    int
	channels []channelSnapshot
	tables   [tableCount]*overlay
}

type channelSnapshot struct {
	channel *channel
	state   Channel
	recent  []uint64
}

type namedSnapshot struct {
	name     string
	snapshot *channelSnapshot
}

// byName gathers the names in one place first. Sorting them where they lie would miss
// the processor's cache at every comparison.
func (snap *snapshot) byName() []namedSnapshot {
	var names strings.Builder
	for i := range snap.channels {
		names.WriteString(snap.channels[i].channel.name)
	}
	sorted, rest := make([]namedSnapshot, len(snap.channels)), names.String()
	for i := range snap.channels {
		c := &snap.channels[i]
		sorted[i], rest = namedSnapshot{rest[:len(c.channel.name)], c}, rest[len(c.channel.name):]
	}
	slices.SortFunc(sorted, func(a, b namedSnapshot) int { return strings.Compare(a.name, b.name) })
	return sorted
}

// Checkpoint writes everything committed to bbolt.
func (s *Store) Checkpoint() error {
	s.checkpointMu.Lock()
	defer s.checkpointMu.Unlock()
	return s.writeCheckpoint()
}

func (s *Store) writeCheckpoint() error {
	if s.Backlog() == 0 {
		return nil
	}
	snap := s.takeSnapshot()
	sorted := snap.byName()
	err := guard(func() error {
		return s.disk.db.Update(func(tx *bbolt.Tx) error {
			var err error
			for table := range tableCount {
				err = errors.Join(err, s.writeTable(tx, table, snap))
			}
			return errors.Join(err, writeChannels(tx, sorted), putCheckpoint(tx, snap.progress))
		})
	})
	s.release(snap, err == nil)
	if errors.Is(err, ErrDamaged) {
		s.mu.Lock()
		s.damage = err
		s.mu.Unlock()
	}
	if err != nil {
		return fmt.Errorf("write index: %w", err)
	}
	return nil
}

func (s *Store) takeSnapshot() *snapshot {
	s.mu.Lock()
	defer s.mu.Unlock()
	snap := &snapshot{progress: s.progress, bytes: s.backlogBytes, channels: make([]channelSnapshot, len(s.dirty))}
	for i, c := range s.dirty {
		snap.channels[i] = channelSnapshot{c, c.state, c.recent}
	}
	s.checkpointing, s.dirty = len(s.dirty), nil
	for table := range s.tables {
		snap.tables[table] = s.tables[table].Copy()
	}
	return snap
}

// release drops from memory what a checkpoint wrote, and queues the rest again.
func (s *Store) release(snap *snapshot, written bool) {
	for part := range slices.Chunk(snap.channels, 1024) { // commits go on between parts
		s.mu.Lock()
		for _, taken := range part {
			c := taken.channel
			if written {
				c.indexed, c.recent = taken.state.LastPosition(), append([]uint64(nil), c.recent[len(taken.recent):]...)
				s.unlisted.Delete(c.name)
			}
			if c.dirty = !written || c.changedAt.Compare(snap.last) > 0; c.dirty {
				s.dirty = append(s.dirty, c)
			}
		}
		s.checkpointing -= len(part)
		s.mu.Unlock()
	}
	if !written {
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	for table, entries := range s.tables {
		newer := new(overlay)
		entries.Scan(func(key string, e Entry) bool {
			if e.Position > wal.Position(snap.last) {
				newer.Load(key, e)
			}
			return true
		})
		s.tables[table] = newer
	}
	s.checkpoint, s.backlogBytes = snap.last, s.backlogBytes-snap.bytes
}

func writeChannels(tx *bbolt.Tx, channels []namedSnapshot) error {
	headWriter, runWriter, changeWriter := heads.writer(tx), runs.writer(tx), tableBuckets[Changes].writer(tx)
	var key, head []byte
	var open run
	for _, named := range channels {
		name, c := named.name, named.snapshot
		key = append(key[:0], name...)
		stored, storedRun := parseHead(headWriter.get(key))
		if c.state.TrimmedSeq > stored.TrimmedSeq {
			runWriter.removeThrough(name, c.state.TrimmedPosition())
			changeWriter.removeThrough(name, c.state.TrimmedPosition())
		}
		if c.state.Dropped {
			if stored.Seq > 0 {
				headWriter.remove(key)
			}
			continue
		}
		open = append(open[:0], storedRun...)
		last := open.last()
		recent := above(c.recent, max(c.state.TrimmedPosition(), stored.LastPosition()))
		for i, position := range recent {
			open, last = binary.AppendUvarint(open, position-last), position
			if len(open) >= maxRun || len(open) >= maxOpenRun && i == len(recent)-1 {
				runWriter.put(PositionKey(nil, name, last), open, true)
				open, last = open[:0], 0
			}
		}
		head = append(c.state.append(head[:0]), open...)
		headWriter.put(key, head, stored.Seq == 0)
	}
	return errors.Join(headWriter.finish(), runWriter.finish(), changeWriter.finish())
}

// removeThrough deletes a channel's [PositionKey] keys up to a position.
func (w *bucketWriter) removeThrough(channel string, position uint64) {
	var doomed [][]byte
	c, limit := cursor{w.bucket.Cursor()}, PositionKey(nil, channel, position)
	for key, _ := c.seek(AppendKey(nil, channel)); key != nil && bytes.Compare(key, limit) <= 0; key, _ = c.next() {
		doomed = append(doomed, bytes.Clone(key))
	}
	w.remove(doomed...)
}

func (s *Store) writeTable(tx *bbolt.Tx, table Table, snap *snapshot) error {
	w, entries := tableBuckets[table].writer(tx), snap.tables[table]
	if table <= Cursors { // the others never expire
		s.sweepExpired(w, table, minExpirySweep+2*entries.Len(), snap.last.Time())
	}
	var value []byte
	entries.Scan(func(key string, e Entry) bool {
		exists := w.get([]byte(key)) != nil
		if !e.deleted {
			value = e.append(value[:0])
			w.put([]byte(key), value, !exists)
		} else if exists {
			w.remove([]byte(key))
		}
		return true
	})
	return w.finish()
}

// sweepExpired examines the next few entries of a table, going round it over
// many checkpoints.
func (s *Store) sweepExpired(w *bucketWriter, table Table, count int, now uint64) {
	var expired [][]byte
	c := cursor{w.bucket.Cursor()}
	key, value := c.seek(s.sweepFrom[table])
	for ; key != nil && count > 0; key, value = c.next() {
		if count--; !parseEntry(value).liveAt(now) {
			expired = append(expired, bytes.Clone(key))
		}
	}
	s.sweepFrom[table] = bytes.Clone(key)
	w.remove(expired...)
}
