package mdp_test

import (
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/coder/websocket"

	"github.com/annal-project/annal/broker"
	"github.com/annal-project/annal/config"
	"github.com/annal-project/annal/internal/door/mdp/mdptest"
	"github.com/annal-project/annal/internal/testserver"
	"github.com/annal-project/annal/internal/wstest"
)

const changeTodo = `{"method":"POST","path":"/todos/42"}`

type site struct {
	*testserver.Server
	t *testing.T
}

func start(t *testing.T, tweaks ...func(*config.Config)) site {
	return site{testserver.Start(t, append(tweaks, func(cfg *config.Config) { cfg.MDP.Listen = "127.0.0.1:0" })...), t}
}

func (s site) dial(mode mdptest.Mode, headers ...string) *mdptest.Client {
	return mdptest.Dial(s.t, s.Config.MDP.Listen, mode, headers...)
}

func (s site) request(call string, headers ...string) string {
	s.t.Helper()
	return wstest.Decode[struct{ ID string }](s.t, mdptest.Request(s.t, s.Addr, "app", call, headers...), http.StatusCreated).ID
}

// ends waits for a run's end, and requires each part in its description.
func (s site) ends(run string, parts ...string) {
	s.t.Helper()
	var shown wstest.Response
	wstest.Eventually(s.t, "the run ends", func() bool {
		shown = wstest.Do(s.t, "GET", s.URL+"/v1/runs/"+run, "")
		return wstest.Decode[broker.RunInfo](s.t, shown, http.StatusOK).EndedAt > 0
	})
	mdptest.Contains(s.t, shown.Body, parts...)
}

func (s site) get(path string) string { return wstest.Do(s.t, "GET", s.URL+path, "").Body }

func (s site) neverStored(secrets ...string) {
	s.t.Helper()
	s.Stop()
	files, _ := filepath.Glob(filepath.Join(s.Config.Data, "wal", "*"))
	var all []byte
	for _, file := range append(files, filepath.Join(s.Config.Data, "index.db")) {
		data, _ := os.ReadFile(file)
		all = append(all, data...)
	}
	mdptest.Contains(s.t, string(all), "_mdp.clients")
	for _, secret := range secrets {
		if strings.Contains(string(all), secret) {
			s.t.Errorf("%q is on the disk", secret)
		}
	}
}

func TestACallIsARunWithoutItsCredentials(t *testing.T) {
	mdptest.EachMode(t, func(t *testing.T, mode mdptest.Mode) {
		s := start(t)
		client := s.dial(mode).Register("app", "registration-token")
		run := s.request(`{"method":"POST","path":"/todos/42","query":null,"body":{"n":9007199254740993},
			"headers":{"Authorization":"Bearer header-token","X-Odd":"odd-value","Accept":"text/plain"},"auth":{"token":"host-token"}}`)
		call := client.Next("callClient")
		want := `{"type":"callClient","requestId":"` + run + `","clientId":"app","method":"POST","path":"/todos/42","body":{"n":9007199254740993},` +
			`"headers":{"Accept":"text/plain","Authorization":"Bearer header-token","X-Odd":"odd-value"},"auth":{"token":"host-token"},"params":{"id":"42"}}`
		if call.Raw != want {
			t.Errorf("got  %s\nwant %s", call.Raw, want)
		}
		client.Reply(call, `"ok":true,"data":["host-token","header-token","registration-token",1]`)
		s.ends(run, `"state":"completed"`, `"channel":"mdp.app"`, `["[withheld]","[withheld]","[withheld]",1]`)
		mdptest.Contains(t, s.get("/v1/runs/"+run+"/timeline"), `"method":"POST","path":"/todos/42"`, `"Accept":"text/plain"`, `"X-Odd":"[withheld]"`)

		peer := wstest.Dial(t, s.Addr, wstest.Text)
		id := peer.Send(wstest.Message{ID: "q", Type: "request", Channel: "mdp.app", Payload: wstest.JSONPayload(`{"method":"GET","path":"/help/skill.md","auth":{"token":"socket-token"}}`)})
		client.Reply(client.Next("callClient"), `"ok":false,"error":{"code":"not_ready","message":"later","details":{"in":3}}`)
		mdptest.Contains(t, peer.Answer(id).String(), `"reason":"not_ready","message":"later","details":{"in":3}`)
		client.Close()
		s.neverStored("registration-token", "host-token", "header-token", "odd-value", "socket-token")
	})
}

