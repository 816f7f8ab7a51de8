package server

import (
	"context"
	"log"
	"log/slog"
	"net"
	"net/http"
	"strings"
	"time"

	"github.com/annal-project/annal/config"
	"github.com/annal-project/annal/internal/door"
)

const (
	maxHeaderBytes = 32 << 10
	idleTimeout    = 2 * time.Minute
	// minDeadline keeps a short timeout from failing honest requests on a busy machine.
	minDeadline = time.Second
)

// newHTTPServer puts a deadline on every step: the TLS handshake, the request and
// the answer. A handler that streams, waits or takes a large body must move the
// deadlines with an [http.ResponseController], once it has admitted the peer.
func newHTTPServer(timeouts config.Timeouts, gate door.Gate, routes http.Handler, logger *slog.Logger) *http.Server {
	grace := time.Duration(timeouts.Auth)
	return &http.Server{
		Handler:                      dropStrangers(gate, routes),
		DisableGeneralOptionsHandler: true, // it would answer strangers for ever
		MaxHeaderBytes:               maxHeaderBytes,
		ReadTimeout:                  max(grace, minDeadline),
		WriteTimeout:                 max(time.Duration(timeouts.Write), minDeadline),
		IdleTimeout:                  idleTimeout,
		ErrorLog:                     log.New(httpLog{logger}, "", 0),
		ConnContext: func(ctx context.Context, _ net.Conn) context.Context {
			return context.WithValue(ctx, visitKey{}, &visit{proveBy: time.Now().Add(grace)})
		},
	}
}

// visit is one connection, whose requests come one at a time.
type visit struct {
	proveBy time.Time
	proved  bool
}

type visitKey struct{}

// dropStrangers keeps a peer without credentials from holding a connection for ever
// with a request now and then. It still gets its answer.
func dropStrangers(gate door.Gate, next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if v := r.Context().Value(visitKey{}).(*visit); !v.proved && time.Now().After(v.proveBy) {
			_, err := gate.Admit(door.CredentialsOf(r))
			if v.proved = err == nil; !v.proved {
				w.Header().Set("Connection", "close") // an upgrade replaces it, and has its own deadline
			}
		}
		next.ServeHTTP(w, r)
	})
}

// httpLog demotes failed handshakes, with which any scanner could fill the log.
type httpLog struct{ logger *slog.Logger }

func (l httpLog) Write(line []byte) (int, error) {
	if text := strings.TrimSpace(string(line)); strings.HasPrefix(text, "http: TLS handshake error") {
		l.logger.Debug(text)
	} else {
		l.logger.Warn(text)
	}
	return len(line), nil
}
