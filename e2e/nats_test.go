package e2e

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	natsserver "github.com/nats-io/nats-server/v2/server"
	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/annal-project/annal/internal/wstest"
)

// asNATS names a configuration file, and makes the test binary a NATS server that can be killed.
const asNATS = "E2E_AS_NATS"

// runNATS serves until standard input ends, as it does if the tests' process dies.
func runNATS(settings string) {
	options, err := natsserver.ProcessConfigFile(settings)
	if err != nil {
		panic(err)
	}
	s, err := natsserver.NewServer(options)
	if err != nil {
		panic(err)
	}
	s.ConfigureLogger()
	s.Start()
	_, _ = io.Copy(io.Discard, os.Stdin)
	os.Exit(0)
}

var (
	natsClientAddress = regexp.MustCompile(`Listening for client connections on (\S+)\n`)
	natsRouteAddress  = regexp.MustCompile(`Listening for route connections on (\S+)\n`)
)

// lastAddress returns a link's target: the address that a running process last announced.
func lastAddress(line *regexp.Regexp, said *output, exited <-chan struct{}) func() string {
	return func() string {
		all := line.FindAllStringSubmatch(said.String(), -1)
		if len(all) == 0 || isClosed(exited) {
			return ""
		}
		return all[len(all)-1][1]
	}
}

// natsCluster is one NATS server or several, each a process that syncs every write.
type natsCluster struct {
	dir     string
	servers []*natsProcess
	front   network
}

type natsProcess struct {
	name, settings string
	// clients carries the tests' own questions, and routeLinks the other servers' routes to this one.
	clients    *link
	routeLinks []*link
	// routes has the network between this server and each other.
	routes []*network

	cmd    *exec.Cmd
	said   *output
	exited chan struct{}
}

// startNATS adds some settings to each server's.
func startNATS(dir string, count int, more string) (*natsCluster, error) {
	c := &natsCluster{dir: dir}
	for i := range count {
		name := fmt.Sprint("nats-", i)
		c.servers = append(c.servers, &natsProcess{name: name, settings: filepath.Join(dir, name+".conf"), clients: c.front.link()})
	}
	routes := make([][]string, count)
	for i, a := range c.servers {
		for j, b := range c.servers[:i] {
			between := new(network)
			toA, toB := between.link(), between.link()
			a.routes, a.routeLinks, routes[i] = append(a.routes, between), append(a.routeLinks, toA), append(routes[i], "nats://"+toB.addr())
			b.routes, b.routeLinks, routes[j] = append(b.routes, between), append(b.routeLinks, toB), append(routes[j], "nats://"+toA.addr())
		}
	}
	err := os.MkdirAll(dir, 0o700)
	for i, s := range c.servers {
		text := fmt.Sprintf("server_name: %s\nlisten: \"127.0.0.1:-1\"\njetstream {store_dir: %q, sync_interval: always}\n%s\n", s.name, filepath.ToSlash(c.store(i)), more)
		if count > 1 { // each advertises a link that leads nowhere, so that no route bypasses the networks
			text += fmt.Sprintf("cluster {name: nats, listen: \"127.0.0.1:-1\", advertise: %q, routes: [%s]}\n", c.front.link().addr(), strings.Join(routes[i], ", "))
		}
		err = errors.Join(err, os.WriteFile(s.settings, []byte(text), 0o600), s.start())
	}
	return c, err
}

// ownNATS is for a test that harms NATS or changes its settings.
func ownNATS(t *testing.T, count int, more string) *natsCluster {
	t.Helper()
	c, err := startNATS(t.TempDir(), count, more)
	t.Cleanup(func() {
		c.stop()
		for _, s := range c.servers {
			if said := s.said.String(); t.Failed() {
				t.Logf("%s last said:\n%s", s.name, said[max(len(said)-3000, 0):])
			}
		}
	})
	must(t, err)
	return c
}

var (
	sharedDir   string
	shared      *natsCluster
	startShared = sync.OnceValue(func() (err error) {
		shared, err = startNATS(sharedDir, 3, "")
		return err
	})
)

func sharedNATS(t *testing.T) *natsCluster {
	t.Helper()
	must(t, startShared())
	return shared
}

func stopSharedNATS() {
	if shared != nil {
		shared.stop()
	}
}

func (c *natsCluster) store(i int) string { return filepath.Join(c.dir, c.servers[i].name) }

func (c *natsCluster) stop() {
	for _, s := range c.servers {
		s.kill()
		for _, between := range s.routes {
			between.close()
		}
	}
	c.front.close()
}

func (s *natsProcess) start() error {
	self, err := os.Executable()
	if err != nil {
		return err
	}
	cmd, said, exited := exec.Command(self), new(output), make(chan struct{})
	cmd.Env, cmd.Stderr, s.said = append(os.Environ(), asNATS+"="+s.settings), said, said
	if _, err := cmd.StdinPipe(); err != nil {
		return err
	}
	if err := cmd.Start(); err != nil {
		return err
	}
	s.cmd, s.exited = cmd, exited
	go func() {
		defer close(exited)
		_ = cmd.Wait() // it is only ever killed
	}()
	s.clients.leadTo(lastAddress(natsClientAddress, said, exited))
	for _, l := range s.routeLinks {
		l.leadTo(lastAddress(natsRouteAddress, said, exited))
	}
	return nil
}

func (s *natsProcess) kill() {
	if s.cmd != nil {
		_ = s.cmd.Process.Kill() // fails if it is already dead
		<-s.exited
	}
}

// address is where the server listens now, or "".
func (s *natsProcess) address() string { return (*s.clients.target.Load())() }

// ask repeats a question, on a new connection each time, until NATS answers it.
func (c *natsCluster) ask(t *testing.T, what string, question func(context.Context, jetstream.JetStream) error) {
	t.Helper()
	var urls []string
	for _, s := range c.servers {
		urls = append(urls, "nats://"+s.clients.addr())
	}
	wstest.Eventually(t, what, func() bool {
		conn, err := nats.Connect(strings.Join(urls, ","), nats.NoReconnect(), nats.IgnoreDiscoveredServers())
		if err != nil {
			return false
		}
		defer conn.Close()
		js, err := jetstream.New(conn)
		must(t, err)
		ctx, cancel := context.WithTimeout(t.Context(), 2*time.Second)
		defer cancel()
		if err = question(ctx, js); err != nil {
			time.Sleep(50 * time.Millisecond)
		}
		return err == nil
	})
}

// awaitStream returns what a stream's leader says of it, once that meets a condition.
func (c *natsCluster) awaitStream(t *testing.T, name, what string, holds func(*jetstream.StreamInfo) bool) (info *jetstream.StreamInfo) {
	t.Helper()
	c.ask(t, "the stream "+what, func(ctx context.Context, js jetstream.JetStream) error {
		stream, err := js.Stream(ctx, name)
		if err != nil {
			return err
		}
		if info = stream.CachedInfo(); info.Cluster.Leader == "" || !holds(info) {
			return errors.New("not yet")
		}
		return nil
	})
	return info
}

// leader waits until every server has the stream, so that losing one leaves a quorum.
func (c *natsCluster) leader(t *testing.T, stream string) *natsProcess {
	t.Helper()
	info := c.awaitStream(t, stream, "is on every server", func(info *jetstream.StreamInfo) bool {
		return !slices.ContainsFunc(info.Cluster.Replicas, func(r *jetstream.PeerInfo) bool { return !r.Current || r.Offline })
	})
	return c.servers[slices.IndexFunc(c.servers, func(s *natsProcess) bool { return s.name == info.Cluster.Leader })]
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
