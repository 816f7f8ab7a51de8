// Package testserver runs a real server on a loopback port inside a test.
package testserver

import (
	"cmp"
	"context"
	"log/slog"
	"testing"
	"time"

	"github.com/annal-project/annal/config"
	"github.com/annal-project/annal/internal/server"
	"github.com/annal-project/annal/wal"
)

// Server is a server that stops when its test ends.
type Server struct {
	// Addr is host:port, and URL is the same with its scheme before it.
	Addr, URL string
	// Config and FS may be changed before a Restart.
	Config config.Config
	FS     wal.FS

	t       testing.TB
	running *server.Server
}

// Start serves a fresh data folder with the default settings, as changed by tweaks.
func Start(t testing.TB, tweaks ...func(*config.Config)) *Server {
	t.Helper()
	return StartOn(t, wal.Disk, tweaks...)
}

// StartOn is [Start] with the log on the given file system.
func StartOn(t testing.TB, fs wal.FS, tweaks ...func(*config.Config)) *Server {
	t.Helper()
	s := &Server{Config: config.Default(), FS: fs, t: t}
	s.Config.Data, s.Config.Listen = t.TempDir(), "127.0.0.1:0"
	s.Config.RCP.Listen, s.Config.MDP.Listen = config.Off, config.Off
	for _, tweak := range tweaks {
		tweak(&s.Config)
	}
	t.Cleanup(s.Stop)
	s.Restart()
	return s
}

// Restart starts the server again on the same port and folder, stopping it first if it runs.
func (s *Server) Restart() {
	s.t.Helper()
	s.Stop()
	logger := slog.New(slog.NewTextHandler(s.t.Output(), &slog.HandlerOptions{Level: slog.LevelWarn}))
	running, err := server.StartOn(context.Background(), s.FS, s.Config, logger)
	if err != nil {
		s.t.Fatalf("start server: %v", err)
	}
	s.running, s.Config.Listen = running, running.Addr()
	// A door that was given port 0 keeps the port that it got.
	s.Config.RCP.Listen = cmp.Or(running.SideAddr("rcp.listen"), config.Off)
	s.Config.MDP.Listen = cmp.Or(running.SideAddr("mdp.listen"), config.Off)
	if s.Addr == "" {
		s.Addr, s.URL = running.Addr(), "http://"+running.Addr()
		if s.Config.TLS.CertFile != "" {
			s.URL = "https://" + s.Addr
		}
	}
}

// Stop shuts the server down, giving peers that do not read a moment only.
func (s *Server) Stop() {
	s.t.Helper()
	if s.running == nil {
		return
	}
	ctx, cancel := context.WithTimeout(context.Background(), 250*time.Millisecond)
	defer cancel()
	if err := s.running.Shutdown(ctx); err != nil && s.FS == wal.Disk {
		s.t.Errorf("stop server: %v", err)
	}
	s.running = nil
}
