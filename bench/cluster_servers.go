package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go/jetstream"
	"golang.org/x/sync/errgroup"
)

const clusterSize = 3

const natsClusterConfig = `
server_name: %q
listen: %q
jetstream { store_dir: data, sync_interval: always }
cluster { name: bench, listen: %q, routes: [%s] }
`

type natsCluster struct {
	servers []*process
	urls    []string
}

func natsName(i int) string { return fmt.Sprintf("nats-%d", i) }

func startNATSCluster(ctx context.Context, binary, parent string) (*natsCluster, error) {
	addrs, err := freeAddrs(2 * clusterSize)
	if err != nil {
		return nil, err
	}
	var routes []string
	for _, addr := range addrs[clusterSize:] {
		routes = append(routes, fmt.Sprintf("%q", "nats://"+addr.String()))
	}
	c := new(natsCluster)
	for i, addr := range addrs[:clusterSize] {
		dir := filepath.Join(parent, natsName(i))
		config := fmt.Appendf(nil, natsClusterConfig, natsName(i), addr, addrs[clusterSize+i], strings.Join(routes, ", "))
		var p *process
		if err = errors.Join(os.Mkdir(dir, 0o750), os.WriteFile(filepath.Join(dir, "nats.conf"), config, 0o600)); err == nil {
			p, err = startProcess(ctx, dir, nil, listening(addr), binary, "--config", "nats.conf")
		}
		if err != nil {
			killAll(c.servers)
			return nil, err
		}
		c.servers, c.urls = append(c.servers, p), append(c.urls, "nats://"+addr.String())
	}
	return c, nil
}

func killAll(processes []*process) {
	for _, p := range processes {
		p.kill()
	}
}

// leader returns the server that leads a stream.
func (c *natsCluster) leader(ctx context.Context, name string) (int, error) {
	conn, err := jetStreamSetup{}.dial(c.urls[0])
	if err != nil {
		return 0, err
	}
	defer conn.close()
	stream, err := conn.js.Stream(ctx, name)
	if err != nil {
		return 0, err
	}
	for i := range c.servers {
		if stream.CachedInfo().Cluster.Leader == natsName(i) {
			return i, nil
		}
	}
	return 0, errors.New("the stream has no leader")
}

// startReplicatedJetStream connects every publisher to the stream's leader, which spares it a hop.
func startReplicatedJetStream(ctx context.Context, binary, dir string, _ workload) (*server, error) {
	c, err := startNATSCluster(ctx, binary, dir)
	if err != nil {
		return nil, err
	}
	first, setup, leader := c.servers[0], jetStreamSetup{}, 0
	first.companions = c.servers[1:]
	err = first.await(ctx, func(ctx context.Context) error {
		ctx, cancel := context.WithTimeout(ctx, time.Second)
		defer cancel()
		conn, err := setup.dial(c.urls[0])
		if err != nil {
			return err
		}
		defer conn.close()
		config := jetstream.StreamConfig{Name: setup.streamOf(""), Subjects: []string{"room.*"}, Storage: jetstream.FileStorage, Replicas: clusterSize}
		if _, err = conn.js.CreateStream(ctx, config); err == nil {
			leader, err = c.leader(ctx, config.Name)
		}
		return err
	})
	if err != nil {
		first.kill()
		return nil, first.explain(err)
	}
	return &server{process: first, dial: func(context.Context) (conn, error) { return setup.dial(c.urls[leader]) }}, nil
}

type annalCluster struct {
	nats  *natsCluster
	nodes []*annalServer
}

func startAnnalCluster(ctx context.Context, annal, nats, parent string) (_ *annalCluster, err error) {
	c := new(annalCluster)
	if c.nats, err = startNATSCluster(ctx, nats, parent); err != nil {
		return nil, err
	}
	started := c.nats.servers
	for i := range clusterSize {
		dir := filepath.Join(parent, fmt.Sprintf("node-%d", i))
		var node *annalServer
		if err = os.Mkdir(dir, 0o750); err == nil {
			node, err = startAnnal(ctx, annal, dir, "--cluster", strings.Join(c.nats.urls, ","))
		}
		if err != nil {
			if killAll(started); i > 0 {
				c.nodes[0].kill()
			}
			return nil, err
		}
		if c.nodes = append(c.nodes, node); i > 0 {
			started = append(started, node.process)
		}
		c.nodes[0].companions = started
	}
	return c, nil
}

// server spreads connections over the nodes in turn.
func (c *annalCluster) server() *server {
	var dialled atomic.Int64
	return &server{process: c.nodes[0].process, profile: c.nodes[0].profile, dial: func(ctx context.Context) (conn, error) {
		return c.nodes[(dialled.Add(1)-1)%clusterSize].dial(ctx)
	}}
}

// measureFailover kills the stream's leader under a publisher on each node, and returns the
// seconds from the kill until the last of them had a publish acknowledged that it began after it.
func measureFailover(ctx context.Context, parent, annal, nats string) (pause float64, err error) {
	ctx, cancel := context.WithTimeout(ctx, trialGrace)
	defer cancel()
	dir, err := os.MkdirTemp(parent, "failover-")
	if err != nil {
		return 0, err
	}
	defer func() { err = errors.Join(err, removeData(dir)) }()
	c, err := startAnnalCluster(ctx, annal, nats, dir)
	if err != nil {
		return 0, err
	}
	s := c.server()
	defer s.kill()
	var publishers []*publisher
	for i := range clusterSize {
		conn, err := s.dial(ctx)
		if err != nil {
			return 0, err
		}
		defer conn.close()
		publishers = append(publishers, &publisher{conn: conn, channel: channelName(i)})
	}
	leader, err := c.nats.leader(ctx, "annal")
	if err != nil {
		return 0, err
	}
	var killed atomic.Bool
	var group errgroup.Group
	for _, p := range publishers {
		group.Go(func() error {
			for last := false; !last; {
				last = killed.Load()
				if err := p.send(ctx, 1); err != nil {
					return err
				}
			}
			return nil
		})
	}
	time.Sleep(time.Second) // of steady load
	began := time.Now()
	c.nats.servers[leader].kill()
	killed.Store(true)
	err = group.Wait()
	pause = time.Since(began).Seconds()
	for i := 0; i < len(publishers) && err == nil; i++ { // each is read from another node
		err = readBack(ctx, publishers[(i+1)%clusterSize].conn, publishers[i].channel, publishers[i].sent)
	}
	return pause, err
}
