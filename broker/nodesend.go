package broker

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/annal-project/annal/store"
	"github.com/annal-project/annal/wal"
)

const (
	retryPause = 100 * time.Millisecond
	// appendTimeout is when a message is sent again. A new leader does not answer for the old one.
	appendTimeout = time.Second
	// The next entry waits, for at most maxLingering, only after one of minCrowd commands.
	minCrowd     = 8
	maxLingering = 10 * time.Millisecond
	// maxKeptEntry bounds the buffer that one large entry leaves behind.
	maxKeptEntry = 4 << 20
	// kindCut is a command that asks for a cut. Its receipt's Seq is the cut's message.
	kindCut wal.Kind = 255
)

var (
	errCutOff  = Unavailable.Errorf("this node is cut off from its cluster's quorum, and stored nothing; try another node")
	errUnknown = OutcomeUnknown.Errorf("the cluster did not answer in time, so this may or may not be stored; " +
		"send it again with the same idempotency key or producer number")
	errInterrupted = Unavailable.Errorf("an earlier write of this connection was not confirmed, so later ones would leave a gap; " +
		"connect again and resend")
)

// sender is the state of the goroutine that sends. Only out is shared.
type sender struct {
	number, attempt uint64
	encoded         []byte

	mu  sync.Mutex
	out *outgoing
}

// outgoing is the entry under way. It is sent until it comes back, however long that takes,
// so exactly one version of it is applied, and the node's entries have no gaps.
type outgoing struct {
	entry
	kind   byte
	sentAt time.Time
	// barriers do not travel. They are answered when the entry is applied.
	barriers []*command
	// versions holds the commands of each. One that has been answered since is nil.
	versions [][]*command
	// claimed says that it has come back, so that its commands are the commit loop's.
	claimed bool
	// ctx ends once it is applied.
	ctx     context.Context
	applied context.CancelFunc
	// concluded is closed once the commit loop has finished with it.
	concluded chan struct{}
	// progress is when the stream last took more of it.
	progress time.Time
}

// claim returns the entry under way if e is a version of it.
func (s *sender) claim(e *entry) *outgoing {
	s.mu.Lock()
	defer s.mu.Unlock()
	out := s.out
	if out == nil || out.claimed || e.node != out.node || e.number != out.number || e.version >= uint64(len(out.versions)) {
		return nil
	}
	out.claimed = true
	return out
}

func (n *node) sendLoop() {
	defer n.unfollow(errStopping)
	n.introduce()
	for next, open := n.queue.take(batch{}); open; next, open = n.takeNext(next) {
		if rest, cuts := partition(next.commands, func(c *command) bool { return c.record.Kind == kindCut }); cuts != nil {
			n.queue.putBack(rest) // where an outage finds them
			n.send(batch{commands: cuts, now: next.now, entropy: next.entropy}, messageCut, entryFlags{marks: true})
		} else {
			n.send(next, messagePart, entryFlags{})
		}
	}
	if !n.cutOff.Load() {
		n.send(batch{now: n.opts.Now()}, messagePart, entryFlags{leaving: true})
	}
}

// introduce sends the node's first entry, and once it has caught up a second, which tells the
// others to wait for it from then on.
func (n *node) introduce() {
	n.send(batch{now: n.opts.Now()}, messagePart, entryFlags{joining: true, asks: true})
	// If the odd log may be this one, the running nodes get time to say so before its head can stop them.
	if !n.peers.all(func(other *peer) bool { return other.agrees == nil || *other.agrees }) && pause(n.following, 3*n.heartbeat()) {
		if err := n.peers.disagreement(false); err != nil {
			n.halt(err)
		}
	}
	if n.send(batch{now: n.opts.Now()}, messagePart, entryFlags{}); n.following.Err() == nil {
		close(n.joined)
	}
}

// takeNext lets a crowd that has just been answered send again first, for half as long as it
// had waited. An entry costs every NATS server and node an fsync, so fuller ones are faster.
func (n *node) takeNext(previous batch) (batch, bool) {
	if answered := len(previous.commands); answered >= minCrowd {
		n.queue.awaitMore(answered, min(time.Since(n.sending.out.sentAt)/2, maxLingering))
	}
	return n.queue.take(previous)
}

// partition leaves commands as they are, and returns them as rest if none is picked.
func partition(commands []*command, pick func(*command) bool) (rest, picked []*command) {
	if !slices.ContainsFunc(commands, pick) {
		return commands, nil
	}
	for _, c := range commands {
		if pick(c) {
			picked = append(picked, c)
		} else {
			rest = append(rest, c)
		}
	}
	return rest, picked
}

// send returns once every command has been answered.
func (n *node) send(next batch, kind byte, flags entryFlags) {
	s, head := &n.sending, n.actedOn.Load()
	s.number++
	out := &outgoing{kind: kind, sentAt: time.Now(), progress: time.Now(), versions: make([][]*command, 1), entry: entry{
		node: n.id, number: s.number, entryFlags: flags, now: next.now, entropy: next.entropy,
		position: head.Position(), chain: head.Chain, needs: n.trimmer.needs(),
	}}
	out.versions[0], out.barriers = partition(next.commands, func(c *command) bool { return c.record.Kind == kindBarrier || c.record.Kind == kindCut })
	if out.marks = out.marks || len(out.versions[0]) > 0; kind == messagePart && !out.joining {
		out.changes, out.asks = n.shared.take()
	}
	out.ctx, out.applied = context.WithCancel(n.following)
	out.concluded = make(chan struct{})
	s.mu.Lock()
	s.out = out
	s.mu.Unlock()

	for out.ctx.Err() == nil {
		n.attempt(out)
	}
	if n.following.Err() != nil {
		if !n.withdraw(out, func(*command) bool { return true }, n.stopped()) {
			<-out.concluded
		}
		return
	}
	if n.cutOff.Load() {
		n.steady.Store(new(time.Now()))
		n.queue.admitAll()
		n.cutOff.Store(false)
		n.logger.Info("in touch with the cluster's quorum again; accepting writes")
	}
}

