package e2e

import (
	"crypto/rand"
	"encoding/hex"
	"path/filepath"
	"strings"
	"testing"

	"github.com/annal-project/annal/client"
	"github.com/annal-project/annal/internal/wstest"
)

// detached serves a stopped node's folder alone.
func (n *node) detached() *node {
	n.t.Helper()
	succeed(n.t, "cluster", "detach", "--data", n.data)
	n.env = nil
	n.start()
	return n
}

func succeed(t *testing.T, args ...string) string {
	t.Helper()
	code, printed := run(t, args...)
	if code != 0 {
		t.Fatalf("annal %v exited with %d: %s", args, code, printed)
	}
	return printed
}

func TestClusterCarriesTheLargestMessage(t *testing.T) {
	t.Parallel()
	nodes := newCluster(t, sharedNATS(t)).three()
	noise := make([]byte, (10<<20-17<<10)/2) // the server keeps the rest of the 10 MiB for the envelope
	_, _ = rand.Read(noise)
	text := hex.EncodeToString(noise)
	nodes[2].kill()
	nodes[0].publish("room", text)
	nodes[1].wantTexts("room", text)
	nodes[2].start()
	if nodes[2].wantTexts("room", text); nodes[2].hasCopied() {
		t.Error("the node should have caught up from the stream")
	}
	agree(t, nodes...)
}

func TestClusterTakesANodeFromABackup(t *testing.T) {
	t.Parallel()
	c := newCluster(t, sharedNATS(t))
	first, restored, backup := c.add(), c.prepare(), filepath.Join(t.TempDir(), "backup.tar")
	first.publish("room", "in the backup")
	succeed(t, "backup", backup, "--server", first.addr)
	first.publish("room", "in the stream")
	succeed(t, "restore", backup, "--data", restored.data)
	first.kill()
	restored.start()
	restored.wantTexts("room", "in the backup", "in the stream")
	first.start()
	agree(t, first, restored)
}

func TestClusterTakesNodesAfterItsStreamIsTrimmed(t *testing.T) {
	t.Parallel()
	c := newCluster(t, sharedNATS(t), quickToExpire, quickToTrim)
	first, empty, restored, backup := c.add(), c.prepare(), c.prepare(), filepath.Join(t.TempDir(), "backup.tar")
	first.publish("room", "in the backup")
	succeed(t, "backup", backup, "--server", first.addr)
	succeed(t, "restore", backup, "--data", restored.data)
	first.publish("room", "only in the log")
	c.awaitTrim()
	for _, n := range []*node{empty, restored} {
		n.start()
		if n.wantTexts("room", "in the backup", "only in the log"); !n.hasCopied() {
			t.Error("the node took no copy")
		}
	}
	agree(t, first, empty, restored)
}

func TestClusterBeginsFromASingleNodeAndEndsAsOne(t *testing.T) {
	t.Parallel()
	single := serve(t)
	receipt := single.publish("room", "alone")
	single.kill()

	tooLate := newCluster(t, sharedNATS(t))
	tooLate.add()
	refused := tooLate.prepare()
	refused.data = single.data
	refused.refusesToStart("holds a single node's log", "empty data folder")

	c := newCluster(t, sharedNATS(t))
	founder := c.prepare()
	founder.data = single.data
	founder.start()
	joiner := c.add()
	if again := joiner.publish("room", "alone"); again.ID != receipt.ID || !again.Duplicate {
		t.Errorf("first %+v, and then %+v", receipt, again)
	}
	joiner.publish("room", "together")
	agree(t, founder, joiner)
	name := wstest.Get[client.ClusterStatus](t, founder.url("/v1/cluster")).Node
	wstest.Eventually(t, "the status lists the other node", func() bool {
		printed := succeed(t, "cluster", "status", "--server", refused.addr+","+joiner.addr)
		return strings.Contains(printed, "this node, ready") && strings.Contains(printed, name+"  heard ")
	})

	joiner.kill()
	inCluster := joiner.env
	joiner.env = nil
	joiner.refusesToStart("belongs to a cluster", "annal cluster detach")
	joiner.detached().publish("room", "alone again")
	joiner.wantTexts("room", "alone", "together", "alone again")
	joiner.kill()
	verify(t, joiner.data)
	joiner.env = inCluster
	joiner.refusesToStart(disagrees)
	founder.publish("room", "unharmed")
}
