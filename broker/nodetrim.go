package broker

import (
	"context"
	"slices"
	"sync"
	"time"
)

const (
	// cutsPerKeep is how finely the stream is trimmed.
	cutsPerKeep = 4
	// maxHold is how long the stream is kept for a node that has taken a copy and not yet joined.
	maxHold = 10 * time.Minute
)

// trimmer drops the start of the stream once every node has applied it. Any node may, since
// a node that it did not know of loses nothing: that one takes a copy instead.
type trimmer struct {
	node *node
	hold copyHold

	mu sync.Mutex
	// cuts are those read since this node began and not yet trimmed to. bytes counts the entries read.
	cuts    []cut
	lastCut cut
	bytes   uint64
}

type cut struct {
	seq, bytes uint64
	at         time.Time
}

func (t *trimmer) note(e *entry) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.bytes += uint64(e.size); e.cut || t.lastCut.at.IsZero() {
		t.lastCut = cut{e.seq, t.bytes, time.Now()}
	}
	if e.cut {
		t.cuts = append(t.cuts, t.lastCut)
	}
}

// needs returns the first message that this node wants kept. A copy's taker may never
// come, so it delays an erasure only briefly, and then needs another copy.
func (t *trimmer) needs() uint64 {
	n := t.node
	if from, held := t.hold.kept(); held && !n.eraser.hasWaited(n.NodeTimeout) {
		return from
	}
	return n.mark.Load().Resume
}

// nobodyNeedsBefore leaves out nodes that are joining, as one that cannot start always is.
func (t *trimmer) nobodyNeedsBefore(seq uint64) bool {
	return t.node.knowsPeers() && t.needs() >= seq && t.node.peers.all(func(other *peer) bool { return other.joining || other.needs >= seq })
}

// copyHold keeps the stream for the node that is starting from the latest copy of this one's log.
type copyHold struct {
	mu      sync.Mutex
	from    uint64
	sending bool
	until   time.Time
}

func (h *copyHold) begin(from uint64) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.from, h.sending, h.until = from, true, time.Time{}
}

func (h *copyHold) end(sent bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.sending = false; sent {
		h.until = time.Now().Add(maxHold)
	}
}

// taken is told that a node has joined, which cannot be the taker of a copy that is still being sent.
func (h *copyHold) taken() {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.until = time.Time{}
}

func (h *copyHold) kept() (from uint64, held bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.from, h.sending || time.Now().Before(h.until)
}

func (t *trimmer) cut(ctx context.Context) (seq uint64, err error) {
	receipt, err := t.node.session.submitAndWait(ctx, t.node.session.command(kindCut, ""))
	return receipt.Seq, err
}

func (t *trimmer) loop() {
	n := t.node
	for pause(n.running, n.heartbeat()) {
		if n.Ready() != nil {
			continue
		}
		if err := t.step(n.running); err != nil && n.Ready() == nil {
			n.logger.Warn("could not trim the stream; will try again", "error", err)
			pause(n.running, n.NodeTimeout)
		}
	}
}

func (t *trimmer) step(ctx context.Context) error {
	n := t.node
	t.mu.Lock()
	past := func(c cut, share uint64) bool {
		return time.Since(c.at) >= n.KeepFor/time.Duration(share) || t.bytes-c.bytes >= n.KeepBytes/share
	}
	cutDue := past(t.lastCut, cutsPerKeep)
	old := slices.DeleteFunc(slices.Clone(t.cuts), func(c cut) bool { return !past(c, 1) })
	t.mu.Unlock()
	if cutDue {
		if _, err := t.cut(ctx); err != nil {
			return err
		}
	}
	for _, c := range slices.Backward(old) {
		if t.nobodyNeedsBefore(c.seq) {
			return t.trim(ctx, c.seq)
		}
	}
	return nil
}

func (t *trimmer) trim(ctx context.Context, before uint64) error {
	if err := t.node.Stream.Trim(ctx, before); err != nil {
		return err
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	t.cuts = slices.DeleteFunc(t.cuts, func(c cut) bool { return c.seq <= before })
	return nil
}
