package server_test

import (
	"slices"
	"strings"
	"testing"

	"github.com/annal-project/annal/config"
	"github.com/annal-project/annal/internal/testserver"
	"github.com/annal-project/annal/internal/wstest"
)

// The names below are only header values: every request goes to the test's server.
func TestOriginAllowList(t *testing.T) {
	t.Parallel()
	listing := func(origins ...string) func(*config.Config) { return func(c *config.Config) { c.Origins = origins } }
	listed := listing("https://App.test", "https://*.wild.test")
	servers := map[string]*testserver.Server{
		"open":        testserver.Start(t, listed),
		"credentials": testserver.Start(t, listed, testserver.WithAuth),
		"any":         testserver.Start(t, listing("*"), testserver.WithAuth),
	}
	for headers, allowedBy := range map[string]string{
		"Origin: https://app.test":                        "open credentials any",
		"Origin: https://a.b.wild.test":                   "open credentials any",
		"Origin: http://localhost:5173":                   "open any",
		"Origin: https://annal.test|Host: annal.test":     "credentials any",
		"Origin: https://annal.test:444|Host: annal.test": "any",
		"Origin: http://app.test":                         "any",
		"Origin: https://app.test:444":                    "any",
		"Origin: https://app.test.elsewhere.test":         "any",
		"Origin: https://wild.test":                       "any",
		"Origin: https://notwild.test":                    "any",
		"Origin: http://a.wild.test":                      "any",
		"Origin: https://elsewhere.test/.wild.test":       "any",
		"Origin: null":                                    "any",
	} {
		for name, s := range servers {
			list := strings.Split(headers, "|")
			origin, allowed := strings.TrimPrefix(list[0], "Origin: "), strings.Contains(allowedBy, name)
			with := func(more ...string) []string { return slices.Concat(list, more) }
			preflight := wstest.Do(t, "OPTIONS", s.URL+room, "", with("Access-Control-Request-Method: PATCH",
				"Access-Control-Request-Headers: authorization,content-type,idempotency-key,last-event-id,x-api-key")...)
			published := wstest.Do(t, "POST", s.URL+room, "hi", with(asAdmin(s))...)
			refused := wstest.Do(t, "GET", s.URL+"/nothing", "", list...)
			for status, r := range map[int]wstest.Response{204: preflight, 201: published, 404: refused} {
				shared := r.Header.Get("Access-Control-Allow-Origin")
				if allowed && (r.Status != status || shared != origin) || !allowed && (r.Status != 403 || shared != "") ||
					r.Header.Get("Access-Control-Allow-Credentials") != "" {
					t.Errorf("%s server, %s: got %d %v", name, headers, r.Status, r.Header)
				}
			}
			socket, err := wstest.Start("GET", s.URL+"/ws", "",
				with("Connection: Upgrade", "Upgrade: websocket", "Sec-WebSocket-Version: 13", "Sec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==")...)
			if err != nil {
				t.Fatal(err)
			}
			if socket.Body.Close(); (socket.StatusCode == 101) != allowed {
				t.Errorf("%s server, %s: the upgrade got %d", name, headers, socket.StatusCode)
			}
		}
	}
}

// asAdmin is a header that makes a request an admin's, in either mode.
func asAdmin(s *testserver.Server) string {
	return "Authorization: Bearer " + s.Token(map[string]any{"sub": "root", "roles": []string{"admin"}})
}
