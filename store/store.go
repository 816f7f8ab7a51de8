package store

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"sync"
	"time"

	"github.com/oklog/ulid/v2"
	"github.com/tidwall/btree"
	"go.etcd.io/bbolt"

	"github.com/annal-project/annal/wal"
)

// progress is the state that belongs to the log as a whole.
type progress struct {
	last       ulid.ULID
	trims      Trims
	lastChange uint64
}

// Trims sums up every channel's trims, so that most reads need check none.
type Trims struct {
	// Latest is the position of the newest trim record.
	Latest uint64
	// Horizon is the highest position that has been trimmed.
	Horizon uint64
}

// Store is the index of one log. One goroutine writes, through [Store.Begin].
type Store struct {
	path   string
	disk   *disk
	logger *slog.Logger
	tx     Tx

	mu            sync.RWMutex
	progress                // as committed
	checkpoint    ulid.ULID // the newest record in bbolt
	damage        error     // that a checkpoint met; Begin reports it
	backlogBytes  int
	channels      map[string]*channel
	dirty         []*channel
	checkpointing int               // channels in the checkpoint under way
	unlisted      btree.Set[string] // channels that bbolt does not have yet
	tables        [tableCount]*overlay

	// checkpointMu is held for the length of a checkpoint, and before mu.
	checkpointMu sync.Mutex
	sweepFrom    [tableCount][]byte

	wake       chan struct{}
	stop       chan struct{}
	background sync.WaitGroup
}

// Open opens the index at path and brings it up to the log's head. An index that
// is missing, damaged or from another log is built again.
func Open(ctx context.Context, path string, log *wal.Log, logger *slog.Logger) (*Store, error) {
	s, err := open(ctx, path, log, logger)
	var unusable unusableError
	if errors.As(err, &unusable) || errors.Is(err, ErrDamaged) {
		logger.Warn("rebuilding the index from the log", "file", path, "cause", err)
		if err := os.Remove(path); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return nil, err
		}
		s, err = open(ctx, path, log, logger)
	}
	if err != nil {
		return nil, err
	}
	s.background.Go(s.checkpointInBackground)
	return s, nil
}

// unusableError is a fault of the index file, as opposed to one of the log.
type unusableError struct{ error }

func open(ctx context.Context, path string, log *wal.Log, logger *slog.Logger) (*Store, error) {
	d, stored, err := openDisk(path)
	if err != nil {
		return nil, unusableError{fmt.Errorf("open index: %w", err)}
	}
	checkpoint := stored.last
	s := &Store{
		path: path, disk: d, logger: logger, progress: stored, checkpoint: checkpoint,
		channels: map[string]*channel{}, wake: make(chan struct{}, 1), stop: make(chan struct{}),
	}
	s.tx.store = s
	for table := range s.tables {
		s.tables[table] = new(overlay)
	}
	held, err := log.Holds(checkpoint)
	if err == nil && (!held || !checkpoint.IsZero() && wal.Position(checkpoint)+1 < log.First()) {
		err = unusableError{fmt.Errorf("its last record, %s, is not in this log", checkpoint)}
	}
	if err == nil {
		err = s.catchUp(ctx, log)
	}
	if err != nil {
		return nil, errors.Join(err, d.db.Close())
	}
	return s, nil
}

const (
	catchUpStep = 16 << 10
	// A long catch-up checkpoints this many times less often than a live server,
	// and a short one leaves the checkpoint to the background.
	catchUpCheckpoints = 8
	progressInterval   = time.Second
)

func (s *Store) catchUp(ctx context.Context, log *wal.Log) error {
	first, last := max(wal.Position(s.last)+1, log.First()), log.Head().Position()
	if first <= last {
		if err := s.preload(last - first + 1); err != nil {
			return err
		}
	}
	reported := time.Now()
	for from := first; from <= last; from += catchUpStep {
		tx := &s.tx
		tx.reset()
		err := log.Scan(from, min(from+catchUpStep-1, last), func(r *wal.Record) bool {
			tx.Apply(r)
			return true
		})
		if err = errors.Join(err, tx.Err(), ctx.Err()); err != nil {
			return err
		}
		tx.Commit()
		if s.backlogOver(catchUpCheckpoints) {
			if err := s.Checkpoint(); err != nil {
				return err
			}
		}
		if time.Since(reported) >= progressInterval {
			reported = time.Now()
			s.logger.Info("indexing the log", "records", from-first, "of", last-first+1, "percent", (from-first)*100/(last-first+1))
		}
	}
	return nil
}

// preload reads every head in one pass if there are so many records to apply that
// looking their channels up one by one could take longer.
func (s *Store) preload(records uint64) error {
	const walksPerLookup = 8
	return s.disk.view(func(tx *bbolt.Tx) {
		count := tx.Bucket([]byte(heads)).Sequence()
		if count > min(maxIdleChannels, walksPerLookup*records) {
			return
		}
		s.channels = make(map[string]*channel, count)
		c := heads.cursor(tx)
		for name, head := c.seek(nil); name != nil; name, head = c.next() {
			state, _ := parseHead(head)
			loaded := newChannel(string(name), state)
			s.channels[loaded.name] = loaded
		}
	})
}

// Last returns the ID of the newest record that readers can see.
func (s *Store) Last() ulid.ULID {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return s.last
}

// Trims returns the summary of trims that readers can see.
func (s *Store) Trims() Trims {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return s.trims
}

// LastChange returns the highest [Channel.LastChange].
func (s *Store) LastChange() uint64 {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return s.lastChange
}

// Close writes a last checkpoint. The writer must have stopped.
func (s *Store) Close() error {
	close(s.stop)
	s.background.Wait()
	return errors.Join(s.Checkpoint(), s.disk.db.Close())
}

// Discard removes the index file, so that the next start builds it again. It is
// for an index that has returned [ErrDamaged].
func (s *Store) Discard() error { return os.Remove(s.path) }
