package e2e

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"github.com/nats-io/nats.go/jetstream"
)

const disagrees = "disagrees with the cluster's stream"

// growPast has a node write until the stream is longer than a number.
func (c *cluster) growPast(n *node, seq uint64) {
	c.t.Helper()
	for i := 0; i == 0 || c.state().LastSeq <= seq; i++ {
		n.publish("filler", fmt.Sprint(seq, " ", i))
	}
}

func TestClusterStopsWhenNATSIsRestoredFromAnOlderCopy(t *testing.T) {
	t.Parallel()
	c := newCluster(t, ownNATS(t, 3, ""), quickToRefuse)
	nodes, older := c.three(), t.TempDir()
	whileNATSIsDown := func(change func(store, copied string) error) {
		for _, s := range c.nats.servers {
			s.kill()
		}
		for i, s := range c.nats.servers {
			must(t, errors.Join(change(c.nats.store(i), filepath.Join(older, s.name)), s.start()))
		}
	}
	nodes[0].publish("room", "in the copy")
	whileNATSIsDown(func(store, copied string) error { return os.CopyFS(copied, os.DirFS(store)) })
	c.growPast(nodes[0], c.state().LastSeq+20) // more than the nodes will append before they notice
	for i, n := range nodes {
		n.publish("room", fmt.Sprint("lost by NATS ", i))
	}
	agree(t, nodes...)
	nodes[2].kill()
	whileNATSIsDown(func(store, copied string) error { return errors.Join(os.RemoveAll(store), os.Rename(copied, store)) })
	nodes[0].halts(disagrees, "shorter")
	nodes[1].halts(disagrees, "shorter")
	nodes[2].refusesToStart(disagrees, "shorter")

	// The manual's way on keeps all that was acknowledged.
	succeed(t, "cluster", "detach", "--data", nodes[0].data)
	next := newCluster(t, c.nats)
	founder := next.prepare()
	founder.data = nodes[0].data
	founder.start()
	joiner := next.add()
	joiner.wantTexts("room", "in the copy", "lost by NATS 0", "lost by NATS 1", "lost by NATS 2")
	agree(t, founder, joiner)
}

func TestClusterStopsWhenItsStreamIsDeletedOrReplaced(t *testing.T) {
	t.Parallel()
	c := newCluster(t, sharedNATS(t))
	nodes := c.three()
	running, stopped, away := nodes[0], nodes[1], nodes[2]
	for i, n := range nodes {
		n.publish("room", fmt.Sprint(i))
	}
	stopped.kill()
	away.uplink.cut()
	reached := c.state().LastSeq
	c.nats.ask(t, "the stream is deleted", func(ctx context.Context, js jetstream.JetStream) error {
		if err := js.DeleteStream(ctx, c.stream); !errors.Is(err, jetstream.ErrStreamNotFound) {
			return err
		}
		return nil
	})
	stopped.launch()
	stopped.halts(disagrees, "no longer has the stream")
	running.halts(disagrees, "no longer has the stream")

	// A node with an empty folder begins another history under the same name.
	usurper := c.add()
	c.growPast(usurper, reached)
	stopped.refusesToStart(disagrees, "not the one that this node applied")
	away.uplink.mend()
	away.halts(disagrees, "no longer the one that this node applied")
	for _, n := range nodes {
		verify(t, n.data)
	}
}

func TestClusterStopsAtAMessageOfANewerVersion(t *testing.T) {
	t.Parallel()
	c := newCluster(t, sharedNATS(t))
	n := c.add()
	n.publish("room", "before")
	c.nats.ask(t, "the message is stored", func(ctx context.Context, js jetstream.JetStream) error {
		_, err := js.Publish(ctx, "annal."+c.stream+".log", []byte{200, 0})
		return err
	})
	n.halts("cannot apply message", "newer")
	n.refusesToStart("cannot apply message", "newer")

	late := c.prepare()
	late.refusesToStart("cannot apply message", "newer")
	late.detached().wantTexts("room", "before")
}
