package mcp_test

import (
	"encoding/json"
	"io"
	"net/http"
	"strings"
	"testing"
	"time"

	sdk "github.com/modelcontextprotocol/go-sdk/mcp"

	"github.com/annal-project/annal/config"
	"github.com/annal-project/annal/internal/door/mcp"
	"github.com/annal-project/annal/internal/door/mdp/mdptest"
	"github.com/annal-project/annal/internal/testserver"
	"github.com/annal-project/annal/internal/wstest"
)

// host is the official client.
type host struct {
	*sdk.ClientSession
	t      *testing.T
	server *testserver.Server
}

func eachTransport(t *testing.T, test func(*testing.T, host), tweaks ...func(*config.Config)) {
	t.Parallel()
	for _, name := range []string{"http", "bridge"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := testserver.Start(t, tweaks...)
			var transport sdk.Transport = &sdk.StreamableClientTransport{Endpoint: s.URL + "/mcp"}
			if name == "bridge" {
				in, toBridge := io.Pipe()
				fromBridge, out := io.Pipe()
				transport = &sdk.IOTransport{Reader: fromBridge, Writer: toBridge}
				go func() {
					out.CloseWithError(mcp.Bridge{Endpoint: s.URL + "/mcp", Timeout: wstest.Patience}.Serve(t.Context(), in, out))
				}()
			}
			session, err := sdk.NewClient(&sdk.Implementation{Name: "test"}, nil).Connect(t.Context(), transport, nil)
			if err != nil {
				t.Fatal(err)
			}
			defer session.Close()
			test(t, host{session, t, s})
		})
	}
}

// call returns the result's text, marked if it is an error and if it has no structure.
func (h host) call(name, arguments string) string {
	result, err := h.CallTool(h.t.Context(), &sdk.CallToolParams{Name: name, Arguments: json.RawMessage(arguments)})
	if err != nil {
		return "failed: " + err.Error()
	}
	text := result.Content[0].(*sdk.TextContent).Text
	if result.StructuredContent == nil {
		text = "plain " + text
	}
	if result.IsError {
		text = "error " + text
	}
	return text
}

func (h host) begin(name, arguments string) <-chan string {
	text := make(chan string, 1)
	go func() { text <- h.call(name, arguments) }()
	return text
}

func (h host) equal(got, want string) {
	h.t.Helper()
	if got != want {
		h.t.Errorf("got  %s\nwant %s", got, want)
	}
}

func (h host) client(id string) *mdptest.Client {
	return mdptest.Dial(h.t, h.server.Addr, mdptest.Socket).Register(id, "")
}

func TestListings(t *testing.T) {
	eachTransport(t, func(t *testing.T, h host) {
		if list, err := h.ListTools(t.Context(), nil); err != nil || len(list.Tools) != 8 {
			t.Fatalf("got %v, %v", list, err)
		}
		h.client("one")
		h.client("two")
		mdptest.Contains(t, h.call("listClients", `{}`), `"id":"one"`, `"id":"two"`, `"status":"online"`, `"connectedAt":"20`, `{"mode":"ws","secure":false,"authSource":"none"}`)
		mdptest.Contains(t, h.call("listPaths", `{"clientId":"two"}`), `"clientId":"two","clientName":"Todo App"`, `"extra":1`)
		for arguments, want := range map[string]int{`{}`: 6, `{"depth":2}`: 8, `{"search":" DEEP "}`: 2, `{"search":"deep","depth":1}`: 0, `{"clientId":"one"}`: 3, `{"clientId":"none"}`: 0} {
			if text := h.call("listPaths", arguments); strings.Count(text, `"path":`) != want || !strings.HasPrefix(text, `{"paths":[`) {
				t.Errorf("%s got %s; want %d paths", arguments, text, want)
			}
		}
		h.equal(h.call("listClients", `{"search":"nothing"}`), `{"clients":[]}`)
		h.equal(h.call("listPaths", `{"depth":0}`), "error plain bad_request: depth is at least 1")
		mdptest.Contains(t, h.call("listPaths", `{"dept":2}`), "error plain", `unknown field "dept"`)
		mdptest.Contains(t, h.call("nothing", `{}`), "failed", "unknown tool")
	})
}

