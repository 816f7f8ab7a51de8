package server

import (
	"context"
	"time"

	"github.com/annal-project/annal/broker"
	"github.com/annal-project/annal/config"
	"github.com/annal-project/annal/internal/cluster"
)

// openBroker opens the data folder and, for a cluster's node, returns once it has caught up.
func (s *Server) openBroker(ctx context.Context, cfg config.Config, options broker.Options) (err error) {
	open := func(ctx context.Context) (err error) {
		s.broker, err = broker.Open(ctx, cfg.Data, options)
		return err
	}
	c := cfg.Cluster
	if len(c.URL) == 0 {
		return open(ctx)
	}
	if s.stream, err = cluster.Connect(ctx, c, s.logger); err != nil {
		return err
	}
	options.Cluster = broker.ClusterOptions{
		Stream: s.stream, WriteTimeout: time.Duration(c.WriteTimeout), NodeTimeout: time.Duration(c.NodeTimeout),
		KeepFor: time.Duration(c.KeepFor), KeepBytes: uint64(c.KeepBytes), OnHalt: func(why error) { s.halted <- why },
	}
	if err = s.stream.UnlessDenied(ctx, open); err != nil {
		s.stream.Close()
	}
	return err
}

func (s *Server) closeBroker() error {
	if s.stream != nil {
		defer s.stream.Close()
	}
	return s.broker.Close()
}

// Halted yields the reason if the server stops following its cluster. It should then be shut down.
func (s *Server) Halted() <-chan error { return s.halted }
