package main

import (
	"context"
	"fmt"
	"sync/atomic"
)

// A reader checks that it is given messages 1 to last, each once and in order. One goroutine feeds it at a time.
//
// Workloads publish one closing message after their own. So the loss or repetition of their final message fails at
// once, as it would for any other.
type reader struct {
	channel string
	last    int
	seen    func(seq int) // called for each message that is in order
	fail    func(error)

	got    int
	failed bool
}

// accept gives r the next payload and reports whether r wants more.
func accept[T string | []byte](r *reader, payload T) bool {
	if r.failed {
		return false
	}
	seq, err := messageSeq(payload)
	switch {
	case err != nil:
	case seq <= r.got:
		err = fmt.Errorf("message %d came again, after %d", seq, r.got)
	case seq > r.got+1:
		err = fmt.Errorf("message %d is lost or late: %d came in its place", r.got+1, seq)
	}
	if err != nil {
		r.failed = true
		r.fail(fmt.Errorf("order check on %s: %w", r.channel, err))
		return false
	}
	r.got = seq
	r.seen(seq)
	return seq < r.last
}

// A milestone is passed once a set number of readers have reached it.
type milestone struct {
	waiting atomic.Int64
	passed  chan struct{}
}

func newMilestone(readers int) *milestone {
	m := &milestone{passed: make(chan struct{})}
	m.waiting.Store(int64(readers))
	return m
}

func (m *milestone) reach() {
	if m.waiting.Add(-1) == 0 {
		close(m.passed)
	}
}

func (m *milestone) wait(ctx context.Context) error {
	select {
	case <-m.passed:
		return nil
	case <-ctx.Done():
		return fmt.Errorf("waiting for %d readers: %w", m.waiting.Load(), context.Cause(ctx))
	}
}

// readBack checks that channel holds exactly messages 1 to last.
func readBack(ctx context.Context, c conn, channel string, last int) error {
	ctx, fail := context.WithCancelCause(ctx)
	defer fail(nil)
	end := newMilestone(1)
	r := &reader{channel: channel, last: last, fail: fail, seen: func(seq int) {
		if seq == last {
			end.reach()
		}
	}}
	if err := c.replay(ctx, r); err != nil {
		return fmt.Errorf("read %s: %w", channel, err)
	}
	return end.wait(ctx)
}
