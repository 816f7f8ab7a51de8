package e2e

import (
	"crypto/rand"
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/annal-project/annal/client"
	"github.com/annal-project/annal/internal/wstest"
)

// Settings for a test that waits for one of these to pass. Otherwise they are too long for a slow machine to reach.
const (
	quickToRefuse = "ANNAL_CLUSTER_WRITE_TIMEOUT=1s"
	quickToExpire = "ANNAL_CLUSTER_NODE_TIMEOUT=3s"
	quickToTrim   = "ANNAL_CLUSTER_KEEP_FOR=200ms"
)

// cluster is some nodes on a stream of their own.
type cluster struct {
	t        *testing.T
	nats     *natsCluster
	stream   string
	settings []string
}

// node is a cluster's server. Its addr and rcp stay the same in each life.
type node struct {
	*server
	rcp       string
	http, tcp *link
	// uplink carries all that passes between it and NATS.
	uplink *network
}

func newCluster(t *testing.T, nats *natsCluster, settings ...string) *cluster {
	return &cluster{t: t, nats: nats, stream: rand.Text(), settings: settings}
}

// prepare returns a node with an empty folder, which has not been started.
func (c *cluster) prepare(settings ...string) *node {
	front, uplink := new(network), new(network)
	c.t.Cleanup(front.close)
	c.t.Cleanup(uplink.close)
	var urls []string
	for _, s := range c.nats.servers {
		l := uplink.link()
		l.leadTo(s.address)
		urls = append(urls, "nats://"+l.addr())
	}
	n := &node{http: front.link(), tcp: front.link(), uplink: uplink}
	n.rcp, n.server = n.tcp.addr(), &server{t: c.t, data: c.t.TempDir(), addr: n.http.addr(), env: slices.Concat([]string{
		"ANNAL_CLUSTER_URL=" + strings.Join(urls, ","), "ANNAL_CLUSTER_STREAM=" + c.stream, "ANNAL_CLUSTER_WRITE_TIMEOUT=25s", "ANNAL_RCP_LISTEN=127.0.0.1:0",
	}, c.settings, settings)}
	return n
}

func (c *cluster) add(settings ...string) *node {
	c.t.Helper()
	n := c.prepare(settings...)
	n.start()
	return n
}

// three starts three nodes at once, so that they race to create the stream.
func (c *cluster) three() []*node {
	c.t.Helper()
	nodes := []*node{c.prepare(), c.prepare(), c.prepare()}
	for _, n := range nodes {
		n.launch()
	}
	for _, n := range nodes {
		n.awaitReady()
	}
	return nodes
}

func (c *cluster) state() jetstream.StreamState {
	c.t.Helper()
	return c.nats.awaitStream(c.t, c.stream, "answers", func(*jetstream.StreamInfo) bool { return true }).State
}

// awaitTrim waits until all that the stream holds now is gone, and one message more.
func (c *cluster) awaitTrim() {
	c.t.Helper()
	last := c.state().LastSeq
	c.nats.awaitStream(c.t, c.stream, "is trimmed", func(info *jetstream.StreamInfo) bool { return info.State.FirstSeq > last+1 })
}

func (n *node) launch() {
	n.t.Helper()
	n.server.launch("127.0.0.1:0")
	n.http.leadTo(lastAddress(readyLine, n.stderr, n.exited))
	n.tcp.leadTo(lastAddress(rcpAddress, n.stderr, n.exited))
}

func (n *node) start() {
	n.t.Helper()
	n.launch()
	n.awaitReady()
}

// halts requires that the node exits by itself with a failure, and that its last words hold each part.
func (n *node) halts(parts ...string) {
	n.t.Helper()
	code := n.wait()
	_, why, _ := strings.Cut("\n"+n.stderr.String(), "\nannal: ")
	if code == 0 || slices.ContainsFunc(parts, func(part string) bool { return !strings.Contains(why, part) }) {
		n.t.Errorf("the node exited with %d, saying %q; want %q", code, why, parts)
	}
}

func (n *node) refusesToStart(parts ...string) {
	n.t.Helper()
	n.launch()
	if n.halts(parts...); readyLine.MatchString(n.stderr.String()) {
		n.t.Error("the node served before it stopped")
	}
}

func (n *node) hasCopied() bool {
	return strings.Contains(n.stderr.String(), "copying the log from another node")
}

func (n *node) url(path string) string { return "http://" + n.addr + path }

func (n *node) awaitReadiness(status int) {
	n.t.Helper()
	wstest.Eventually(n.t, "/readyz answers "+http.StatusText(status), func() bool {
		response, err := wstest.Try("GET", n.url("/readyz"), "")
		return err == nil && response.Status == status
	})
}

// post publishes a text, which is also its idempotency key unless it is too long.
func (s *server) post(channel, text string) wstest.Response {
	s.t.Helper()
	return wstest.Do(s.t, "POST", s.messagesURL(channel), text, "Content-Type: text/plain", "Idempotency-Key: "+text[:min(len(text), 64)])
}

// publish stores a text, and sends it again if a slow machine makes the node give up on it.
func (s *server) publish(channel, text string) wstest.Data {
	s.t.Helper()
	var response wstest.Response
	wstest.Eventually(s.t, "a publish is answered", func() bool {
		response = s.post(channel, text)
		return response.Status != http.StatusServiceUnavailable
	})
	return wstest.Decode[wstest.Data](s.t, response, min(response.Status, http.StatusCreated))
}

func (s *server) wantTexts(channel string, want ...string) {
	s.t.Helper()
	var got []string
	for _, e := range history(s.t, s, channel) {
		got = append(got, e.text)
	}
	if !slices.Equal(got, want) {
		s.t.Errorf("%s holds %.100q; want %.100q", channel, got, want)
	}
}

func addrsOf(nodes ...*node) (addrs []string) {
	for _, n := range nodes {
		addrs = append(addrs, n.addr)
	}
	return addrs
}

// agree waits until the nodes have one chain head, and verifies each one's files against it.
func agree(t *testing.T, nodes ...*node) {
	t.Helper()
	var heads []string
	wstest.Eventually(t, "the nodes have one head", func() bool {
		heads = nil
		for _, n := range nodes {
			heads = append(heads, wstest.Get[client.ClusterStatus](t, n.url("/v1/cluster")).Head)
		}
		return len(slices.Compact(heads)) == 1
	})
	for _, n := range nodes {
		verify(t, n.data, "--head", heads[0])
	}
}
