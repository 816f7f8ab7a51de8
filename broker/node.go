package broker

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/oklog/ulid/v2"

	"github.com/annal-project/annal/store"
	"github.com/annal-project/annal/wal"
)

// node is the order step of a cluster. It sends the queue's batches to the stream, one at a
// time, and commits every node's batches in the stream's order. No node leads.
//
// Each batch ends in a record that names its place in the stream, in the same frame. So a
// node's log ends in such a record, and that alone says where to go on.
type node struct {
	*Broker
	ClusterOptions
	// id is new at each start, so a node's earlier life is just another node that has gone.
	id      string
	session *Session

	// following ends when the node halts, or has sent its last entry.
	following context.Context
	unfollow  context.CancelCauseFunc
	entries   chan arrival
	// joined is closed once the node has caught up, and told the others so.
	joined chan struct{}

	// followed is the last message read, and applied the last entry committed.
	followed, applied atomic.Uint64
	// mark describes the log's last batch record.
	mark atomic.Pointer[batchMark]
	// actedOn is the head that the node reports. The log's own may be ahead of a revocation's effect.
	actedOn atomic.Pointer[wal.Head]
	cutOff  atomic.Bool
	// isolated says that it has been unready for longer than NodeTimeout.
	isolated atomic.Bool
	steady   atomic.Pointer[time.Time] // since when it has been in touch with the stream
	sending  sender
	// lastAppendError is for the log, should the node be cut off.
	lastAppendError atomic.Pointer[error]
	// broken says that the commit loop, which alone uses it, applies nothing more.
	broken bool

	peers   peers
	shared  shared
	trimmer trimmer
	eraser  eraser
}

// batchMark is a batch record.
type batchMark struct {
	store.BatchArgs
	node   string
	number uint64
}

// markAtEnd returns the record that a cluster's log ends in. It is zero for any other log.
func markAtEnd(log *wal.Log) (mark batchMark, err error) {
	position := log.Head().Position()
	if position == 0 {
		return mark, nil
	}
	r, err := log.Get(position)
	return markOf(&r), err
}

func markOf(r *wal.Record) batchMark {
	if r.Kind != store.KindBatch {
		return batchMark{}
	}
	return batchMark{BatchArgs: store.ParseBatchArgs(r.Args), node: r.Source, number: r.SourceSeq}
}

func newNode(b *Broker, mark batchMark) *node {
	n := &node{
		Broker: b, ClusterOptions: b.opts.Cluster, id: randomID(), session: b.serverSession(),
		entries: make(chan arrival, maxWaitingEntries), joined: make(chan struct{}),
	}
	n.following, n.unfollow = context.WithCancelCause(context.Background())
	n.mark.Store(&mark)
	n.actedOn.Store(new(b.log.Head()))
	n.applied.Store(mark.Seq)
	n.followed.Store(mark.Seq)
	n.peers.init(n)
	n.shared.init(b.queue.poke)
	n.eraser.init(n)
	n.trimmer.node, b.presence.share = n, b.share
	return n
}

// join returns once the node has caught up with the stream.
func (n *node) join(ctx context.Context) error {
	mark := *n.mark.Load()
	first, err := n.checkBounds(ctx, mark)
	if err != nil {
		return err
	}
	from := max(mark.Resume, 1)
	if from < first {
		return n.notInStream(mark, fmt.Sprintf("it needs message %d, and the stream begins at %d", from, first))
	}
	if err := n.eraser.noteUnfinished(); err != nil {
		return fmt.Errorf("note the unfinished erasures: %w", err)
	}
	n.workers.Go(func() { n.halt(n.follow(from, mark)) })
	n.workers.Go(n.applyLoop)
	n.workers.Go(n.sendLoop)
	report := time.NewTicker(5 * time.Second)
	defer report.Stop()
	for {
		select {
		case <-n.joined:
			if n.following.Err() != nil { // it halted just too early to say so itself
				return context.Cause(n.following)
			}
			n.workers.Go(n.beatLoop)
			n.logger.Info("joined the cluster", "node", n.id, "applied", n.applied.Load())
			return nil
		case <-n.following.Done():
			return context.Cause(n.following)
		case <-ctx.Done():
			n.unfollow(errStopping)
			return ctx.Err()
		case <-report.C:
			n.logger.Info("catching up with the stream", "applied", n.applied.Load())
		}
	}
}

