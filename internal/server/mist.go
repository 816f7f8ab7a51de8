package server

import (
	"time"

	"github.com/annal-project/annal/internal/door/mist"
)

func (s *Server) mountMIST(w *wiring) error {
	settings := w.cfg.MIST
	opts := mist.Options{
		Broker: s.broker, Gate: w.gate, Logger: s.logger, Stopping: s.stopping,
		MaxMessageSize: int(w.cfg.Limits.MaxMessageSize), StallTimeout: time.Duration(w.cfg.Timeouts.Write),
		AllowBadChecksums: settings.AllowBadChecksums, Wait: time.Duration(settings.Wait), DefaultAgent: settings.DefaultAgent,
	}
	for _, agent := range w.cfg.Agents {
		opts.Models = append(opts.Models, mist.Model{Agent: agent.Name, Provider: agent.Provider, Name: agent.Model})
	}
	for _, forward := range settings.Forward {
		opts.Forwards = append(opts.Forwards, mist.Forward(forward))
	}
	door, err := mist.Start(w.mux, opts)
	if err == nil {
		s.closers = append(s.closers, door.Shutdown)
	}
	return err
}
