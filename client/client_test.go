package client

import (
	"errors"
	"net"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/coder/websocket"

	"github.com/annal-project/annal/internal/testserver"
)

func TestServerAddresses(t *testing.T) {
	for server, want := range map[string]string{
		"example.com:80":             "http://example.com:80",
		"example.com":                "http://example.com:7741",
		":9000":                      "http://localhost:9000",
		"[::1]:9000/ws":              "http://[::1]:9000",
		"ws://example.com/ws":        "http://example.com",
		"HTTPS://example.com/":       "https://example.com",
		"wss://example.com/annal/ws": "https://example.com/annal",
	} {
		if got, err := parseServer(server); err != nil || got.String() != want {
			t.Errorf("%s: got %s, %v", server, got.String(), err)
		}
	}
	for _, server := range []string{"", "ftp://h", "http://u:secret@h", "h/ws?token=secret", "h:secret"} {
		if _, err := New(server, Options{}); err == nil || strings.Contains(err.Error(), "secret") {
			t.Errorf("%s: got %v", server, err)
		}
	}
	for _, opts := range []Options{{MaxInFlight: -1}, {MaxInFlight: 16385}, {MinBackoff: 2, MaxBackoff: 1}} {
		if _, err := New("h", opts); err == nil {
			t.Errorf("%+v was accepted", opts)
		}
	}
}

func TestFirstConnectionFailsFastAndMayBeTriedAgain(t *testing.T) {
	server := testserver.Start(t)
	server.Stop()
	_, err := Dial(patient(t), server.Addr, Options{})
	if _, ok := errors.AsType[*net.OpError](err); !ok || !strings.HasPrefix(err.Error(), "connect to "+server.Addr+": dial tcp") {
		t.Errorf("Dial: %v", err)
	}
	c, err := New(server.Addr, Options{})
	must(t, err)
	defer c.Close()
	if _, err := c.Publish(patient(t), "c", Text("never sent")); err == nil {
		t.Error("published to a stopped server")
	}
	server.Restart()
	if receipt := publish(t, c, "c", "x"); receipt.Seq != 1 {
		t.Errorf("got %+v", receipt)
	}

	other := httptest.NewServer(http.NotFoundHandler())
	defer other.Close()
	_, err = Dial(patient(t), other.URL, Options{})
	if refusal, ok := errors.AsType[*Error](err); !ok || refusal.Code != http.StatusNotFound {
		t.Errorf("Dial to something else: %v", err)
	}
}

// front puts a TLS reverse proxy before a server. Intercept sees each request, and says whether it has dealt with it.
func front(t *testing.T, server *testserver.Server, intercept func(http.ResponseWriter, *http.Request) bool) *httptest.Server {
	forward := &httputil.ReverseProxy{Rewrite: func(r *httputil.ProxyRequest) { r.SetURL(&url.URL{Scheme: "http", Host: server.Addr}) }}
	front := httptest.NewUnstartedServer(http.StripPrefix("/annal", http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if !intercept(w, r) {
			forward.ServeHTTP(w, r)
		}
	})))
	front.EnableHTTP2 = true
	front.StartTLS()
	t.Cleanup(front.Close)
	return front
}

func TestTokenOverTLSAndNoSocketForReads(t *testing.T) {
	var sockets atomic.Int64
	gate := front(t, testserver.Start(t), func(_ http.ResponseWriter, r *http.Request) bool {
		if r.Header.Get("Authorization") != "Bearer secret" || strings.Contains(r.RequestURI, "secret") {
			t.Errorf("%s came with %v", r.RequestURI, r.Header)
		}
		if r.URL.Path == "/ws" {
			sockets.Add(1)
		}
		return false
	})
	c, err := New(gate.URL+"/annal", Options{Token: "secret", HTTPClient: gate.Client()})
	must(t, err)
	defer c.Close()
	if storedCount(t, c, "c") != 0 || sockets.Load() != 0 {
		t.Errorf("a read opened %d sockets", sockets.Load())
	}
	if publishNumbers(t, c, "c", 1, 1000); storedCount(t, c, "c") != 1000 || sockets.Load() != 1 {
		t.Errorf("publishing opened %d sockets", sockets.Load())
	}
}