func (n *node) stopped() error {
	if err := n.Err(); err != nil {
		return err
	}
	return errStopping
}

// attempt sends the entry once, and returns when it is applied or should be sent again.
func (n *node) attempt(out *outgoing) {
	s := &n.sending
	s.mu.Lock() // a copy that was sent earlier may come back at any moment
	claimed, version := out.claimed, out.version
	if !claimed {
		s.encoded = out.append(s.encoded[:0], out.versions[version])
	}
	s.mu.Unlock()
	if claimed {
		n.await(out, 0)
		return
	}
	s.attempt++
	rest, size := s.encoded, n.Stream.MaxMessage()-maxPartHeader
	if cap(rest) > maxKeptEntry {
		s.encoded = nil
	}
	p := part{kind: out.kind, node: n.id, number: out.number, attempt: s.attempt, count: uint64((len(rest) + size - 1) / size)}
	var seq uint64
	for piece := range slices.Chunk(rest, size) {
		message := append(p.append(make([]byte, 0, maxPartHeader+len(piece))), piece...)
		for seq = n.append(out, message); seq == 0; seq = n.append(out, message) {
			if !pause(out.ctx, retryPause) || n.checkProgress(out) != version {
				return
			}
		}
		p.index, out.progress = p.index+1, time.Now()
	}
	n.await(out, seq)
}

// append returns 0 if it failed.
func (n *node) append(out *outgoing, message []byte) uint64 {
	ctx, cancel := context.WithTimeout(out.ctx, appendTimeout)
	defer cancel()
	followed := n.followed.Load()
	seq, err := n.Stream.Append(ctx, message)
	if err == nil && seq <= followed {
		err = errShorter(seq-1, followed)
	}
	if errors.Is(err, ErrDisagrees) {
		n.halt(err)
	}
	if err != nil {
		if out.ctx.Err() == nil {
			n.lastAppendError.Store(&err)
		}
		return 0
	}
	return seq
}

// await waits for an entry whose last part is at seq.
func (n *node) await(out *outgoing, seq uint64) {
	for followed := n.followed.Load(); pause(out.ctx, retryPause); {
		if now := n.followed.Load(); now > followed { // it is only behind
			followed, out.progress = now, time.Now()
		}
		n.sending.mu.Lock()
		claimed := out.claimed
		n.sending.mu.Unlock()
		if claimed {
			continue
		}
		// Once read past and still not back, a cut came between its parts.
		if n.checkProgress(out); followed >= seq || time.Since(out.progress) > n.WriteTimeout {
			return
		}
	}
}

// checkProgress gives up on whoever has waited too long, and returns the version to send.
// A built-in agent cannot go to another node, so its output waits as long as its run would.
func (n *node) checkProgress(out *outgoing) uint64 {
	stalled := time.Since(out.progress)
	if stalled <= n.WriteTimeout {
		return out.version
	}
	if !n.cutOff.Swap(true) {
		n.logger.Warn("cut off from the cluster's quorum; refusing writes", "error", n.appendError())
		n.peers.changed.fire()
	}
	waiting := func(c *command) bool { return c.done != nil && (stalled > n.opts.Runs.Grace || !c.isBuiltinOutput()) }
	n.withdraw(out, waiting, errUnknown)
	for _, c := range n.queue.turnAway(waiting) {
		c.fail(errCutOff)
	}
	if n.running.Err() != nil {
		n.unfollow(errStopping)
	}
	return out.version
}

func (n *node) appendError() error {
	if err := n.lastAppendError.Swap(nil); err != nil {
		return *err
	}
	return errors.New("the stream takes messages but does not deliver them")
}

func (c *command) isBuiltinOutput() bool { return c.runRule == byWorker && c.record.Door == DoorServer }

// withdraw answers some of an entry's commands, and leaves them out when it is next sent.
// It reports false if it is too late for that.
func (n *node) withdraw(out *outgoing, pick func(*command) bool, why error) bool {
	n.sending.mu.Lock()
	if out.claimed {
		n.sending.mu.Unlock()
		return false
	}
	var barriers []*command
	out.barriers, barriers = partition(out.barriers, pick)
	kept, withdrawn := partition(out.versions[out.version], pick)
	if withdrawn != nil {
		gone := map[*command]bool{}
		for _, c := range withdrawn {
			gone[c] = true
		}
		for _, version := range out.versions {
			for i, c := range version {
				if gone[c] {
					version[i] = nil
				}
			}
		}
		out.versions, out.version = append(out.versions, kept), out.version+1
	}
	n.sending.mu.Unlock()
	for _, c := range slices.Concat(withdrawn, barriers) {
		c.fail(why)
	}
	return true
}

// fail answers a command that the stream has not ordered.
func (c *command) fail(why error) {
	if c.done != nil && c.needsOrder() {
		c.session.interrupted.Store(true)
		// A peer that goes on writing is made to reconnect, and a built-in agent to take up its runs afresh.
		if errors.Is(why, errInterrupted) || c.isBuiltinOutput() {
			c.session.end(why)
		}
	}
	c.receipt, c.err = Receipt{}, why
	c.finish()
}

// needsOrder reports whether storing a command after an earlier one was lost would leave a gap.
func (c *command) needsOrder() bool {
	return c.inSequence || c.runRule == byWorker && store.IsRunKind(c.record.Kind)
}
