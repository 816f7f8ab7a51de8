// Package natstest runs real NATS servers with JetStream on loopback, inside the process.
// It is for tests and trials, and no part of the annal binary.
package natstest

import (
	"errors"
	"fmt"
	"net"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/nats-io/nats-server/v2/server"
)

const startLimit = time.Minute

// Cluster is one server, or several that are clustered.
type Cluster struct {
	options []*server.Options
	servers []*server.Server // nil while stopped
}

// Start runs count servers that keep their data under dir and sync every write.
// tweak, if not nil, may change each one's options.
func Start(dir string, count int, tweak func(i int, options *server.Options)) (*Cluster, error) {
	ports, err := FreePorts(2 * count)
	if err != nil {
		return nil, err
	}
	var routes []string
	for _, port := range ports[count:] {
		routes = append(routes, fmt.Sprintf("nats://127.0.0.1:%d", port))
	}
	c := &Cluster{servers: make([]*server.Server, count)}
	for i := range count {
		name := fmt.Sprintf("nats-%d", i+1)
		options := &server.Options{
			ServerName: name, Host: "127.0.0.1", Port: ports[i], NoLog: true, NoSigs: true,
			JetStream: true, StoreDir: filepath.Join(dir, name), SyncAlways: true,
		}
		if count > 1 {
			options.Cluster = server.ClusterOpts{Name: "nats", Host: "127.0.0.1", Port: ports[count+i], NoAdvertise: true}
			options.Routes = server.RoutesFromStr(strings.Join(routes, ","))
		}
		if tweak != nil {
			tweak(i, options)
		}
		c.options = append(c.options, options)
	}
	for i := 0; i < count && err == nil; i++ {
		err = c.StartServer(i)
	}
	for deadline := time.Now().Add(startLimit); err == nil && count > 1 && !slices.ContainsFunc(c.servers, c.leadsAll); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			err = errors.New("the NATS servers did not elect a leader")
		}
	}
	if err != nil {
		c.Stop()
		return nil, err
	}
	return c, nil
}

func (c *Cluster) leadsAll(s *server.Server) bool {
	return s.JetStreamIsLeader() && len(s.JetStreamClusterPeers()) == len(c.servers)
}

// FreePorts returns loopback ports that were free a moment ago.
func FreePorts(count int) (ports []int, err error) {
	for range count {
		l, err := net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
		if err != nil {
			return nil, err
		}
		defer l.Close()
		ports = append(ports, l.Addr().(*net.TCPAddr).Port)
	}
	return ports, nil
}

// StartServer starts a stopped server, with the data that it had.
func (c *Cluster) StartServer(i int) error {
	s, err := server.NewServer(c.options[i].Clone())
	if err != nil {
		return err
	}
	c.servers[i] = s
	if s.Start(); !s.ReadyForConnections(startLimit) {
		return fmt.Errorf("%s did not start", s.Name())
	}
	return nil
}

// StopServer shuts a server down in good order, so that it hands over any lead.
func (c *Cluster) StopServer(i int) {
	if s := c.servers[i]; s != nil {
		s.Shutdown()
		s.WaitForShutdown()
		c.servers[i] = nil
	}
}

// Stop shuts every server down.
func (c *Cluster) Stop() {
	for i := range c.servers {
		c.StopServer(i)
	}
}

// URLs are the servers' addresses for clients.
func (c *Cluster) URLs() (urls []string) {
	for _, options := range c.options {
		urls = append(urls, fmt.Sprintf("nats://127.0.0.1:%d", options.Port))
	}
	return urls
}