func TestCalls(t *testing.T) {
	eachTransport(t, func(t *testing.T, h host) {
		const todo = `"method":"POST","path":"/todos/7"`
		one, two := h.client("one"), h.client("two")
		for reply, want := range map[string]string{
			`"ok":true,"data":9007199254740993`: `{"ok":true,"data":9007199254740993}`, `"ok":true`: `{"ok":true}`,
			`"ok":false,"error":{"code":"handler_error","message":"boom"}`: `error {"ok":false,"error":{"code":"handler_error","message":"boom"}}`,
		} {
			result := h.begin("callPath", `{"clientId":"one",`+todo+`,"body":9007199254740993,"auth":{"token":"t"}}`)
			call := one.Next("callClient")
			mdptest.Contains(t, call.Raw, `"body":9007199254740993,"auth":{"token":"t"}`)
			one.Reply(call, reply)
			h.equal(<-result, want)
			mdptest.Contains(t, h.call("getRun", `{"id":"`+call.RequestID+`"}`), `"channel":"mdp.one"`, `"ended_at"`)
			mdptest.Contains(t, h.call("listRuns", `{"channel":"mdp.one","limit":1}`), call.RequestID)
		}
		mdptest.Contains(t, h.call("callPath", `{"clientId":"none",`+todo+`}`), "error plain not_found")
		mdptest.Contains(t, h.call("callPaths", `{"clientIds":["none"],`+todo+`}`), `{"results":[{"clientId":"none","ok":false,"error":{"code":"not_found"`)

		results := h.begin("callPaths", `{`+todo+`}`)
		two.Next("callClient") // while the first has not answered
		two.Close()
		one.Reply(one.Next("callClient"), `"ok":true,"data":1`)
		mdptest.Contains(t, <-results, `{"results":[{"clientId":"one","ok":true,"data":1},{"clientId":"two","ok":false,"error":{"code":"transport_error"`)
	})
}

func TestACallTimesOut(t *testing.T) {
	eachTransport(t, func(t *testing.T, h host) {
		h.client("one")
		mdptest.Contains(t, h.call("callPaths", `{"method":"GET","path":"/help/skill.md"}`), `"code":"timeout"`)
	}, func(cfg *config.Config) { cfg.Runs.RequestIdle = config.Duration(50 * time.Millisecond) })
}

func TestChannels(t *testing.T) {
	eachTransport(t, func(t *testing.T, h host) {
		const message = `{"channel":"room","data":{"n":9007199254740993},"idempotencyKey":"k"}`
		mdptest.Contains(t, h.call("publish", message), `"seq":1,"duplicate":false`)
		h.server.Restart()
		http.DefaultClient.CloseIdleConnections()
		mdptest.Contains(t, h.call("publish", message), `"seq":1,"duplicate":true`)
		mdptest.Contains(t, h.call("publish", `{"channel":"room","text":"hi"}`), `"seq":2`)
		mdptest.Contains(t, h.call("publish", `{"channel":"room"}`), "error plain", "one of text and data")
		mdptest.Contains(t, h.call("readHistory", `{"channel":"room","since":0,"limit":1}`), `{"n":9007199254740993}`, `"has_more":true`)
		mdptest.Contains(t, h.call("readHistory", `{"channel":"room","after":"x"}`), "error plain bad_cursor")
		mdptest.Contains(t, h.call("publish", `{"channel":"room","text":"after which the rest is durable"}`), `"seq":3`)
		mdptest.Contains(t, wstest.Do(t, "GET", h.server.URL+"/v1/log?door=mcp", "").Body, `"kind":"publish"`, `"action":"history"`, `"kind":"refusal"`)
	})
}
