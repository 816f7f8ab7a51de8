package main

import (
	"context"
	"slices"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"
)

// A workload is the same work for every system. Each publisher has a connection and a channel of its own.
type workload struct {
	name        string
	about       string
	publishers  int
	batch       int // messages that a publisher sends before it waits for their acknowledgements
	subscribers int
	messages    int // 0 for a workload that runs for a set time
	run         func(ctx context.Context, t *trial) error
}

var workloads = []workload{
	{name: "single", about: "1 connection, one publish in flight", publishers: 1, batch: 1, run: runPublish},
	{name: "chat", about: "64 connections, one publish in flight on each", publishers: 64, batch: 1, run: runPublish},
	{name: "pipelined", about: "8 connections, 256 publishes at a time on each", publishers: 8, batch: 256, run: runPublish},
	{
		name: "fanout", about: "1,024 messages to 1,000 subscribers, counted as deliveries",
		publishers: 1, batch: 32, subscribers: 1000, messages: 1024, run: runFanout,
	},
	{name: "replay", about: "one reader takes 500,000 stored messages", publishers: 1, batch: 2000, messages: 500_000, run: runReplay},
}

// A publisher sends messages 1, 2, 3 ... to one channel.
type publisher struct {
	conn     conn
	channel  string
	sent     int
	payloads [][]byte // reused once acknowledged
}

// send publishes the next n messages and waits until all are acknowledged.
func (p *publisher) send(ctx context.Context, n int) error {
	for len(p.payloads) < n {
		p.payloads = append(p.payloads, make([]byte, 0, messageSize))
	}
	for i := range n {
		p.sent++
		p.payloads[i] = appendMessage(p.payloads[i][:0], p.sent)
	}
	if n == 1 {
		return p.conn.publish(ctx, p.channel, p.payloads[0])
	}
	return p.conn.publishAll(ctx, p.channel, p.payloads[:n])
}

// publishFor keeps every publisher busy for d, and returns the seconds that each batch took.
func publishFor(ctx context.Context, publishers []*publisher, batch int, d time.Duration) ([]float64, error) {
	latencies := make([][]float64, len(publishers))
	deadline := time.Now().Add(d)
	var group errgroup.Group
	for i, p := range publishers {
		group.Go(func() error {
			ctx, cancel := context.WithCancel(ctx) // clients select on Done, and a shared channel is a shared lock
			defer cancel()
			for start := time.Now(); ; {
				if err := p.send(ctx, batch); err != nil {
					return err
				}
				end := time.Now()
				latencies[i] = append(latencies[i], end.Sub(start).Seconds())
				if start = end; end.After(deadline) {
					return nil
				}
			}
		})
	}
	err := group.Wait()
	return slices.Concat(latencies...), err
}

func runPublish(ctx context.Context, t *trial) error {
	batch := t.workload.batch
	if _, err := publishFor(ctx, t.publishers, batch, t.duration/8); err != nil {
		return err
	}
	err := t.timed(ctx, func() (int, []float64, error) {
		latencies, err := publishFor(ctx, t.publishers, batch, t.duration)
		return len(latencies) * batch, latencies, err
	})
	if err != nil {
		return err
	}
	for _, p := range t.publishers {
		if err := p.send(ctx, 1); err != nil {
			return err
		}
		if err := readBack(ctx, p.conn, p.channel, p.sent); err != nil {
			return err
		}
	}
	return nil
}

func runFanout(ctx context.Context, t *trial) error {
	const timedEvery = 10 // one subscriber in this many reads the clock for each message
	ctx, fail := context.WithCancelCause(ctx)
	defer fail(nil)
	w, p := t.workload, t.publishers[0]
	lastWarm, lastTimed := w.batch, w.batch+w.messages
	warm, delivered, closed := newMilestone(w.subscribers), newMilestone(w.subscribers), newMilestone(w.subscribers)
	epoch := time.Now()
	sentAt := make([]atomic.Int64, w.messages/w.batch) // for each batch, since epoch
	latencies := make([]float64, (w.subscribers+timedEvery-1)/timedEvery*w.messages)

	for i := range w.subscribers {
		c, err := t.dial(ctx)
		if err != nil {
			return err
		}
		ctx, cancel := context.WithCancel(ctx) // as in publishFor
		defer cancel()
		err = c.subscribe(ctx, &reader{channel: p.channel, last: lastTimed + 1, fail: fail, seen: func(seq int) {
			if n := seq - lastWarm - 1; i%timedEvery == 0 && n >= 0 && n < w.messages {
				latencies[i/timedEvery*w.messages+n] = (time.Since(epoch) - time.Duration(sentAt[n/w.batch].Load())).Seconds()
			}
			switch seq {
			case lastWarm:
				warm.reach()
			case lastTimed:
				delivered.reach()
			case lastTimed + 1:
				closed.reach()
			}
		}})
		if err != nil {
			return err
		}
	}
	if err := p.send(ctx, w.batch); err != nil {
		return err
	}
	if err := warm.wait(ctx); err != nil {
		return err
	}
	if err := t.server.settle(); err != nil {
		return err
	}
	err := t.timed(ctx, func() (int, []float64, error) {
		for i := range sentAt {
			sentAt[i].Store(int64(time.Since(epoch)))
			if err := p.send(ctx, w.batch); err != nil {
				return 0, nil, cause(ctx, err)
			}
		}
		return w.messages * w.subscribers, latencies, delivered.wait(ctx)
	})
	if err != nil {
		return err
	}
	if err := p.send(ctx, 1); err != nil {
		return cause(ctx, err)
	}
	return closed.wait(ctx)
}

func runReplay(ctx context.Context, t *trial) error {
	w, p := t.workload, t.publishers[0]
	for p.sent <= w.messages {
		if err := p.send(ctx, min(w.batch, w.messages+1-p.sent)); err != nil {
			return err
		}
	}
	c, err := t.dial(ctx)
	if err != nil {
		return err
	}
	if err := t.server.settle(); err != nil {
		return err
	}
	return t.timed(ctx, func() (int, []float64, error) {
		return p.sent, nil, readBack(ctx, c, p.channel, p.sent)
	})
}

// cause prefers the reason that ctx ended, such as a failed check, to the error that its ending brought about.
func cause(ctx context.Context, err error) error {
	if err != nil && ctx.Err() != nil {
		return context.Cause(ctx)
	}
	return err
}