func TestTheCatalogDecidesAndIsLogged(t *testing.T) {
	mdptest.EachMode(t, func(t *testing.T, mode mdptest.Mode) {
		s := start(t)
		client := mdptest.Dial(t, s.Addr, mode).Register("app", "")
		for _, bad := range []string{`"text"`, `{"method":"post","path":"/todos/1"}`, `{"method":"POST","path":"/todos/A"}`, `{"method":"POST","path":"/todos/1","query":1}`, `{"token":"x"}`} {
			mdptest.Request(t, s.Addr, "app", bad).Problem(t, http.StatusBadRequest, "bad_request")
		}
		mdptest.Request(t, s.Addr, "absent", changeTodo).Problem(t, http.StatusNotFound, "not_found")
		client.Send(`{"type":"updateClientCatalog","clientId":"app","paths":[{"type":"endpoint","path":"/new","method":"GET"}]}`)
		client.Send(`{"type":"unregisterClient","clientId":"another"}`)
		client.Sync()
		mdptest.Request(t, s.Addr, "app", changeTodo).Problem(t, http.StatusNotFound, "not_found")
		run := s.request(`{"method":"GET","path":"/new"}`)
		client.Next("callClient")
		client.Send(`{"type":"unregisterClient","clientId":"app"}`)
		s.ends(run, `"state":"interrupted","reason":"disconnected"`)
		client.Register("app", "")
		mdptest.Contains(t, s.get("/v1/channels/_mdp.clients/messages"), `"event":"registered"`, `"extra":1`, `"mode":"`+string(mode), `"path":"/new"`, `"event":"unregistered"`, `"seq":4`)
	})
}

func TestOnlyTheConnectionThatWasCalledMayAnswer(t *testing.T) {
	mdptest.EachMode(t, func(t *testing.T, mode mdptest.Mode) {
		s := start(t)
		first, other := s.dial(mode).Register("app", ""), s.dial(mode).Register("other", "")
		run := s.request(changeTodo, "Idempotency-Key: k")
		call := first.Next("callClient")
		other.Reply(call, `"ok":true`)
		other.Sync()
		peer := wstest.Dial(t, s.Addr, wstest.Text)
		peer.Ask(wstest.Message{Type: "request", Payload: wstest.JSONPayload(`{"action":"responder.register","channel":"mdp.app"}`)}, "error")

		second := s.dial(mode).Register("app", "")
		second.Reply(call, `"ok":true`)
		second.Sync()
		first.Ends("4000", "404")
		s.ends(run, `"reason":"disconnected"`)

		next := s.request(changeTodo)
		second.Reply(second.Next("callClient"), `"ok":true`)
		s.ends(next, `"state":"completed"`)
		second.Send(`{"type":"unregisterClient","clientId":"app"}`)
		second.Sync()
		mdptest.Contains(t, mdptest.Request(t, s.Addr, "app", changeTodo, "Idempotency-Key: k").Body, run, `"duplicate":true`)
	})
}

func TestALateOrUnstorableResultKeepsTheClient(t *testing.T) {
	mdptest.EachMode(t, func(t *testing.T, mode mdptest.Mode) {
		s := start(t, func(cfg *config.Config) { cfg.Limits.MaxMessageSize = 4096 })
		client := s.dial(mode).Register("app", "")
		run := s.request(changeTodo)
		call := client.Next("callClient")
		client.Reply(call, `"ok":true,"data":"`+strings.Repeat("x", 5000)+`"`)
		s.ends(run, `"state":"failed"`, "cannot be stored")
		client.Reply(call, `"ok":true`)
		client.Sync()
		client.Reply(call, `"ok":true,"data":"`+strings.Repeat("x", 30_000)+`"`)
		client.Ends("StatusMessageTooBig", "too_large")
	})
}

func TestBadInput(t *testing.T) {
	mdptest.EachMode(t, func(t *testing.T, mode mdptest.Mode) {
		s := start(t)
		for message, words := range map[string]string{
			`{"type":"hello"}`: "no message has the type", `1`: "JSON object",
			`{"type":"updateClientCatalog","clientId":"app","paths":[]}`:                      "has not registered",
			`{"type":"callClient","requestId":"r","clientId":"c","method":"GET","path":"/a"}`: "only a server",
			mdptest.Registration("a.*", ""):                                                   "bad_channel",
		} {
			client := s.dial(mode)
			client.Send(message)
			client.Ends(words, words)
		}
	})
}

func TestTransportDetails(t *testing.T) {
	t.Parallel()
	s := start(t)
	own := "http://" + s.Config.MDP.Listen
	ws, _, err := websocket.Dial(t.Context(), own+"/any/path", nil) //nolint:bodyclose // the library does
	if err != nil {
		t.Fatal(err)
	}
	_ = ws.Write(t.Context(), websocket.MessageBinary, []byte("{}"))
	if _, _, err := ws.Read(t.Context()); websocket.CloseStatus(err) != websocket.StatusUnsupportedData {
		t.Errorf("a binary message got %v", err)
	}
	loop := s.dial(mdptest.Loop)
	if status := loop.Post("send", "{").Status; status != http.StatusBadRequest {
		t.Errorf("a malformed message got %d", status)
	}
	loop.Sync()
	loop.Close()
	loop.Send(`{"type":"ping","timestamp":1}`)
	loop.Ends("", "no such session")

	mdptest.Contains(t, s.get("/mdp/meta"), `"protocolVersion":"2.0.0"`, `"clusterControl":false`, `"httpLoop":"`+s.URL+`/mdp/http-loop"`)
	wstest.Do(t, "POST", own+"/mdp/http-loop/connect", "{}", "Origin: https://elsewhere.example").Problem(t, http.StatusForbidden, "forbidden")
	header := wstest.Do(t, "OPTIONS", own+"/mdp/http-loop/send", "", "Origin: http://localhost:3000",
		"Access-Control-Request-Method: POST", "Access-Control-Request-Headers: content-type,x-mdp-session-id").Header
	if header.Get("Access-Control-Allow-Origin") != "http://localhost:3000" || header.Get("Access-Control-Allow-Credentials") != "true" {
		t.Errorf("the preflight got %v", header)
	}
}

