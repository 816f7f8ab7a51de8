package load

import (
	"context"
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/annal-project/annal/client"
	"github.com/annal-project/annal/internal/testserver"
)

func setUp(t *testing.T) (Target, *client.Client) {
	s := testserver.Start(t)
	target := Target{Prefix: "t", Patience: time.Minute, Dial: func(ctx context.Context) (*client.Client, error) {
		return client.Dial(ctx, s.Addr, client.Options{})
	}}
	c, err := target.Dial(t.Context())
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { c.Close() })
	return target, c
}

func small(w Workload) Workload {
	w.Connections, w.Messages, w.InFlight = 3, 20, min(w.InFlight, 3)
	return w
}

func TestWorkloadsStoreWhatTheyReport(t *testing.T) {
	target, c := setUp(t)
	samples := map[string]int{"single": 20, "chat": 20, "pipelined": 20, "fanout": 60, "replay": 0}
	for _, w := range Workloads() {
		if err := w.Validate(); err != nil {
			t.Error(err)
		}
		target.Prefix = w.Name
		result, err := small(w).Run(t.Context(), target)
		if err != nil || len(result.Latencies) != samples[w.Name] {
			t.Fatalf("%s: %d latencies, %v", w.Name, len(result.Latencies), err)
		}
		page, err := c.Channels(t.Context(), client.ChannelsOptions{Pattern: w.Name + ".*"})
		var messages, bytes uint64
		for _, channel := range page.Channels {
			messages, bytes = messages+channel.Seq, bytes+channel.Bytes
		}
		if err != nil || messages != 20 || bytes != 20*256 {
			t.Errorf("%s stored %d messages of %d bytes, %v", w.Name, messages, bytes, err)
		}
	}
}

func TestAStrayMessageFailsTheRun(t *testing.T) {
	target, c := setUp(t)
	for _, w := range Workloads() {
		target.Prefix = w.Name
		// It looks like message 1, so that only the order gives it away.
		if _, err := c.Publish(t.Context(), w.Name+".1", client.JSON(appendPayload(nil, 1, 0, int(w.Size)))); err != nil {
			t.Fatal(err)
		}
		if _, err := small(w).Run(t.Context(), target); err == nil || !strings.Contains(err.Error(), "expected message") {
			t.Errorf("%s: got %v", w.Name, err)
		}
	}
}

func TestAMissingMessageFailsTheRun(t *testing.T) {
	target, _ := setUp(t)
	target.Patience = 20 * time.Millisecond
	w := Workloads()[0]
	w.drive = func(r *run, ctx context.Context) (Result, error) {
		if err := r.connect(ctx, 1); err != nil {
			return Result{}, err
		}
		return Result{}, r.readBack(ctx, r.clients[0], "empty", 1)
	}
	if _, err := w.Run(t.Context(), target); !errors.Is(err, errStalled) {
		t.Errorf("got %v", err)
	}
}

func TestPercentile(t *testing.T) {
	var r Result
	for n := range 200 {
		r.Latencies = append(r.Latencies, time.Duration(n+1))
	}
	one := Result{Latencies: r.Latencies[:1]}
	if r.Percentile(50) != 100 || r.Percentile(99) != 198 || one.Percentile(50) != 1 {
		t.Errorf("got %d, %d and %d", r.Percentile(50), r.Percentile(99), one.Percentile(50))
	}
}
