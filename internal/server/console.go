package server

import (
	"net"
	"net/http"
	"net/url"
	"strings"

	"github.com/annal-project/annal/internal/console"
)

// mountConsole also sends a browser there from "/". Any other client keeps the answer that lists the routes.
func (s *Server) mountConsole(w *wiring) error {
	console.Register(w.mux, w.cfg.Auth.Enabled())
	listRoutes, _ := w.mux.Handler(&http.Request{Method: http.MethodGet, URL: &url.URL{Path: "/"}})
	w.mux.HandleFunc("GET /{$}", func(w http.ResponseWriter, r *http.Request) {
		if w.Header().Add("Vary", "Accept"); strings.Contains(r.Header.Get("Accept"), "text/html") {
			http.Redirect(w, r, console.Path, http.StatusFound)
		} else {
			listRoutes.ServeHTTP(w, r)
		}
	})
	return nil
}

// consoleURL names an address that a browser on this machine can open.
func consoleURL(scheme, listening string) string {
	if host, port, _ := net.SplitHostPort(listening); net.ParseIP(host).IsUnspecified() {
		listening = "localhost:" + port
	}
	return scheme + "://" + listening + console.Path
}
