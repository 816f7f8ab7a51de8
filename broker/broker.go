package broker

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"path/filepath"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"github.com/annal-project/annal/protocol/mtw"
	"github.com/annal-project/annal/replay"
	"github.com/annal-project/annal/store"
	"github.com/annal-project/annal/wal"
)

// Options configure [Open]. The zero value is ready to use.
type Options struct {
	Logger *slog.Logger
	// FS replaces the disk under the log, and Now the clock.
	FS  wal.FS
	Now func() time.Time

	SegmentSize int64
	// MaxMessageSize bounds a payload with its metadata. It is at most, and by default, 10 MiB.
	MaxMessageSize int
	// MaxSubscriptions bounds one session's subscriptions. The default is 1,000.
	MaxSubscriptions int
}

// Broker is an open data folder.
type Broker struct {
	opts   Options
	logger *slog.Logger
	log    *wal.Log
	index  *store.Store
	reader *replay.Reader

	queue    *queue
	presence presence
	// refusalRate bounds the refusals and duplicates that are logged.
	refusalRate *rate.Limiter
	// resendSlots bounds the searches for the receipts of resent messages.
	resendSlots chan struct{}

	failure atomic.Pointer[error]
	closed  atomic.Bool
	stopped chan struct{}
	workers sync.WaitGroup
}

const (
	refusalsPerSecond = 100
	refusalBurst      = 1000
	maxResendSearches = 256
)

func logDir(dir string) string { return filepath.Join(dir, "wal") }

// Open opens or creates a data folder. ctx bounds only the opening, which is long
// when the index must be rebuilt.
func Open(ctx context.Context, dir string, opts Options) (*Broker, error) {
	opts.Logger = cmp.Or(opts.Logger, slog.New(slog.DiscardHandler))
	opts.MaxMessageSize = min(cmp.Or(opts.MaxMessageSize, mtw.MaxFrameBody), mtw.MaxFrameBody)
	opts.MaxSubscriptions = cmp.Or(opts.MaxSubscriptions, 1000)
	if opts.Now == nil {
		opts.Now = time.Now
	}
	b := &Broker{
		opts: opts, logger: opts.Logger, queue: newQueue(opts.Now), stopped: make(chan struct{}),
		refusalRate: rate.NewLimiter(refusalsPerSecond, refusalBurst), resendSlots: make(chan struct{}, maxResendSearches),
	}
	// The index is always on the real disk, even when the log is not.
	if err := wal.Disk.MkdirAll(dir); err != nil {
		return nil, fmt.Errorf("create data folder: %w", err)
	}
	var err error
	b.log, err = wal.Open(logDir(dir), wal.Options{FS: opts.FS, Logger: b.logger, SegmentSize: opts.SegmentSize})
	if errors.Is(err, wal.ErrLocked) {
		return nil, fmt.Errorf("data folder %s is %w", dir, wal.ErrLocked)
	}
	if err != nil {
		return nil, err
	}
	if b.index, err = store.Open(ctx, filepath.Join(dir, "index.db"), b.log, b.logger); err != nil {
		return nil, errors.Join(err, b.log.Close())
	}
	b.reader = replay.NewReader(b.log, b.index)
	b.workers.Go(b.commitLoop)
	return b, nil
}

// Close commits what has been submitted, refuses the rest, and releases the folder.
func (b *Broker) Close() error {
	if b.closed.Swap(true) {
		return nil
	}
	close(b.stopped)
	b.queue.close()
	b.workers.Wait()
	return errors.Join(b.index.Close(), b.log.Close())
}

// Err returns nil while the broker accepts writes, and otherwise why it does not.
// Reads go on after a failure; writes need a restart.
func (b *Broker) Err() error {
	if failure := b.failure.Load(); failure != nil {
		return *failure
	}
	if b.closed.Load() {
		return errStopping
	}
	return nil
}

func (b *Broker) fail(cause error) {
	refusal := Unavailable.Errorf("storage has failed, and nothing is accepted until the server restarts: %v", rootCause(cause))
	if !b.failure.CompareAndSwap(nil, &refusal) {
		return
	}
	b.logger.Error("storage has failed; refusing all writes until restart", "error", cause)
	if errors.Is(cause, store.ErrDamaged) {
		if err := b.index.Discard(); err != nil {
			b.logger.Error("could not remove the damaged index; delete it before restarting", "error", err)
		}
	}
}

// Stats is a summary of the broker's state.
type Stats struct {
	// Position is that of the last durable record.
	Position uint64
	// IndexBacklog is the number of records that a restart would read again.
	IndexBacklog uint64
}

// Stats returns the current figures.
func (b *Broker) Stats() Stats {
	return Stats{Position: wal.Position(b.index.Last()), IndexBacklog: b.index.Backlog()}
}