func TestCredentials(t *testing.T) {
	mdptest.EachMode(t, func(t *testing.T, mode mdptest.Mode) {
		s := start(t, testserver.WithAuth)
		tokenOf := func(user string) string { return s.Token(map[string]any{"sub": user, "serve": "mdp.*"}) }
		alice, admin := tokenOf("alice"), "Authorization: Bearer "+s.Token(map[string]any{"sub": "root", "roles": "admin"})
		for body, status := range map[string]int{`{}`: 400, `{"auth":{"token":"wrong"}}`: 401} {
			if got := wstest.Do(t, "POST", s.URL+"/mdp/auth", body).Status; got != status {
				t.Errorf("%s got %d", body, got)
			}
		}
		cookie, _, _ := strings.Cut(wstest.Do(t, "POST", s.URL+"/mdp/auth", `{"auth":{"token":"`+alice+`"}}`).Header.Get("Set-Cookie"), ";")
		s.dial(mode, "Cookie: "+cookie).Register("by-cookie", "")
		s.dial(mode, "Authorization: Bearer "+alice).Register("by-header", "")
		client := s.dial(mode).Register("app", alice)
		mdptest.Contains(t, mdptest.Tool(t, s.Addr, "listClients", `{"search":"by-cookie"}`, admin).Body, `"authSource":"transport"`)

		rival, stranger := s.dial(mode), s.dial(mode, "Cookie: "+cookie+"x")
		rival.Send(mdptest.Registration("app", tokenOf("bob")))
		rival.Ends("another principal", "another principal")
		stranger.Send(mdptest.Registration("app", ""))
		stranger.Ends("unauthorized", "unauthorized")
		client.Sync()
		wstest.Do(t, "POST", s.URL+"/v1/principals/alice/kick", "", admin)
		client.Ends("kicked", "404")
		mdptest.Contains(t, mdptest.Tool(t, s.Addr, "listClients", `{}`, admin).Body, `"clients":[]`)
		s.neverStored(alice[strings.LastIndex(alice, "."):])
	})
}

func TestTheSilentAndTheUnknownAreDropped(t *testing.T) {
	t.Parallel()
	const brief = config.Duration(30 * time.Millisecond)
	strict := start(t, testserver.WithAuth, func(cfg *config.Config) { cfg.Timeouts.Auth = brief })
	strict.dial(mdptest.Socket).Ends("not admitted in time", "")

	s := start(t, func(cfg *config.Config) { cfg.Timeouts.Ping = 3 * brief })
	s.dial(mdptest.Loop).Send(mdptest.Registration("app", ""))
	socket := s.dial(mdptest.Socket)
	socket.Next("ping")
	socket.Ends("silent", "")
	wstest.Eventually(t, "the loop that does not poll is gone", func() bool {
		return strings.Contains(s.get("/v1/channels/_mdp.clients/messages"), `"reason":"silent"`)
	})
}

func TestShutdownWaitsForACall(t *testing.T) {
	mdptest.EachMode(t, func(t *testing.T, mode mdptest.Mode) {
		s := start(t)
		client := s.dial(mode).Register("app", "")
		run := s.request(changeTodo)
		call, stopped := client.Next("callClient"), make(chan struct{})
		go func() { defer close(stopped); s.Stop() }()
		wstest.Eventually(t, "the server is stopping", func() bool {
			_, err := wstest.Try("GET", s.URL+"/healthz", "")
			return err != nil
		})
		client.Reply(call, `"ok":true`)
		<-stopped
		s.Restart()
		s.ends(run, `"state":"completed"`)
	})
}

func TestAClientThatStopsReadingIsCut(t *testing.T) {
	t.Parallel()
	s := start(t, func(cfg *config.Config) { cfg.Timeouts.Write = config.Duration(time.Second) })
	s.dial(mdptest.Socket).Register("app", "")
	s.ends(s.request(`{"method":"POST","path":"/todos/1","body":"`+strings.Repeat("x", 8<<20)+`"}`), `"reason":"disconnected"`)
}

func TestRetentionAndErasureReachRegistrations(t *testing.T) {
	t.Parallel()
	s := start(t, func(cfg *config.Config) { cfg.Channels = []config.Channel{{Pattern: "_mdp.clients", MaxCount: 1}} })
	s.dial(mdptest.Socket).Register("early", "")
	s.dial(mdptest.Socket).Register("app", "")
	wstest.Do(t, "POST", s.URL+"/v1/sweep", "")
	if kept := s.get("/v1/channels/_mdp.clients/messages"); strings.Contains(kept, "early") || !strings.Contains(kept, "Todo App") {
		t.Errorf("retention kept %s", kept)
	}
	wstest.Do(t, "POST", s.URL+"/v1/principals/local/erase?user=root", "")
	s.neverStored("Todo App")
}
