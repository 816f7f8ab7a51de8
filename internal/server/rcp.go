package server

import (
	"runtime/debug"
	"time"

	"github.com/annal-project/annal/config"
	"github.com/annal-project/annal/internal/door/rcp"
)

func (s *Server) mountRCP(w *wiring) error {
	listener, err := s.listenBeside(w, "rcp.listen", w.cfg.RCP.Listen, config.Default().RCP.Listen)
	if listener == nil {
		return err
	}
	version := "(devel)"
	if info, ok := debug.ReadBuildInfo(); ok && info.Main.Version != "" {
		version = info.Main.Version
	}
	door := rcp.Serve(listener, rcp.Options{
		Broker: s.broker, Gate: w.gate, Version: version, Stopping: s.stopping,
		AuthTimeout: time.Duration(w.cfg.Timeouts.Auth), IdleTimeout: time.Duration(w.cfg.RCP.Idle), WriteTimeout: time.Duration(w.cfg.Timeouts.Write),
	})
	s.closers = append(s.closers, door.Shutdown)
	return nil
}
