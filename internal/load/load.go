// Package load measures a running server through the public client. A run
// succeeds only if every message came back whole, once and in order.
package load

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/annal-project/annal/client"
)

const (
	minSize        = 64
	maxSize        = 8 << 20
	maxConnections = 100_000
	maxInFlight    = 4096
	// maxCounted bounds memory: each counted message leaves a latency sample.
	maxCounted = 50_000_000
)

// Workload is a pattern of traffic and its dimensions.
type Workload struct {
	Name, Summary string
	Connections   int   // publishers, or readers in fanout and replay
	InFlight      int   // messages that a publisher sends before it waits for their acks
	Messages      int   // published in all
	Size          int64 // of each payload, in bytes

	shared bool // every connection reads every message
	drive  func(*run, context.Context) (Result, error)
}

// Workloads returns the workloads with their usual dimensions.
func Workloads() []Workload {
	return []Workload{
		{"single", "One publish at a time, to its ack", 1, 1, 2000, 256, false, (*run).publishing},
		{"chat", "The same, on many channels at once", 64, 1, 20_000, 256, false, (*run).publishing},
		{"pipelined", "Batches of publishes, to their acks", 8, 256, 100_000, 256, false, (*run).publishing},
		{"fanout", "One channel, from publish to each delivery", 1000, 32, 1024, 256, true, (*run).fanout},
		{"replay", "Reading a stored channel from its start", 1, 1024, 100_000, 256, true, (*run).replay},
	}
}

// Validate says which dimension is out of range.
func (w Workload) Validate() error {
	mostMessages := maxCounted
	if w.shared {
		mostMessages /= max(w.Connections, 1)
	}
	for _, d := range []struct {
		name               string
		value, least, most int64
	}{
		{"size", w.Size, minSize, maxSize},
		{"connections", int64(w.Connections), 1, maxConnections},
		{"in-flight", int64(w.InFlight), 1, maxInFlight},
		{"messages", int64(w.Messages), 1, int64(mostMessages)},
	} {
		if d.value < d.least || d.value > d.most {
			return fmt.Errorf("%s: %s must be from %d to %d, not %d", w.Name, d.name, d.least, d.most, d.value)
		}
	}
	return nil
}

// Target is the server to measure.
type Target struct {
	Dial     func(context.Context) (*client.Client, error)
	Prefix   string        // of the channels to fill, which must be empty
	Patience time.Duration // how long a run may make no progress
}

// Result is what a run measured. Connecting and preparing are not timed.
type Result struct {
	Counted   int // acks, or deliveries in fanout and replay
	Elapsed   time.Duration
	Latencies []time.Duration // ascending; replay has none
}

// Percentile returns a latency by nearest rank. There must be at least one.
func (r Result) Percentile(percent int) time.Duration {
	return r.Latencies[(int64(len(r.Latencies))*int64(percent)+99)/100-1]
}

// Run drives a valid workload against a server.
func (w Workload) Run(ctx context.Context, target Target) (Result, error) {
	r := &run{Workload: w, Target: target, epoch: time.Now()}
	defer r.disconnect()
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	go r.watch(ctx, cancel)

	result, err := w.drive(r, ctx)
	if err != nil {
		if cause := context.Cause(ctx); errors.Is(cause, errStalled) {
			err = fmt.Errorf("%w for %s: %w", cause, r.Patience, err)
		}
		return Result{}, err
	}
	slices.Sort(result.Latencies)
	return result, nil
}
