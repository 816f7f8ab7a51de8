package server

import (
	"context"
	"errors"
	"net/http"
	"slices"
	"time"

	"github.com/annal-project/annal/config"
	"github.com/annal-project/annal/internal/door/httpapi"
	"github.com/annal-project/annal/internal/door/mcp"
	"github.com/annal-project/annal/internal/door/mdp"
)

// mountMDP opens MDP to clients, and MCP to the hosts that call them.
func (s *Server) mountMDP(w *wiring) error {
	cfg, timeouts := w.cfg, w.cfg.Timeouts
	writeTimeout := max(time.Duration(timeouts.Write), minDeadline)
	w.mux.Handle("/mcp", mcp.New(mcp.Options{
		Broker: s.broker, Gate: w.gate, MaxMessageSize: int(cfg.Limits.MaxMessageSize),
		CallTimeout: time.Duration(cfg.Runs.RequestIdle), WriteTimeout: writeTimeout,
	}))
	clients := mdp.New(mdp.Options{
		Broker: s.broker, Gate: w.gate, MaxMessageSize: int(cfg.Limits.MaxMessageSize), IgnoreCookies: slices.Contains(cfg.Origins, "*"),
		Heartbeat: time.Duration(timeouts.Ping), AuthTimeout: time.Duration(timeouts.Auth), WriteTimeout: writeTimeout,
		MaxLoops: cfg.Limits.MaxConnections,
	})
	w.mux.Handle("/mdp", clients)
	w.mux.Handle("/mdp/", clients)

	listener, err := s.listenBeside(w, "mdp.listen", cfg.MDP.Listen, config.Default().MDP.Listen)
	if listener == nil {
		s.closers = append(s.closers, clients.Shutdown)
		return err
	}
	own := newHTTPServer(timeouts, w.gate, guardBrowsers(cfg, s.metrics, httpapi.RefuseUncleanPaths(clients)), s.logger)
	s.background.Go(func() {
		if err := own.Serve(listener); !errors.Is(err, http.ErrServerClosed) {
			s.logger.Error("MDP's own port has stopped accepting connections", "error", err)
		}
	})
	s.closers = append(s.closers, func(ctx context.Context) {
		clients.Shutdown(ctx) // first, since a loop's results arrive as new requests
		if own.Shutdown(ctx) != nil {
			_ = own.Close() // the listener is already closed
		}
	})
	return nil
}
