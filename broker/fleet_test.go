package broker_test

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/annal-project/annal/broker"
)

// impatient is the timeout of a node that a test wants to see give up. The others never do.
const impatient = time.Second

var errLinkDown = errors.New("the link is down")

type appendFunc = func(ctx context.Context, message []byte) (uint64, error)

// link is a node's way to the stream, with whatever faults a test gives it.
type link struct {
	broker.Stream
	direct appendFunc

	mu      sync.Mutex
	appends appendFunc    // nil while they pass
	lagging chan struct{} // closed to deliver again
	sent    [][]byte
}

func (l *link) Append(ctx context.Context, message []byte) (uint64, error) {
	l.mu.Lock()
	send := l.appends
	l.sent = append(l.sent, message)
	l.mu.Unlock()
	if send == nil {
		send = l.direct
	}
	return send(ctx, message)
}

// MaxMessage is small, so that entries of a few kilobytes go in parts.
func (l *link) MaxMessage() int { return 2 << 10 }

func (l *link) Follow(ctx context.Context, from uint64, deliver func(uint64, []byte) error) error {
	return l.Stream.Follow(ctx, from, func(seq uint64, message []byte) error {
		l.mu.Lock()
		lagging := l.lagging
		l.mu.Unlock()
		if lagging != nil {
			select {
			case <-lagging:
			case <-ctx.Done():
				return ctx.Err()
			}
		}
		return deliver(seq, message)
	})
}

func (l *link) onAppend(send appendFunc) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.appends = send
}

func (l *link) lag() {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.lagging == nil {
		l.lagging = make(chan struct{})
	}
}

// cut is also how a node looks to the others once it has died.
func (l *link) cut() {
	l.lag()
	l.onAppend(func(context.Context, []byte) (uint64, error) { return 0, errLinkDown })
}

func (l *link) heal() {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.lagging != nil {
		close(l.lagging)
	}
	l.appends, l.lagging = nil, nil
}

// cutAt goes down just as a message with some text is sent, and passes on that message.
func (l *link) cutAt(text string) <-chan []byte {
	lost := make(chan []byte, 1)
	l.onAppend(func(ctx context.Context, message []byte) (uint64, error) {
		if !bytes.Contains(message, []byte(text)) {
			return l.direct(ctx, message)
		}
		l.cut()
		lost <- message
		return 0, errLinkDown
	})
	return lost
}

// carried returns the messages with some text that the node has tried to send.
func (l *link) carried(text string) [][]byte {
	l.mu.Lock()
	defer l.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(l.sent), func(message []byte) bool { return !bytes.Contains(message, []byte(text)) })
}

// member is a rig in a fleet.
type member struct {
	*rig
	link   *link
	halted chan error
}

// fleet is a cluster on a stream of its own. Its nodes share a clock.
type fleet struct {
	t      *testing.T
	stream string
	nodes  []*member
}

func newFleet(t *testing.T, each ...broker.Options) *fleet {
	t.Helper()
	t.Parallel()
	f := &fleet{t: t, stream: newStreamName()}
	for _, opts := range each {
		f.add(opts).open()
	}
	f.meet()
	return f
}

// pair is a fleet of two.
func pair(t *testing.T, first, second broker.Options) (f *fleet, a, b *member) {
	t.Helper()
	f = newFleet(t, first, second)
	return f, f.nodes[0], f.nodes[1]
}

// add makes a node and does not open it.
func (f *fleet) add(opts broker.Options) *member {
	if len(f.nodes) > 0 && opts.Now == nil {
		opts.Now = f.nodes[0].opts.Now
	}
	m := &member{link: new(link), halted: make(chan error, 8)}
	var closeConn func()
	f.t.Cleanup(func() { closeConn() }) // after the rig's
	m.rig = unopenedRig(f.t, opts)
	conn := m.dial(f.stream)
	closeConn, m.link.Stream, m.link.direct = conn.Close, conn, unpadded{conn}.Append
	f.t.Cleanup(m.link.heal)
	c := &m.opts.Cluster
	c.Stream, c.OnHalt = m.link, func(why error) { m.halted <- why }
	c.WriteTimeout, c.NodeTimeout = cmp.Or(c.WriteTimeout, hangLimit), cmp.Or(c.NodeTimeout, hangLimit)
	*c = c.Beating(testHeartbeat)
	f.nodes = append(f.nodes, m)
	return m
}

var (
	plain = broker.Options{}
	// givesUp stops waiting for the stream, and forgets for the other nodes.
	givesUp = broker.Options{Cluster: broker.ClusterOptions{WriteTimeout: impatient}}
	forgets = broker.Options{Cluster: broker.ClusterOptions{NodeTimeout: impatient}}
)

func (r *rig) eventually(what string, holds func() bool) {
	r.t.Helper()
	for !holds() {
		if r.ctx.Err() != nil {
			r.t.Fatalf("gave up waiting until %s", what)
		}
		time.Sleep(2 * time.Millisecond)
	}
}

// settle waits until the node is in touch with the stream and has all that is in it.
func (m *member) settle() {
	m.t.Helper()
	m.eventually("the node has caught up", func() bool {
		m.must(m.Err())
		return m.CatchUp() == nil && m.Ready() == nil
	})
}

// meet waits until every node has what the others share.
func (f *fleet) meet() {
	f.t.Helper()
	for range 3 {
		for _, m := range f.nodes {
			m.settle()
		}
	}
}

// agree waits for equal heads, and verifies each log.
func (f *fleet) agree() {
	f.t.Helper()
	var head string
	f.nodes[0].eventually("the heads are equal", func() bool {
		f.meet()
		head = f.nodes[0].Cluster().Head
		return !slices.ContainsFunc(f.nodes, func(m *member) bool { return m.Cluster().Head != head })
	})
	for _, m := range f.nodes {
		m.verified(head)
	}
}

func (m *member) awaitHalt() error {
	m.t.Helper()
	m.eventually("the node halts", func() bool { return len(m.halted) > 0 })
	return <-m.halted
}

// inject appends a message behind the node's back.
func (m *member) inject(message []byte) {
	m.t.Helper()
	_, err := m.link.direct(m.ctx, message)
	m.must(err)
}

// inStream reports whether any node has tried to send some text.
func (f *fleet) inStream(text string) bool {
	return slices.ContainsFunc(f.nodes, func(m *member) bool { return len(m.link.carried(text)) > 0 })
}

// later runs work beside the test.
func later(work func() error) <-chan error {
	done := make(chan error, 1)
	go func() { done <- work() }()
	return done
}
