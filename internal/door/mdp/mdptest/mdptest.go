// Package mdptest is a bare MDP client and MCP host for tests.
package mdptest

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/coder/websocket"

	"github.com/annal-project/annal/internal/wstest"
)

// Mode is a transport.
type Mode string

// The transports.
const (
	Socket Mode = "ws"
	Loop   Mode = "http-loop"
)

// Todos is a catalog with each type of entry.
const Todos = `[{"type":"endpoint","path":"/todos/:id","method":"POST","description":"Change a todo","inputSchema":{"type":"object","title":"todo"},"extra":1},
	{"type":"endpoint","path":"/a/b/c/deep","method":"GET"},{"type":"skill","path":"/help/skill.md"},{"type":"prompt","path":"/sum/prompt.md"}]`

const asJSON = "Content-Type: application/json"

// EachMode runs a test over both transports at once.
func EachMode(t *testing.T, test func(*testing.T, Mode)) {
	t.Parallel()
	for _, mode := range []Mode{Socket, Loop} {
		t.Run(string(mode), func(t *testing.T) { t.Parallel(); test(t, mode) })
	}
}

// Client is one connection or loop session.
type Client struct {
	t             testing.TB
	ws            *websocket.Conn
	loop, session string
	refusal       error
}

// Message is what a server sends.
type Message struct {
	Type, RequestID string
	Raw             string `json:"-"`
}

// Dial connects to host:port. Each header is "Name: value". A refusal shows in the first read.
func Dial(t testing.TB, addr string, mode Mode, headers ...string) *Client {
	t.Helper()
	c := &Client{t: t, loop: "http://" + addr + "/mdp/http-loop/"}
	if mode == Loop {
		var opened struct{ SessionID string }
		response := wstest.Do(t, "POST", c.loop+"connect", "{}", headers...)
		if json.Unmarshal([]byte(response.Body), &opened) != nil || opened.SessionID == "" {
			c.refusal = errors.New(response.Body)
		}
		c.session = opened.SessionID
		return c
	}
	options := &websocket.DialOptions{HTTPHeader: http.Header{}}
	for _, header := range headers {
		name, value, _ := strings.Cut(header, ": ")
		options.HTTPHeader.Set(name, value)
	}
	if c.ws, _, c.refusal = websocket.Dial(t.Context(), "ws://"+addr+"/mdp", options); c.refusal == nil { //nolint:bodyclose // the library does
		c.ws.SetReadLimit(-1)
		t.Cleanup(c.Close)
	}
	return c
}

// Send sends one message. A refusal shows in the next read.
func (c *Client) Send(message string) {
	c.t.Helper()
	switch {
	case c.refusal != nil:
	case c.ws != nil:
		_ = c.ws.Write(context.Background(), websocket.MessageText, []byte(message))
	default:
		if response := c.Post("send", `{"message":`+message+`}`); response.Status != http.StatusAccepted {
			c.refusal = errors.New(response.Body)
		}
	}
}

// Post makes a request in a loop session.
func (c *Client) Post(action, body string) wstest.Response {
	c.t.Helper()
	return wstest.Do(c.t, "POST", c.loop+action, body, "X-MDP-Session-ID: "+c.session)
}

// Read returns the next message, or why there is none.
func (c *Client) Read() (m Message, err error) {
	ctx, cancel := context.WithTimeout(context.Background(), wstest.Patience)
	defer cancel()
	var raw struct{ Message json.RawMessage }
	for err = c.refusal; err == nil && raw.Message == nil; {
		if c.ws != nil {
			_, raw.Message, err = c.ws.Read(ctx)
			continue
		}
		var response wstest.Response
		switch response, err = wstest.Try("GET", c.loop+"poll?waitMs=25000&sessionId="+c.session, ""); {
		case err != nil:
		case response.Status == http.StatusOK:
			err = json.Unmarshal([]byte(response.Body), &raw)
		case response.Status == http.StatusNoContent:
			err = ctx.Err()
		default:
			err = fmt.Errorf("%d %s", response.Status, response.Body)
		}
	}
	if m.Raw = string(raw.Message); err == nil {
		err = json.Unmarshal(raw.Message, &m)
	}
	return m, err
}

// Next requires a message of this type.
func (c *Client) Next(kind string) Message {
	c.t.Helper()
	m, err := c.Read()
	if err != nil || m.Type != kind {
		c.t.Fatalf("got %s and %v; want %s", m.Raw, err, kind)
	}
	return m
}

// Sync waits until all that was sent has taken effect, and requires that nothing came meanwhile.
func (c *Client) Sync() {
	c.t.Helper()
	c.Send(`{"type":"ping","timestamp":1766194000000}`)
	if pong := c.Next("pong").Raw; pong != `{"type":"pong","timestamp":1766194000000}` {
		c.t.Fatalf("got %s", pong)
	}
}

// Registration is the message that registers Todos, with a token unless that is empty.
func Registration(id, token string) string {
	if token != "" {
		token = `,"auth":{"scheme":"Bearer","token":"` + token + `"}`
	}
	return `{"type":"registerClient","client":{"id":"` + id + `","name":"Todo App","paths":` + Todos + `}` + token + `}`
}

// Register returns once the client is registered.
func (c *Client) Register(id, token string) *Client {
	c.t.Helper()
	c.Send(Registration(id, token))
	c.Sync()
	return c
}

// Reply sends a result with these members.
func (c *Client) Reply(call Message, members string) {
	c.t.Helper()
	c.Send(`{"type":"callClientResult","requestId":"` + call.RequestID + `",` + members + `}`)
}

// Ends requires that the connection is over, with these words on a socket and those on a loop.
func (c *Client) Ends(onSocket, onLoop string) {
	c.t.Helper()
	if c.ws == nil {
		onSocket = onLoop
	}
	m, err := c.Read()
	for err == nil && m.Type == "ping" {
		m, err = c.Read()
	}
	if err == nil || !strings.Contains(err.Error(), onSocket) {
		c.t.Fatalf("got %s and %v; want an end with %q", m.Raw, err, onSocket)
	}
}

// Close leaves without unregistering.
func (c *Client) Close() {
	if c.ws != nil {
		_ = c.ws.CloseNow()
	} else {
		c.Post("disconnect", "")
	}
}

// Request starts a run on a client's channel over HTTP.
func Request(t testing.TB, addr, id, call string, headers ...string) wstest.Response {
	t.Helper()
	return wstest.Do(t, "POST", "http://"+addr+"/v1/runs", `{"channel":"mdp.`+id+`","input":`+call+`}`, append(headers, asJSON)...)
}

// Tool calls an MCP tool with one request.
func Tool(t testing.TB, addr, name, arguments string, headers ...string) wstest.Response {
	t.Helper()
	body := `{"jsonrpc":"2.0","id":1,"method":"tools/call","params":{"name":"` + name + `","arguments":` + arguments + `}}`
	return wstest.Do(t, "POST", "http://"+addr+"/mcp", body, append(headers, asJSON, "Accept: application/json, text/event-stream")...)
}

// Contains requires each part in a text.
func Contains(t testing.TB, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Errorf("no %s in %.2000s", part, text)
		}
	}
}
