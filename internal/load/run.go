package load

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/annal-project/annal/client"
)

var errStalled = errors.New("no progress")

// run is one workload against one server.
type run struct {
	Workload
	Target
	epoch   time.Time // messages carry the time since this
	clients []*client.Client
	moved   atomic.Bool // something has happened since watch last looked
}

// publishing gives each connection a channel and a share of the messages, and
// reads them back once the clock has stopped.
func (r *run) publishing(ctx context.Context) (Result, error) {
	if err := r.connect(ctx, r.Connections); err != nil {
		return Result{}, err
	}
	share := func(i int) int { return (r.Messages + r.Connections - 1 - i) / r.Connections }
	result, err := measure(ctx, r.Connections, func(ctx context.Context, i int) ([]time.Duration, error) {
		return r.publish(ctx, r.clients[i], r.channel(i), share(i))
	})
	if err != nil {
		return Result{}, err
	}
	_, err = measure(ctx, r.Connections, func(ctx context.Context, i int) ([]time.Duration, error) {
		return nil, r.readBack(ctx, r.clients[i], r.channel(i), share(i))
	})
	result.Counted = r.Messages
	return result, err
}

func (r *run) fanout(ctx context.Context) (Result, error) {
	if err := r.connect(ctx, r.Connections+1); err != nil {
		return Result{}, err
	}
	subs := make([]*client.Subscription, r.Connections)
	for i := range subs {
		var err error
		if subs[i], err = r.clients[i].Subscribe(ctx, r.channel(0), client.SubscribeOptions{}); err != nil {
			return Result{}, err
		}
		r.progress()
	}
	result, err := measure(ctx, r.Connections+1, func(ctx context.Context, i int) ([]time.Duration, error) {
		if i == r.Connections {
			_, err := r.publish(ctx, r.clients[i], r.channel(0), r.Messages)
			return nil, err
		}
		latencies := make([]time.Duration, 0, r.Messages)
		err := r.receive(ctx, subs[i], r.Messages, func(sentAt time.Duration) {
			latencies = append(latencies, time.Since(r.epoch)-sentAt)
		})
		return latencies, err
	})
	result.Counted = r.Messages * r.Connections
	return result, err
}

func (r *run) replay(ctx context.Context) (Result, error) {
	if err := r.connect(ctx, r.Connections); err != nil {
		return Result{}, err
	}
	if _, err := r.publish(ctx, r.clients[0], r.channel(0), r.Messages); err != nil {
		return Result{}, err
	}
	result, err := measure(ctx, r.Connections, func(ctx context.Context, i int) ([]time.Duration, error) {
		return nil, r.readBack(ctx, r.clients[i], r.channel(0), r.Messages)
	})
	result.Counted = r.Messages * r.Connections
	return result, err
}

// measure times n workers from the start of the first to the end of the last.
func measure(ctx context.Context, n int, work func(context.Context, int) ([]time.Duration, error)) (Result, error) {
	latencies := make([][]time.Duration, n)
	workers, ctx := errgroup.WithContext(ctx)
	start := time.Now()
	for i := range n {
		workers.Go(func() (err error) {
			latencies[i], err = work(ctx, i)
			return err
		})
	}
	err := workers.Wait()
	elapsed := max(time.Since(start), 1) // a coarse clock may not have ticked
	return Result{Elapsed: elapsed, Latencies: slices.Concat(latencies...)}, err
}

func (r *run) channel(i int) string { return fmt.Sprintf("%s.%d", r.Prefix, i+1) }

func (r *run) connect(ctx context.Context, n int) error {
	for i := range n {
		c, err := r.Dial(ctx)
		if err != nil {
			return fmt.Errorf("connection %d of %d: %w", i+1, n, err)
		}
		r.clients = append(r.clients, c)
		r.progress()
	}
	return nil
}

func (r *run) disconnect() {
	var closing sync.WaitGroup
	for _, c := range r.clients {
		closing.Go(func() { _ = c.Close() })
	}
	closing.Wait()
}

// progress reads before it writes, so that workers do not fight over the flag.
func (r *run) progress() {
	if !r.moved.Load() {
		r.moved.Store(true)
	}
}

// watch ends a run that has stalled, which costs less than a timer per message.
func (r *run) watch(ctx context.Context, cancel context.CancelCauseFunc) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-time.After(r.Patience):
			if !r.moved.Swap(false) {
				cancel(errStalled)
			}
		}
	}
}