func TestRefusalEndsTheClient(t *testing.T) {
	server := testserver.Start(t)
	var refusing atomic.Bool
	gate := front(t, server, func(w http.ResponseWriter, r *http.Request) bool {
		if !refusing.Load() {
			return false
		}
		if ws, err := websocket.Accept(w, r, nil); err == nil {
			_ = ws.Close(websocket.StatusPolicyViolation, "refused: the token has expired")
		}
		return true
	})
	c := dial(t, gate.URL+"/annal", Options{HTTPClient: gate.Client()})
	sub := subscribe(t, c, "c", SubscribeOptions{})
	publish(t, c, "c", "1")
	eventually(t, "it is queued", func() bool { return locked(c, func() bool { return sub.queue.len == 1 }) })
	refusing.Store(true)
	server.Stop()

	_, inFlight := c.Publish(patient(t), "c", Text("2"))
	expectNumbers(t, sub, 1, 1)
	_, reading := sub.Next(patient(t))
	_, later := c.Publish(patient(t), "c", Text("3"))
	for _, err := range []error{inFlight, reading, later} {
		if expectRefusal(t, err, "forbidden"); err != nil && !strings.Contains(err.Error(), "refused the connection: the token has expired") {
			t.Errorf("got %v", err)
		}
	}
}

func TestSilentServerIsLeft(t *testing.T) {
	t.Parallel()
	network := startProxy(t, testserver.Start(t).Addr)
	causes := make(chan error, 100)
	c := dial(t, network.addr, Options{pingAfter: 400 * time.Millisecond, OnState: func(_ bool, cause error) { causes <- cause }})
	ws := locked(c, func() *connection { return c.conn }).ws
	for range 2 {
		heard := ws.LastRead()
		eventually(t, "a ping is answered", func() bool { return ws.LastRead().After(heard) || len(causes) > 1 })
	}
	if len(causes) > 1 {
		t.Fatal("left a server that answered its pings:", <-causes, <-causes)
	}
	network.deaf.Store(true)
	if receipt := publish(t, c, "c", "x"); receipt.Seq != 1 {
		t.Errorf("got %+v", receipt)
	}
	if first, loss, second := <-causes, <-causes, <-causes; first != nil || second != nil || loss == nil || !strings.Contains(loss.Error(), "ping") {
		t.Errorf("OnState got %v, %v, %v", first, loss, second)
	}
}

func TestClose(t *testing.T) {
	network := startProxy(t, testserver.Start(t).Addr)
	connected, cutOff := dial(t, network.addr, Options{}), dial(t, network.addr, Options{MaxInFlight: 1})
	sub := subscribe(t, connected, "other", SubscribeOptions{})
	answered, err := connected.PublishAsync(patient(t), "c", Text("1"))
	must(t, err)
	must(t, connected.Close())
	if receipt, err := answered.Wait(patient(t)); err != nil || receipt.Seq != 1 {
		t.Errorf("a publish just before Close got %+v, %v", receipt, err)
	}

	network.whileDown(func() {
		unanswered, err := cutOff.PublishAsync(patient(t), "c", Text("2"))
		must(t, err)
		time.AfterFunc(time.Millisecond, func() { _ = cutOff.Close() })
		_, blocked := cutOff.PublishAsync(patient(t), "c", Text("3"))
		_, waiting := unanswered.Wait(patient(t))
		_, reading := sub.Next(patient(t))
		_, asking := connected.History(patient(t), "c", HistoryOptions{})
		for i, err := range []error{blocked, waiting, reading, asking} {
			if !errors.Is(err, ErrClosed) {
				t.Errorf("call %d got %v", i, err)
			}
		}
	})
}
