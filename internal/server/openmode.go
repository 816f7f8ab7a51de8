package server

import (
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"strings"

	"github.com/annal-project/annal/broker"
	"github.com/annal-project/annal/config"
	"github.com/annal-project/annal/internal/door"
)

// openGate admits everyone as an admin.
type openGate struct{}

func (openGate) Admit(c door.Credentials) (broker.Principal, error) {
	if c.User == "" {
		return broker.Principal{ID: "local", Admin: true, Anonymous: true}, nil
	}
	return broker.Principal{ID: c.User, Admin: true}, nil
}

// checkExposure keeps open mode on loopback.
func checkExposure(cfg config.Config) error {
	host, _, err := net.SplitHostPort(cfg.Listen)
	if err != nil {
		return fmt.Errorf("listen address: %w", err)
	}
	if cfg.Insecure || isLoopback(host) {
		return nil
	}
	return fmt.Errorf("%s is not a loopback address, and without credentials everyone who reaches it would be an admin: listen on 127.0.0.1, or pass --insecure", cfg.Listen)
}

// isLoopback never asks DNS, whose answer a web page's owner controls.
func isLoopback(host string) bool {
	if address, err := netip.ParseAddr(host); err == nil {
		return address.IsLoopback()
	}
	return strings.EqualFold(host, "localhost")
}

func hostname(hostport string) string { return (&url.URL{Host: hostport}).Hostname() }

// guardBrowsers keeps web pages from elsewhere away from an open server. The Host
// check stops DNS rebinding, and the Origin check plain cross-site requests.
func guardBrowsers(cfg config.Config, next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		origin := r.Header.Get("Origin")
		from, err := url.Parse(origin)
		switch {
		case !cfg.Insecure && !isLoopback(hostname(r.Host)):
			door.WriteProblem(w, broker.Forbidden.Errorf("in open mode the Host must be localhost or a loopback address"))
		case origin == "" && r.Header.Get("Sec-Fetch-Site") == "cross-site" && r.Header.Get("Sec-Fetch-Mode") != "navigate",
			origin != "" && (err != nil || !isLoopback(from.Hostname()) && from.Host != r.Host):
			door.WriteProblem(w, broker.Forbidden.Errorf("pages from this origin may not use the server"))
		default:
			next.ServeHTTP(w, r)
		}
	})
}
