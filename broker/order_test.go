package broker_test

import (
	"context"
	"flag"
	"fmt"
	"log/slog"
	"os"
	"runtime"
	"runtime/debug"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/nats-io/nats-server/v2/server"

	"github.com/annal-project/annal/broker"
	"github.com/annal-project/annal/config"
	"github.com/annal-project/annal/internal/cluster"
	"github.com/annal-project/annal/internal/natstest"
	"github.com/annal-project/annal/internal/simfs"
	"github.com/annal-project/annal/wal"
)

var order = flag.String("order", "queue,stream", "the order steps to run the suite on")

// onStream says that every rig is a node of a cluster.
var onStream bool

// withoutRig matches the tests that open their brokers themselves, or none, and so need only one run.
const withoutRig = "^TestCluster|^TestCodec|^TestAssembler|^TestSameBatches|^TestCrash|^TestRecovery|^Fuzz|^Example"

// TestMain runs the suite once on each order step.
func TestMain(m *testing.M) {
	flag.Parse()
	setting := func(name string) string { return flag.Lookup("test." + name).Value.String() }
	if setting("parallel") == flag.Lookup("test.parallel").DefValue && !racing() { // many of the tests mostly wait
		_ = flag.Set("test.parallel", strconv.Itoa(max(runtime.GOMAXPROCS(0), 6)))
	}
	code := 0
	if strings.Contains(*order, "queue") {
		code = m.Run()
	}
	if strings.Contains(*order, "stream") && code == 0 && setting("bench")+setting("fuzz")+setting("list") == "" && setting("fuzzworker") == "false" {
		if onStream = true; flag.Lookup("rapid.checks").Value.String() == "100" { // each case makes a cluster
			_ = flag.Set("rapid.checks", "12")
		}
		_ = flag.Set("test.skip", strings.TrimSuffix(withoutRig+"|"+setting("skip"), "|"))
		if code = m.Run(); code != 0 {
			fmt.Println("These failed with JetStream as the order step; repeat them with -order=stream.")
		}
	}
	stopNATS()
	os.Exit(code)
}

// oneNodeOnly skips a test on the stream.
func oneNodeOnly(t *testing.T, reason string) {
	t.Helper()
	if onStream {
		t.Skip("about one node: " + reason)
	}
}

var stopNATS = func() {}

// sharedNATS is one server for all tests. None of them cuts its power, so it does not sync.
var sharedNATS = sync.OnceValues(func() (urls []string, err error) {
	dir, err := os.MkdirTemp("", "annal-broker-nats")
	if err != nil {
		return nil, err
	}
	servers, err := natstest.Start(dir, 1, func(_ int, o *server.Options) { o.SyncAlways, o.SyncInterval = false, time.Hour })
	if err != nil {
		return nil, err
	}
	stopNATS = func() {
		servers.Stop()
		_ = os.RemoveAll(dir)
	}
	return servers.URLs(), nil
})

var streamCount atomic.Int64

func newStreamName() string { return fmt.Sprint("s", streamCount.Add(1)) }

func (r *rig) dial(stream string) *cluster.Stream {
	r.t.Helper()
	urls, err := sharedNATS()
	r.must(err)
	s, err := cluster.Connect(r.ctx, config.Cluster{URL: urls, Stream: stream, Replicas: 1}, slog.New(slog.DiscardHandler))
	r.must(err)
	return s
}

// unpadded spares each erasure the megabytes that only clear NATS's own files.
type unpadded struct{ broker.Stream }

func (s unpadded) Append(ctx context.Context, message []byte) (uint64, error) {
	if broker.IsPadding(message) {
		return 0, nil
	}
	return s.Stream.Append(ctx, message)
}

func racing() bool {
	info, _ := debug.ReadBuildInfo()
	return info != nil && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"})
}

// testHeartbeat is slower under the race detector, where heartbeats would be most of the work.
var testHeartbeat = map[bool]time.Duration{false: 15 * time.Millisecond, true: 60 * time.Millisecond}[racing()]

// witness is a second node on a rig's stream, which serves nobody. It decodes and decides every
// command that the rig sends, with no retention, restart or rebuild of its own.
type witness struct {
	*broker.Broker
	stream string
	dir    string
	fs     wal.FS
	conns  []*cluster.Stream
	halted atomic.Pointer[error]
}

func (w *witness) clusterOptions(r *rig) broker.ClusterOptions {
	w.conns = append(w.conns, r.dial(w.stream))
	return broker.ClusterOptions{
		Stream: unpadded{w.conns[len(w.conns)-1]}, WriteTimeout: hangLimit, NodeTimeout: hangLimit,
		OnHalt: func(why error) { w.halted.Store(&why) },
	}.Beating(testHeartbeat)
}

// startWitnessed begins a new cluster from the rig's folder, unless it is in one.
func (r *rig) startWitnessed() {
	r.t.Helper()
	if r.witness == nil {
		r.witness = &witness{stream: newStreamName(), fs: simfs.New()}
		r.opts.Cluster = r.witness.clusterOptions(r)
	}
	w := r.witness
	r.open()
	if w.Broker == nil {
		if r.Stats().Position > 0 { // it will need a copy
			w.fs = wal.Disk
		}
		var err error
		w.dir, err = os.MkdirTemp("", "annal-broker-witness")
		r.must(err)
		w.Broker, err = broker.Open(r.ctx, w.dir, broker.Options{FS: w.fs, Now: r.opts.Now, Runs: r.opts.Runs, SweepInterval: time.Hour, Cluster: w.clusterOptions(r)})
		r.must(err)
	}
	// Each must know the other, or an erasure would trim the stream without waiting for it.
	r.must(w.CatchUp())
	r.must(w.CatchUp())
	r.must(r.CatchUp())
}

// dismissWitness checks, once the rig is closed, that the witness decided as the rig did.
func (r *rig) dismissWitness() {
	w := r.witness
	if r.witness = nil; w == nil {
		return
	}
	defer func() {
		for _, conn := range w.conns {
			conn.Close()
		}
		_ = os.RemoveAll(w.dir)
	}()
	if w.Broker == nil {
		return
	}
	err := w.CatchUp()
	if _ = w.Close(); w.halted.Load() != nil {
		err = *w.halted.Load()
	}
	if err == nil && r.Broker != nil && r.Cluster().Head != w.Cluster().Head {
		_, err = broker.Verify(context.Background(), w.dir, broker.VerifyOptions{FS: w.fs, Head: r.Cluster().Head})
	}
	if err != nil {
		r.t.Errorf("the second node does not have the first one's log: %v", err)
	}
}
