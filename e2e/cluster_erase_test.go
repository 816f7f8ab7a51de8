package e2e

import (
	"bytes"
	"crypto/rand"
	"errors"
	"io/fs"
	"net/http"
	"os"
	"path/filepath"
	"testing"

	"github.com/annal-project/annal/internal/wstest"
)

// filesWith searches a folder that is in use.
func filesWith(t *testing.T, dir, text string) (paths []string) {
	t.Helper()
	must(t, filepath.WalkDir(dir, func(path string, d fs.DirEntry, err error) error {
		var data []byte
		if err == nil && d.Type().IsRegular() {
			data, err = os.ReadFile(path)
		}
		if bytes.Contains(data, []byte(text)) {
			paths = append(paths, path)
		}
		if errors.Is(err, fs.ErrNotExist) {
			return nil
		}
		return err
	}))
	return paths
}

func TestClusterErasureReachesEveryDisk(t *testing.T) {
	t.Parallel()
	c := newCluster(t, ownNATS(t, 3, ""), "ANNAL_CLUSTER_NODE_TIMEOUT=5s")
	nodes := c.three()
	var stores []string
	for i := range c.nats.servers {
		stores = append(stores, c.nats.store(i))
	}
	plant := func() (id, secret string) {
		secret = rand.Text()
		id = wstest.Decode[wstest.Data](t, wstest.Do(t, "POST", nodes[0].messagesURL("room"), secret, "Content-Type: text/plain"), http.StatusCreated).ID
		for _, dir := range append([]string{nodes[0].data, nodes[1].data, nodes[2].data}, stores...) {
			wstest.Eventually(t, "the search finds it in "+dir, func() bool { return filesWith(t, dir, secret) != nil })
		}
		return id, secret
	}
	erase := func(id string) {
		wstest.Decode[struct{}](t, wstest.Do(t, "DELETE", nodes[1].messagesURL("room")+"/"+id+"?erase=true", ""), http.StatusOK)
	}
	wantGone := func(secret string, from ...*node) {
		t.Helper()
		for _, n := range from {
			if left := filesWith(t, n.data, secret); left != nil {
				t.Errorf("the content is still in %s", left)
			}
		}
		for _, dir := range stores { // a server that is not needed for the quorum may be a moment behind
			wstest.Eventually(t, "the content has left "+dir, func() bool { return filesWith(t, dir, secret) == nil })
		}
	}
	nodes[0].publish("other", "kept")
	id, secret := plant()
	erase(id)
	wantGone(secret, nodes...)

	id, secret = plant()
	nodes[2].kill()
	erase(id)
	wantGone(secret, nodes[:2]...)
	nodes[2].start()
	wantGone(secret, nodes[2])

	// If the NATS server that is down had a lead, the answer may be that the erasure will be finished later.
	id, secret = plant()
	down := c.nats.servers[0]
	if down == c.nats.leader(t, c.stream) {
		down = c.nats.servers[1]
	}
	down.kill()
	if r := wstest.Do(t, "DELETE", nodes[1].messagesURL("room")+"/"+id+"?erase=true", ""); r.Status != http.StatusOK {
		r.Problem(t, http.StatusServiceUnavailable, "unavailable")
	}
	must(t, down.start())
	wantGone(secret)
	nodes[2].wantTexts("other", "kept")
	agree(t, nodes...)
}
