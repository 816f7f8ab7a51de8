// Package server wires the broker to its doors and listeners.
package server

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"sync"
	"time"

	"github.com/annal-project/annal/broker"
	"github.com/annal-project/annal/config"
	"github.com/annal-project/annal/internal/door"
	"github.com/annal-project/annal/internal/door/httpapi"
	"github.com/annal-project/annal/internal/door/mtw"
	"github.com/annal-project/annal/wal"
)

const (
	maxHeaderBytes    = 32 << 10
	readHeaderTimeout = 10 * time.Second
	idleTimeout       = 2 * time.Minute
)

// Server is a running server.
type Server struct {
	logger   *slog.Logger
	broker   *broker.Broker
	listener net.Listener
	http     *http.Server
	mtw      *mtw.Door

	beginStopping context.CancelFunc
	served        chan struct{}
	serveErr      error
	shutdown      sync.Once
	shutdownErr   error
}

// Start opens the data folder and serves it. ctx bounds only the start.
func Start(ctx context.Context, cfg config.Config, logger *slog.Logger) (*Server, error) {
	return StartOn(ctx, wal.Disk, cfg, logger)
}

// StartOn is [Start] with the log on the given file system.
func StartOn(ctx context.Context, fs wal.FS, cfg config.Config, logger *slog.Logger) (*Server, error) {
	if err := checkExposure(cfg); err != nil {
		return nil, err
	}
	b, err := broker.Open(ctx, cfg.Data, broker.Options{
		Logger: logger, FS: fs, SegmentSize: int64(cfg.Storage.SegmentSize),
		MaxMessageSize: int(cfg.Limits.MaxMessageSize), MaxSubscriptions: cfg.Limits.MaxSubscriptions,
	})
	if err != nil {
		return nil, err
	}
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", cfg.Listen)
	if err != nil {
		return nil, errors.Join(fmt.Errorf("%w; choose another address with --listen", err), b.Close())
	}
	s := &Server{logger: logger, broker: b, served: make(chan struct{})}
	s.listener = limitConnections(listener, cfg.Limits.MaxConnections, logger)
	s.http = &http.Server{
		Handler:        s.routes(cfg, openGate{}),
		MaxHeaderBytes: maxHeaderBytes, ReadHeaderTimeout: readHeaderTimeout, IdleTimeout: idleTimeout,
		ErrorLog: slog.NewLogLogger(logger.Handler(), slog.LevelWarn),
	}
	go func() {
		defer close(s.served)
		if err := s.http.Serve(s.listener); !errors.Is(err, http.ErrServerClosed) {
			s.serveErr = err
		}
	}()
	if cfg.Insecure {
		logger.Warn("open mode beyond loopback: everyone who can connect is an admin")
	}
	logger.Info("ready", "http", "http://"+s.Addr(), "websocket", "ws://"+s.Addr()+"/ws",
		"data", cfg.Data, "records", b.Stats().Position, "mode", "open")
	return s, nil
}

func (s *Server) routes(cfg config.Config, gate door.Gate) http.Handler {
	var stopping context.Context
	stopping, s.beginStopping = context.WithCancel(context.Background())
	timeouts := cfg.Timeouts
	s.mtw = mtw.New(mtw.Options{
		Broker: s.broker, Gate: gate,
		PingAfter: time.Duration(timeouts.Ping), PongWait: time.Duration(timeouts.Pong), WriteTimeout: time.Duration(timeouts.Write),
	})
	mux := http.NewServeMux()
	mux.Handle("/ws", s.mtw)
	httpapi.Register(mux, httpapi.Options{
		Broker: s.broker, Gate: gate, Stopping: stopping, MaxMessageSize: int(cfg.Limits.MaxMessageSize),
		KeepAlive: time.Duration(timeouts.Ping), StallTimeout: time.Duration(timeouts.Write),
	})
	mux.Handle("GET /debug/pprof/", adminOnly(gate, profiles()))
	return guardBrowsers(cfg, httpapi.RefuseUncleanPaths(mux))
}

// Addr is the address that the server listens on.
func (s *Server) Addr() string { return s.listener.Addr().String() }

// Done is closed once the server has stopped accepting connections.
func (s *Server) Done() <-chan struct{} { return s.served }

// Shutdown answers what is in flight, closes every connection and releases the data
// folder. Connections still open when ctx ends are cut, which loses nothing that
// was acknowledged.
func (s *Server) Shutdown(ctx context.Context) error {
	s.shutdown.Do(func() {
		s.beginStopping()
		var doors sync.WaitGroup
		doors.Go(func() { s.mtw.Shutdown(ctx) })
		if s.http.Shutdown(ctx) != nil {
			s.logger.Warn("cutting the connections that did not finish in time")
			_ = s.http.Close() // the listener is already closed
		}
		doors.Wait()
		<-s.served
		s.shutdownErr = errors.Join(s.serveErr, s.broker.Close())
	})
	return s.shutdownErr
}