// checkBounds asks more than once, since a server that has just lost the lead may give an old answer.
func (n *node) checkBounds(ctx context.Context, mark batchMark) (first uint64, err error) {
	for began := time.Now(); ; {
		first, last, err := n.Stream.Bounds(ctx, mark.Seq == 0)
		if err != nil || last >= mark.Seq {
			return first, err
		}
		if time.Since(began) > n.WriteTimeout {
			return 0, errShorter(last, mark.Seq)
		}
		if !pause(ctx, retryPause) {
			return 0, ctx.Err()
		}
	}
}

func errShorter(last, applied uint64) error {
	return fmt.Errorf("%w: the stream has come back shorter, at message %d, and this node had reached %d", ErrDisagrees, last, applied)
}

// notInStream explains a log that the stream does not continue. Only an empty log, or one
// of a cluster, may give way to a copy.
func (n *node) notInStream(mark batchMark, why string) error {
	if mark.Seq == 0 && n.log.Head().Position() > 0 {
		return fmt.Errorf("%w: the folder holds a single node's log, and the cluster began from another; "+
			"join with an empty data folder, or begin a new cluster from this one", ErrDisagrees)
	}
	return fmt.Errorf("%w: %s", ErrBehind, why)
}

// halt stops the node for good. It is all that a node can do when it would otherwise differ from the rest.
func (n *node) halt(why error) {
	if n.following.Err() != nil {
		return
	}
	refusal := Unavailable.Errorf("this node has stopped following its cluster; its own log says why")
	first := n.failure.CompareAndSwap(nil, &refusal)
	if n.unfollow(why); !first || !n.hasJoined() {
		return
	}
	n.logger.Error("this node has stopped", "error", why)
	if n.OnHalt != nil {
		n.OnHalt(why)
	}
}

func (n *node) hasJoined() bool {
	select {
	case <-n.joined:
		return true
	default:
		return false
	}
}

// steadyFor is how long the node has been in touch with the stream. The others' silence means nothing before that.
func (n *node) steadyFor() time.Duration {
	if since := n.steady.Load(); since != nil && !n.cutOff.Load() {
		return time.Since(*since)
	}
	return 0
}

// knowsPeers reports whether every running node has had time to be heard.
func (n *node) knowsPeers() bool { return n.steadyFor() > 3*n.heartbeat() }

// catchUp waits until this node has all that any node has acknowledged. Alone, it has.
func (b *Broker) catchUp() error {
	if b.node == nil {
		return nil
	}
	return b.node.session.Sync(b.running)
}

// reach catches up if an ID is ahead of this node, which another node may have given out.
func (b *Broker) reach(id ulid.ULID) error {
	if b.node == nil || wal.Position(id) <= wal.Position(b.index.Last()) {
		return nil
	}
	if err := b.catchUp(); err != nil {
		return Unavailable.Errorf("this node has not reached %s and cannot catch up now; try another node", id)
	}
	return nil
}

// holds is [replay.Reader.Holds], without mistaking a node's lag for a foreign cursor.
func (b *Broker) holds(id ulid.ULID) error { return cmp.Or(b.reach(id), b.reader.Holds(id)) }

// pause reports whether the time passed before ctx ended.
func pause(ctx context.Context, d time.Duration) bool {
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-timer.C:
		return true
	case <-ctx.Done():
		return false
	}
}

// changeSignal wakes whoever waits for a condition to be worth testing again.
type changeSignal struct {
	mu   sync.Mutex
	next chan struct{}
}

func (s *changeSignal) fire() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.next != nil {
		close(s.next)
		s.next = nil
	}
}

func (s *changeSignal) wait() <-chan struct{} {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.next == nil {
		s.next = make(chan struct{})
	}
	return s.next
}

// until waits for a condition that only the stream's entries change. It gives up if the node is cut off.
func (n *node) until(ctx context.Context, holds func() bool) error {
	for {
		changed := n.peers.changed.wait()
		if holds() {
			return nil
		}
		if err := n.Ready(); err != nil {
			return err
		}
		select {
		case <-changed:
		case <-n.following.Done():
			return cmp.Or(n.Err(), errStopping)
		case <-n.running.Done():
			return errStopping
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

var errClusterLog = errors.New("the folder belongs to a cluster, and writing to it alone would fork its log; " +
	"give the cluster's address, or take it out of the cluster with 'annal cluster detach'")
