package server

import (
	"time"

	"github.com/annal-project/annal/internal/door/webwire"
)

func (s *Server) mountWebwire(w *wiring) error {
	timeouts := w.cfg.Timeouts
	d := webwire.New(webwire.Options{
		Broker: s.broker, Gate: w.gate,
		PingAfter: time.Duration(timeouts.Ping), PongWait: time.Duration(timeouts.Pong), WriteTimeout: time.Duration(timeouts.Write),
	})
	s.closers = append(s.closers, d.Shutdown)
	w.mux.Handle("/webwire", d)
	return nil
}
