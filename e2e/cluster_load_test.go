package e2e

import (
	"context"
	"crypto/rand"
	"fmt"
	"net"
	"net/http"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/annal-project/annal/internal/rcptest"
)

func TestClusterUnderLoadLosesAndRepeatsNothing(t *testing.T) {
	t.Parallel()
	t.Run("nodes are killed and cut off", func(t *testing.T) {
		t.Parallel()
		l := startLoad(newCluster(t, sharedNATS(t), quickToRefuse, "ANNAL_STORAGE_SEGMENT_SIZE=64KiB"))
		for _, n := range l.nodes {
			l.survives(n.kill, n.start)
		}
		for i, n := range l.nodes {
			harm := []func(){n.uplink.stall, n.uplink.cut}[i%2]
			l.survives(func() { harm(); n.awaitReadiness(http.StatusServiceUnavailable) }, func() { n.uplink.mend(); n.awaitReadiness(http.StatusOK) })
		}
		l.survives(func() { l.nodes[0].kill(); l.nodes[1].kill() }, func() { l.nodes[0].start(); l.nodes[1].start() })
		l.check()
	})
	t.Run("the leader is killed and cut off", func(t *testing.T) {
		t.Parallel()
		c := newCluster(t, ownNATS(t, 3, ""), quickToRefuse)
		l := startLoad(c)
		leader := c.nats.leader(t, c.stream)
		l.survives(leader.kill, func() { must(t, leader.start()) })

		// Nodes can still reach this leader, which has lost the other servers.
		leader = c.nats.leader(t, c.stream)
		l.survives(func() {
			for _, between := range leader.routes {
				between.stall()
			}
			c.nats.awaitStream(t, c.stream, "has another leader", func(info *jetstream.StreamInfo) bool { return info.Cluster.Leader != leader.name })
		}, func() {
			for _, between := range leader.routes {
				between.mend()
			}
		})
		l.check()
	})
}

// clusterLoad is a workload on three nodes, with writers that compete for one state machine.
type clusterLoad struct {
	*workload
	nodes    []*node
	counters []*tally
}

func startLoad(c *cluster) *clusterLoad {
	nodes := c.three()
	l := &clusterLoad{workload: newWorkload(c.t, addrsOf(nodes...)...), nodes: nodes}
	l.pace, l.stay = 50*time.Millisecond, 200
	for _, n := range nodes {
		n.awaitReadiness(http.StatusOK)
	}
	patient := c.add("ANNAL_CLUSTER_WRITE_TIMEOUT=25s") // these requests are not retried
	rcptest.Dial(c.t, patient.rcp).Define("switch", "counter")
	patient.kill()
	for i := range nodes {
		l.publish(fmt.Sprint("client publisher ", i), l.publishByClient)
		l.follow(fmt.Sprint("client subscriber ", i), allChannels, l.followByClient)
		l.counters = append(l.counters, l.launch(fmt.Sprint("counter ", i), "", l.countFrom(i)))
	}
	l.publish("HTTP publisher", retrying(l.publishByHTTP))
	l.follow("socket subscriber", channels[0], retrying(l.followBySocket))
	l.follow("SSE subscriber", channels[1], retrying(l.followBySSE))
	l.everyoneProgresses()
	return l
}

// survives requires that writes go on while a fault lasts, and that everyone is busy again after it.
func (l *clusterLoad) survives(harm, mend func()) {
	l.t.Helper()
	harm()
	l.awaitProgress(l.publishers, func() int { return window + 1 }) // more than were under way
	mend()
	l.everyoneProgresses()
}

func (l *clusterLoad) everyoneProgresses() {
	l.t.Helper()
	before := len(l.counted())
	l.awaitProgress(slices.Concat(l.publishers, l.subscribers), func() int { return 1 })
	l.await("or another makes progress", l.counters[0], func() bool { return len(l.counted()) > before })
}

// countFrom raises the counter on the condition that nobody else has, and tallies each number that it won.
// It takes an event with an unknown outcome to the next node.
func (l *clusterLoad) countFrom(first int) func(context.Context, *tally) error {
	var event string
	var number uint64
	return retrying(func(who *tally) error {
		socket, err := net.Dial("tcp", l.nodes[first%len(l.nodes)].rcp)
		if first++; err != nil {
			return err
		}
		defer socket.Close()
		c := rcptest.Over(l.t, socket)
		for ; event != "" || !l.stopping.Load(); time.Sleep(l.pace) {
			if event == "" {
				reply, err := c.Try("GET_INSTANCE", `{"instance_id":"counter"}`)
				if err != nil || reply.Code() != "" {
					return errLeaving
				}
				seen := reply.Object("result")
				number = seen.Object("ctx").Uint("n") + 1
				event = fmt.Sprintf(`{"instance_id":"counter","event":"FLIP","payload":{"n":%d},"expected_wal_offset":%d,"idempotency_key":%q}`,
					number, seen.Uint("last_wal_offset"), rand.Text())
			}
			switch reply, err := c.Try("APPLY_EVENT", "%s", event); {
			case err != nil || reply.Object("error").Text("retryable") == "true":
				return errLeaving
			case reply.Code() == "":
				who.add(entry{seq: number})
			case reply.Code() != "CONFLICT":
				return fmt.Errorf("%w: %s", errAnswer, reply)
			}
			event = ""
		}
		return nil
	})
}

func (l *clusterLoad) counted() (numbers []uint64) {
	for _, who := range l.counters {
		for _, e := range who.list() {
			numbers = append(numbers, e.seq)
		}
	}
	slices.Sort(numbers)
	return numbers
}

func (l *clusterLoad) check() {
	l.stopping.Store(true)
	for _, who := range l.counters {
		l.await("has all its answers", who, who.finished.Load)
	}
	acked, numbers := l.finish(), l.counted()
	for i, number := range numbers {
		if number != uint64(i+1) {
			l.t.Fatalf("want each number won once; at %d there is %d", i+1, number)
		}
	}
	agree(l.t, l.nodes...)
	for _, n := range l.nodes {
		wantStored(l.t, n.server, acked)
		if got := rcptest.Dial(l.t, n.rcp).Get("counter").Object("ctx").Text("n"); got != strconv.Itoa(len(numbers)) {
			l.t.Errorf("%d events were acknowledged, and the counter is at %s", len(numbers), got)
		}
	}
}
