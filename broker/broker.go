package broker

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"

	"golang.org/x/time/rate"

	"github.com/annal-project/annal/replay"
	"github.com/annal-project/annal/store"
	"github.com/annal-project/annal/wal"
)

// Broker is an open data folder.
type Broker struct {
	dir    string
	opts   Options
	logger *slog.Logger
	log    *wal.Log
	index  *store.Store
	reader *replay.Reader

	queue      *queue
	node       *node // nil unless it is part of a cluster
	presence   presence
	accounts   accounts
	maintainer *maintainer
	calls      *dispatcher
	poster     poster
	machineIO  machineCounters
	mdp        mdpRegistry
	// refusalRate bounds the refusals and duplicates that are logged.
	refusalRate *rate.Limiter
	// resendSlots bounds the searches for the receipts of resent messages.
	resendSlots chan struct{}

	failure atomic.Pointer[error]
	closed  atomic.Bool
	running context.Context // ends when Close begins
	stop    context.CancelFunc
	workers sync.WaitGroup
}

const (
	refusalsPerSecond = 100
	refusalBurst      = 1000
	maxResendSearches = 256
)

func logDir(dir string) string { return filepath.Join(dir, "wal") }

func openLog(dir string, opts wal.Options) (*wal.Log, error) {
	log, err := wal.Open(logDir(dir), opts)
	if errors.Is(err, wal.ErrLocked) {
		return nil, fmt.Errorf("data folder %s is %w", dir, wal.ErrLocked)
	}
	return log, err
}

// Open opens or creates a data folder. ctx bounds only the opening, which is long
// when the index must be rebuilt, or a cluster's node must catch up.
func Open(ctx context.Context, dir string, opts Options) (*Broker, error) {
	if err := opts.check(); err != nil {
		return nil, err
	}
	opts = opts.withDefaults()
	b, err := open(ctx, dir, opts)
	for copies := 0; errors.Is(err, ErrBehind) && opts.FS == wal.Disk && copies < maxCopies; copies++ {
		opts.Logger.Info("copying the log from another node", "cause", err)
		if err = replaceWithCopy(ctx, dir, opts); err == nil {
			b, err = open(ctx, dir, opts)
		}
	}
	return b, err
}

// maxCopies bounds the copies that turn out to be behind the stream themselves.
const maxCopies = 3

func open(ctx context.Context, dir string, opts Options) (*Broker, error) {
	b := &Broker{
		dir: dir, opts: opts, logger: opts.Logger, queue: newQueue(opts.Now),
		accounts:    accounts{limits: opts.PrincipalLimits, byID: map[string]*account{}},
		refusalRate: rate.NewLimiter(refusalsPerSecond, refusalBurst), resendSlots: make(chan struct{}, maxResendSearches),
	}
	// The index is always on the real disk, even when the log is not.
	if err := wal.Disk.MkdirAll(dir); err != nil {
		return nil, fmt.Errorf("create data folder: %w", err)
	}
	logOptions := wal.Options{FS: opts.FS, Logger: b.logger, SegmentSize: opts.SegmentSize}
	if opts.Observer != nil {
		logOptions.OnSync = opts.Observer.Synced
	}
	var err error
	if b.log, err = openLog(dir, logOptions); err != nil {
		return nil, err
	}
	mark, err := markAtEnd(b.log)
	if err == nil && mark.Seq > 0 && opts.Cluster.Stream == nil {
		err = fmt.Errorf("%s: %w", dir, errClusterLog)
	}
	if err == nil {
		err = os.RemoveAll(copyDir(dir))
	}
	if err == nil {
		b.index, err = store.Open(ctx, indexPath(dir), b.log, b.logger)
	}
	if err != nil {
		return nil, errors.Join(err, b.log.Close())
	}
	b.reader = replay.NewReader(b.log, b.index)
	b.running, b.stop = context.WithCancel(context.Background())
	b.maintainer = newMaintainer(b)
	b.calls, b.poster.broker = newDispatcher(b, b.maintainer.session), b
	b.poster.alarm.init(nil)
	if opts.Cluster.Stream != nil {
		b.node = newNode(b, mark)
	}
	if err := b.start(ctx); err != nil {
		return nil, errors.Join(err, b.Close())
	}
	return b, nil
}

func (b *Broker) start(ctx context.Context) error {
	if err := b.calls.load(); err != nil {
		return fmt.Errorf("load the open runs: %w", err)
	}
	n := b.node
	if n == nil {
		b.workers.Go(b.commitLoop)
		b.calls.endEarlierMDPCalls()
	} else if err := n.join(ctx); err != nil {
		return err
	}
	// What was being erased goes before anything is served. But a disk too full for that
	// must not stop the reads, nor the retention that would make room.
	if err := b.maintainer.finishErasures(ctx); ctx.Err() != nil {
		return ctx.Err()
	} else if err != nil {
		b.logger.Error("could not finish an erasure; every sweep will try again", "error", err)
	}
	b.workers.Go(b.maintainInBackground)
	if b.workers.Go(b.poster.loop); n != nil {
		b.workers.Go(n.trimmer.loop)
		b.workers.Go(n.eraser.loop)
		b.workers.Go(func() { n.Stream.OfferCopies(b.running, n.writeCopy) })
	}
	return nil
}

// Close commits what has been submitted, refuses the rest, and releases the folder.
func (b *Broker) Close() error {
	if b.closed.Swap(true) {
		return nil
	}
	b.stop()
	b.maintainer.turn <- struct{}{} // for good
	b.queue.close()
	b.workers.Wait()
	b.calls.stop()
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
	if b.node != nil { // the other nodes then take it to be gone
		b.node.unfollow(cause)
	}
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

// Usage is what the broker is serving and holding. It costs more to learn than [Stats].
type Usage struct {
	// Connections counts lasting sessions.
	Connections, Subscriptions int
	// ReaderLag is how many messages the slowest subscriber of any channel is behind.
	ReaderLag uint64
	Segments  int
	LogBytes  int64
}

// Usage returns the current figures.
func (b *Broker) Usage() Usage {
	u := Usage{Connections: b.accounts.connections()}
	u.Subscriptions, u.ReaderLag = b.reader.Lag()
	for _, s := range b.log.Segments() {
		u.Segments, u.LogBytes = u.Segments+1, u.LogBytes+s.Size
	}
	return u
}

// CountRefusal tells the observer of a refusal that is not logged, such as one of an
// unknown peer or of unparsable input.
func (b *Broker) CountRefusal(err error) {
	if b.opts.Observer != nil {
		b.opts.Observer.Refused(AsError(err).Reason)
	}
}
