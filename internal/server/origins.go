package server

import (
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/rs/cors"

	"github.com/annal-project/annal/broker"
	"github.com/annal-project/annal/config"
	"github.com/annal-project/annal/internal/auth"
	"github.com/annal-project/annal/internal/door"
	"github.com/annal-project/annal/internal/metrics"
)

const preflightSeconds = 7200 // the longest that Chrome remembers an answer

// guardBrowsers refuses the pages that may not use the server, and gives the others
// their CORS headers. CORS alone would only hide the answer, after the request had
// taken effect, and does not apply to WebSocket at all.
func guardBrowsers(cfg config.Config, m *metrics.Metrics, next http.Handler) http.Handler {
	next = cors.New(cors.Options{
		AllowOriginFunc: func(string) bool { return true }, // the rest have been refused
		AllowedMethods:  []string{http.MethodGet, http.MethodHead, http.MethodPost, http.MethodPut, http.MethodPatch, http.MethodDelete},
		AllowedHeaders:  []string{"Authorization", "Content-Type", "Idempotency-Key", "Last-Event-ID", "X-API-Key", "X-MDP-Session-ID", "MCP-Protocol-Version", "MCP-Method", "MCP-Name"},
		ExposedHeaders:  []string{"Location", "Retry-After"},
		MaxAge:          preflightSeconds,
	}).Handler(next)
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if err := checkBrowser(&cfg, r); err != nil {
			m.Refused(metrics.Origin)
			door.WriteProblem(w, err)
			return
		}
		if strings.HasPrefix(r.URL.Path, "/mdp/") { // the only routes with a cookie
			w.Header().Set("Access-Control-Allow-Credentials", "true")
		}
		next.ServeHTTP(w, r)
	})
}

func checkBrowser(cfg *config.Config, r *http.Request) error {
	open, origin := !cfg.Auth.Enabled(), strings.ToLower(r.Header.Get("Origin"))
	if open && !cfg.Insecure && !auth.IsLoopback(hostname(r.Host)) { // DNS rebinding
		return broker.Forbidden.Errorf("in open mode the Host must be localhost or a loopback address")
	}
	var allowed bool
	if origin == "" { // not a page, or a tag such as <img>, which has no credentials to send
		allowed = !open || r.Header.Get("Sec-Fetch-Site") != "cross-site" || r.Header.Get("Sec-Fetch-Mode") == "navigate"
	} else if from, err := url.Parse(origin); err == nil {
		// Behind a proxy that ends TLS, the page is https and the request is not.
		same := from.Host != "" && strings.EqualFold(from.Host, r.Host) && (r.TLS == nil || from.Scheme == "https")
		allowed = same || open && auth.IsLoopback(from.Hostname()) ||
			slices.ContainsFunc(cfg.Origins, func(listed string) bool { return matchOrigin(strings.ToLower(listed), origin, from) })
	}
	if !allowed {
		return broker.Forbidden.Errorf("pages from this origin may not use the server, unless it is listed in the origins setting")
	}
	return nil
}

func matchOrigin(listed, origin string, from *url.URL) bool {
	if scheme, domain, wild := strings.Cut(listed, "://*"); wild {
		return from.Scheme == scheme && strings.HasSuffix(from.Host, domain)
	}
	return listed == "*" || listed == origin
}
