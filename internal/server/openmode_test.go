package server_test

import (
	"log/slog"
	"net"
	"os"
	"strings"
	"testing"

	"github.com/annal-project/annal/config"
	"github.com/annal-project/annal/internal/server"
	"github.com/annal-project/annal/internal/testserver"
	"github.com/annal-project/annal/internal/wstest"
)

func TestOpenModeStaysOnLoopback(t *testing.T) {
	t.Parallel()
	// The port is taken, so a server that did try to bind would give another error.
	_, port, _ := net.SplitHostPort(testserver.Start(t).Addr)
	for _, host := range []string{"", "0.0.0.0", "::"} {
		cfg := settings(t)
		cfg.Listen = net.JoinHostPort(host, port)
		s, err := server.Start(t.Context(), cfg, slog.New(slog.DiscardHandler))
		if err == nil {
			_ = s.Shutdown(t.Context())
		}
		if err == nil || !strings.Contains(err.Error(), "--insecure") {
			t.Errorf("%s: got %v", cfg.Listen, err)
		}
		if _, err := os.Stat(cfg.Data); err == nil {
			t.Errorf("%s: the data folder was created", cfg.Listen)
		}
	}
}

// The names below are only header values: every request goes to the test's server.
func TestPagesFromElsewhereAreKeptOut(t *testing.T) {
	t.Parallel()
	upgrade := []string{"Connection: Upgrade", "Upgrade: websocket", "Sec-WebSocket-Version: 13", "Sec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA=="}
	for _, insecure := range []bool{false, true} {
		s := testserver.Start(t, func(c *config.Config) { c.Insecure = insecure })
		accepted := 0
		for headers, allowed := range map[string]bool{
			"Host: localhost":               true,
			"Host: LOCALHOST:1":             true,
			"Host: [::1]:1":                 true,
			"Origin: http://localhost:5173": true,
			"Origin: " + s.URL:              true,
			"Origin: http://localhost:5173|Sec-Fetch-Site: cross-site": true,

			"Host: annal.test":                                   insecure,
			"Host: localhost.annal.test":                         insecure,
			"Host: annal.test|Origin: http://annal.test":         insecure,
			"Origin: https://elsewhere.test":                     false,
			"Origin: http://127.0.0.1.elsewhere.test":            false,
			"Origin: http://localhost@elsewhere.test":            false,
			"Origin: null":                                       false,
			"Origin: %":                                          false,
			"Sec-Fetch-Site: cross-site|Sec-Fetch-Mode: no-cors": false,
		} {
			list := strings.Split(headers, "|")
			published := wstest.Do(t, "POST", s.URL+room, "hi", list...)
			socket, err := wstest.Start("GET", s.URL+"/ws", "", append(list, upgrade...)...)
			if err != nil {
				t.Fatal(err)
			}
			socket.Body.Close()
			if (published.Status == 201) != allowed || (socket.StatusCode == 101) != allowed {
				t.Fatalf("%s, insecure %v: got %d and %d", headers, insecure, published.Status, socket.StatusCode)
			}
			if allowed {
				accepted++
			} else {
				published.Problem(t, 403, "forbidden")
			}
		}
		if stored := len(wstest.Get[wstest.Page](t, s.URL+room).Messages); stored != accepted {
			t.Errorf("%d messages are stored; want %d", stored, accepted)
		}
	}
}
