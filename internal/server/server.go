// Package server wires the broker to its doors and listeners.
package server

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"net"
	"net/http"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/annal-project/annal/broker"
	"github.com/annal-project/annal/config"
	"github.com/annal-project/annal/internal/auth"
	"github.com/annal-project/annal/internal/cluster"
	"github.com/annal-project/annal/internal/door/httpapi"
	"github.com/annal-project/annal/internal/door/mtw"
	"github.com/annal-project/annal/internal/metrics"
	"github.com/annal-project/annal/internal/provider"
	"github.com/annal-project/annal/wal"
)

// Server is a running server.
type Server struct {
	logger   *slog.Logger
	broker   *broker.Broker
	stream   *cluster.Stream // nil unless it is part of a cluster
	halted   chan error
	metrics  *metrics.Metrics
	listener net.Listener
	http     *http.Server
	// closers drain the doors, all at once, after stopping has ended and before the broker closes.
	closers []func(context.Context)
	// sideAddrs are the doors' own addresses, by setting.
	sideAddrs map[string]string
	agents    []*provider.Agent

	stopping      context.Context
	background    sync.WaitGroup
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
	gate, err := newGate(cfg, logger)
	if err != nil {
		return nil, err
	}
	secure, err := newTLSConfig(cfg.TLS, logger)
	if err != nil {
		return nil, err
	}
	agents, err := agentOptions(cfg.Agents)
	if err != nil {
		return nil, err
	}
	measures := metrics.New()
	options := brokerOptions(cfg)
	options.Logger, options.FS, options.Observer = logger, fs, measures
	s := &Server{logger: logger, metrics: measures, served: make(chan struct{}), halted: make(chan error, 1), sideAddrs: map[string]string{}}
	if err := s.openBroker(ctx, cfg, options); err != nil {
		return nil, err
	}
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", cfg.Listen)
	if err != nil {
		return nil, errors.Join(fmt.Errorf("%w; choose another address with --listen", err), s.closeBroker())
	}
	measures.Watch(s.broker)
	if err := s.startAgents(agents); err != nil {
		return nil, errors.Join(err, listener.Close(), s.closeBroker())
	}
	s.stopping, s.beginStopping = context.WithCancel(context.Background())
	if keyed, ok := gate.(*auth.Gate); ok {
		s.background.Go(func() { keyed.KeepKeysFresh(s.stopping) })
	}
	w := &wiring{cfg: cfg, gate: gate, mux: http.NewServeMux(), tls: secure, limit: newConnectionLimit(cfg.Limits.MaxConnections, logger, measures)}
	s.listener = w.guard(listener)
	s.http = newHTTPServer(cfg.Timeouts, gate, s.routes(w), logger)
	for _, mount := range []func(*wiring) error{s.mountRCP, s.mountMIST, s.mountWebwire, s.mountMDP, s.mountConsole} {
		if err := mount(w); err != nil {
			close(s.served)
			return nil, errors.Join(err, listener.Close(), s.Shutdown(ctx))
		}
	}
	go func() {
		defer close(s.served)
		if err := s.http.Serve(s.listener); !errors.Is(err, http.ErrServerClosed) {
			s.serveErr = err
		}
	}()
	s.announce(cfg)
	return s, nil
}

func (s *Server) announce(cfg config.Config) {
	mode, secure := "open", ""
	if cfg.Auth.Enabled() {
		mode = "credentials"
	}
	if cfg.TLS.CertFile != "" {
		secure = "s"
	}
	if !cfg.Auth.Enabled() && cfg.Insecure {
		s.logger.Warn("open mode beyond loopback: everyone who can connect is an admin")
	}
	if cfg.Auth.Enabled() && secure == "" && !auth.IsLoopback(hostname(cfg.Listen)) {
		s.logger.Warn("listening beyond loopback without TLS: set tls.cert_file and tls.key_file, unless a proxy in front encrypts")
	}
	facts := []any{"http", "http" + secure + "://" + s.Addr(), "websocket", "ws" + secure + "://" + s.Addr() + "/ws"}
	for _, setting := range slices.Sorted(maps.Keys(s.sideAddrs)) {
		facts = append(facts, strings.TrimSuffix(setting, ".listen"), s.sideAddrs[setting])
	}
	s.logger.Info("ready", append(facts, "data", cfg.Data, "records", s.broker.Stats().Position, "mode", mode)...)
	s.logger.Info("open the console in a browser", "url", consoleURL("http"+secure, s.Addr()))
}

func (s *Server) routes(w *wiring) http.Handler {
	cfg, gate, mux, timeouts := w.cfg, w.gate, w.mux, w.cfg.Timeouts
	native := mtw.New(mtw.Options{
		Broker: s.broker, Gate: gate, AuthTimeout: time.Duration(timeouts.Auth),
		PingAfter: time.Duration(timeouts.Ping), PongWait: time.Duration(timeouts.Pong), WriteTimeout: time.Duration(timeouts.Write),
	})
	s.closers = append(s.closers, native.Shutdown)
	mux.Handle("/ws", native)
	httpapi.Register(mux, httpapi.Options{
		Broker: s.broker, Gate: gate, Stopping: s.stopping, MaxMessageSize: int(cfg.Limits.MaxMessageSize),
		KeepAlive: time.Duration(timeouts.Ping), StallTimeout: time.Duration(timeouts.Write), Fsyncs: s.metrics.Fsyncs,
	})
	mux.Handle("GET /debug/pprof/", s.adminOnly(gate, profiles()))
	scrape := s.metrics.Handler()
	if !cfg.Metrics.Public {
		scrape = s.adminOnly(gate, scrape)
	}
	mux.Handle("GET /metrics", scrape)
	return guardBrowsers(cfg, s.metrics, httpapi.RefuseUncleanPaths(mux))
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
		s.stopAgents() // first, so that viewers may still hear how their runs ended
		s.beginStopping()
		var doors sync.WaitGroup
		for _, drain := range s.closers {
			doors.Go(func() { drain(ctx) })
		}
		if s.http.Shutdown(ctx) != nil {
			s.logger.Warn("cutting the connections that did not finish in time")
			_ = s.http.Close() // the listener is already closed
		}
		doors.Wait()
		<-s.served
		s.background.Wait()
		if s.shutdownErr = errors.Join(s.serveErr, s.closeBroker()); s.shutdownErr == nil {
			s.logger.Info("stopped cleanly")
		}
	})
	return s.shutdownErr
}
