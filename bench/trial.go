package main

import (
	"context"
	"errors"
	"fmt"
	"math"
	"os"
	"runtime"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"
)

// trialGrace is how long a trial may take beyond its set duration.
const trialGrace = 3 * time.Minute

// A sample is the outcome of one trial.
type sample struct {
	Messages  int     `json:"messages"`
	Rate      float64 `json:"messages_per_second"`
	P50       float64 `json:"p50_seconds,omitempty"`
	P99       float64 `json:"p99_seconds,omitempty"`
	ServerCPU float64 `json:"server_cpu_seconds_per_message"`
	ClientCPU float64 `json:"client_cpu_seconds_per_message"`
	PeakRSS   float64 `json:"server_peak_rss_bytes"`
}

// A trial is one workload on a new server process with an empty data folder.
type trial struct {
	workload    workload
	duration    time.Duration
	profileFile string // empty for none

	server     *server
	conns      []conn
	publishers []*publisher
	sample     sample
}

func (t *trial) run(ctx context.Context, s setup, binary, parent string) (err error) {
	limit := t.duration + trialGrace
	ctx, cancel := context.WithTimeoutCause(ctx, limit, fmt.Errorf("the trial did not finish within %v", limit))
	defer cancel()
	dir, err := os.MkdirTemp(parent, "trial-")
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, removeData(dir)) }()
	if t.server, err = s.start(ctx, binary, dir, t.workload); err != nil {
		return err
	}
	defer t.server.kill()
	defer context.AfterFunc(ctx, t.server.kill)() // frees a client that is blocked on its socket
	defer func() { closeAll(t.conns) }()
	ctx, fail := context.WithCancelCause(ctx)
	defer fail(nil)
	go func() { // some clients would wait for the server to come back
		<-t.server.exited
		fail(t.server.endedError())
	}()

	for i := range t.workload.publishers {
		c, err := t.dial(ctx)
		if err != nil {
			return t.server.explain(err)
		}
		t.publishers = append(t.publishers, &publisher{conn: c, channel: channelName(i)})
	}
	if err := t.workload.run(ctx, t); err != nil {
		if !errors.Is(err, context.Cause(ctx)) {
			err = errors.Join(context.Cause(ctx), err)
		}
		return t.server.explain(err)
	}
	return nil
}

// dial opens a connection that lasts until the end of the trial.
func (t *trial) dial(ctx context.Context) (conn, error) {
	c, err := t.server.dial(ctx)
	if err != nil {
		return nil, fmt.Errorf("open connection %d: %w", len(t.conns)+1, err)
	}
	t.conns = append(t.conns, c)
	return c, nil
}

// timed measures work, which returns how many messages it moved and any latencies in seconds.
func (t *trial) timed(ctx context.Context, work func() (int, []float64, error)) error {
	runtime.GC()
	var profiling errgroup.Group
	if t.profileFile != "" && t.server.profile != nil {
		profiling.Go(func() error { return t.server.profile(ctx, int(math.Ceil(t.duration.Seconds())), t.profileFile) })
	}
	serverBefore, clientBefore, err := t.usage()
	if err != nil {
		return err
	}
	start := time.Now()
	messages, latencies, err := work()
	elapsed := time.Since(start)
	if err != nil {
		return err
	}
	server, client, err := t.usage()
	if err != nil {
		return err
	}
	slices.Sort(latencies)
	t.sample = sample{
		Messages:  messages,
		Rate:      float64(messages) / elapsed.Seconds(),
		P50:       percentile(latencies, 50),
		P99:       percentile(latencies, 99),
		ServerCPU: (server.cpuSeconds - serverBefore.cpuSeconds) / float64(messages),
		ClientCPU: (client.cpuSeconds - clientBefore.cpuSeconds) / float64(messages),
		PeakRSS:   server.peakRSS,
	}
	return profiling.Wait()
}

func (t *trial) usage() (server, client usage, err error) {
	server, serverErr := t.server.usage()
	client, clientErr := usageOf(os.Getpid())
	return server, client, errors.Join(serverErr, clientErr)
}

func closeAll[C conn](conns []C) {
	var group errgroup.Group
	group.SetLimit(64)
	for _, c := range conns {
		group.Go(func() error {
			c.close()
			return nil
		})
	}
	_ = group.Wait()
}
