package server

import (
	"context"
	"crypto/tls"
	"fmt"
	"net"
	"net/http"

	"github.com/annal-project/annal/config"
	"github.com/annal-project/annal/internal/door"
)

// wiring is what a door is mounted with.
type wiring struct {
	cfg   config.Config
	gate  door.Gate
	mux   *http.ServeMux // of the main port
	tls   *tls.Config    // nil without TLS
	limit *connectionLimit
}

// guard puts a listener under the connection limit and, if it is configured, TLS.
func (w *wiring) guard(l net.Listener) net.Listener {
	if l = (&limitedListener{l, w.limit}); w.tls != nil {
		return tls.NewListener(l, w.tls)
	}
	return l
}

// listenBeside opens a door's own port under the main one's rules. It returns no
// listener if the door is off, or if its default port is taken: a second server on
// one machine should not fail over a door that nobody asked for.
func (s *Server) listenBeside(w *wiring, setting, address, byDefault string) (net.Listener, error) {
	if address == config.Off {
		return nil, nil
	}
	if err := checkExposure(w.cfg, address); err != nil {
		return nil, fmt.Errorf("%s: %w", setting, err)
	}
	l, err := new(net.ListenConfig).Listen(context.Background(), "tcp", address)
	if err != nil && address == byDefault {
		s.logger.Warn("leaving a door closed: its default port is not free", "setting", setting, "error", err)
		return nil, nil
	}
	if err != nil {
		return nil, fmt.Errorf("%s: %w; choose another address, or off", setting, err)
	}
	s.sideAddrs[setting] = l.Addr().String()
	return w.guard(l), nil
}

// SideAddr returns the address that a setting such as rcp.listen led to, or "".
func (s *Server) SideAddr(setting string) string { return s.sideAddrs[setting] }
