package cli

import (
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/annal-project/annal/internal/testserver"
	"github.com/annal-project/annal/internal/wstest"
)

func TestClusterCommandWithoutACluster(t *testing.T) {
	startServer(t)
	annal(t, "cluster").stdout.has(t, "status", "detach")
	start(t, nil, "cluster", "stats").exits(exitUsage).stderr.has(t, `unknown command "stats"`)
	start(t, nil, "cluster", "status").exits(exitFailure).stderr.has(t, "not part of a cluster")
}

func TestCommandsPassANodeThatIsUnavailable(t *testing.T) {
	s := startServer(t)
	cutOff := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusServiceUnavailable) }))
	defer cutOff.Close()
	t.Setenv("ANNAL_SERVER", cutOff.URL+", "+s.Addr)
	annal(t, "pub", "a", "hello")
	annal(t, "history", "a").stdout.has(t, "hello")
	piped(t, `{"version":"1","source":"me","type":"health.ping","payload":{}}`, "mist").exits(exitOK).stdout.has(t, "health.pong")
	start(t, nil, "history", "a", "--ca-file", "ca.pem", "--server", "https://"+s.Addr+","+s.Addr).exits(exitUsage).stderr.has(t, "unencrypted")
}

func TestBenchSpreadsItsConnections(t *testing.T) {
	servers := []*testserver.Server{startServer(t), startServer(t)}
	dial := (&remote{server: servers[0].Addr + "," + servers[1].Addr}).spreadingDialer()
	for range 4 {
		c, err := dial(t.Context())
		if err != nil {
			t.Fatal(err)
		}
		defer c.Close()
	}
	for _, s := range servers {
		if body := wstest.Do(t, "GET", s.URL+"/v1/connections", "").Body; strings.Count(body, `"door":"mtw"`) != 2 {
			t.Errorf("want two connections, got %s", body)
		}
	}
}
