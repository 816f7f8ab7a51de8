// Package rcptest is a plain RCP client for tests.
package rcptest

import (
	"bufio"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"os"
	"strconv"
	"testing"
	"time"

	"github.com/annal-project/annal/internal/wstest"
	"github.com/annal-project/annal/protocol/rcp"
)

// Switch is a definition. FLIP always applies, and LOCK when the switch is off and ctx.n > 0.
const Switch = `{"states":["off","on","locked"],"initial":"off","transitions":[{"from":"off","event":"FLIP","to":"on"},` +
	`{"from":"on","event":"FLIP","to":"off"},{"from":"off","event":"LOCK","to":"locked","guard":"ctx.n > 0"}]}`

// Fields is a JSON object, with each value as it was sent.
type Fields map[string]json.RawMessage

// Text returns a string, or any other value as JSON.
func (f Fields) Text(key string) (text string) {
	if json.Unmarshal(f[key], &text) != nil || string(f[key]) == "null" {
		return string(f[key])
	}
	return text
}

// Uint returns a number, or 0.
func (f Fields) Uint(key string) uint64 {
	number, _ := strconv.ParseUint(string(f[key]), 10, 64)
	return number
}

// Object returns an object, or nil.
func (f Fields) Object(key string) (object Fields) {
	_ = json.Unmarshal(f[key], &object)
	return object
}

// List returns a list of objects, or nil.
func (f Fields) List(key string) (list []Fields) {
	_ = json.Unmarshal(f[key], &list)
	return list
}

// Code returns a reply's error code, or "".
func (f Fields) Code() string { return f.Object("error").Text("code") }

// Client is one connection, for one goroutine.
type Client struct {
	net.Conn
	Mode rcp.Mode

	t      testing.TB
	in     *bufio.Reader
	sent   int
	events []Fields
}

// Dial connects until the test ends.
func Dial(t testing.TB, addr string) *Client {
	t.Helper()
	socket, err := new(net.Dialer).DialContext(t.Context(), "tcp", addr)
	if err != nil {
		t.Fatal(err)
	}
	return Over(t, socket)
}

// Over uses a connection until the test ends.
func Over(t testing.TB, socket net.Conn) *Client {
	t.Cleanup(func() { _ = socket.Close() })
	return &Client{Conn: socket, Mode: rcp.Binary, t: t, in: bufio.NewReader(socket)}
}

// Send writes a request without waiting, and returns its id. params is a format.
func (c *Client) Send(op, params string, args ...any) (id string, err error) {
	c.sent++
	id = strconv.Itoa(c.sent)
	_, err = c.Write(c.Mode.Append(nil, fmt.Appendf(nil, `{"type":"request","id":%q,"op":%q,"params":%s}`, id, op, fmt.Sprintf(params, args...))))
	return id, err
}

// Next reads one message.
func (c *Client) Next() (f Fields, err error) {
	_ = c.SetReadDeadline(time.Now().Add(wstest.Patience)) // the read reports a closed socket
	message, err := c.Mode.Read(c.in, rcp.MaxPayload)
	if err == nil {
		err = json.Unmarshal(message, &f)
	}
	return f, err
}

// Try returns a request's whole reply. Events that come first are kept for [Client.Event].
func (c *Client) Try(op, params string, args ...any) (reply Fields, err error) {
	id, err := c.Send(op, params, args...)
	for err == nil {
		if reply, err = c.Next(); reply.Text("type") != "event" {
			break
		}
		c.events = append(c.events, reply)
	}
	if err == nil && reply.Text("id") != id {
		err = fmt.Errorf("got %s in answer to request %s", reply, id)
	}
	return reply, err
}

// Do returns the result of a request that must succeed.
func (c *Client) Do(op, params string, args ...any) Fields {
	c.t.Helper()
	reply, err := c.Try(op, params, args...)
	if err != nil || reply.Text("status") != "ok" {
		c.t.Fatalf("%s: %.500s, %v", op, reply["error"], err)
	}
	return reply.Object("result")
}

// Refused returns the error of a request that must fail with a code.
func (c *Client) Refused(code rcp.Code, op, params string, args ...any) Fields {
	c.t.Helper()
	reply, err := c.Try(op, params, args...)
	if err != nil || reply.Code() != string(code) {
		c.t.Fatalf("%s %.200s: got %.500s, %v; want %s", op, params, reply, err, code)
	}
	return reply.Object("error")
}

// Auth presents a token that must be accepted.
func (c *Client) Auth(token string) *Client {
	c.t.Helper()
	c.Do("AUTH", `{"method":"bearer","token":%q}`, token)
	return c
}

// Define stores [Switch] as version 1 of a machine, and creates instances of it.
func (c *Client) Define(machine string, instances ...string) {
	c.t.Helper()
	c.Do("PUT_MACHINE", `{"machine":%q,"version":1,"definition":%s}`, machine, Switch)
	for _, id := range instances {
		c.Do("CREATE_INSTANCE", `{"machine":%q,"version":1,"instance_id":%q}`, machine, id)
	}
}

// Flip applies FLIP with a payload.
func (c *Client) Flip(instance, payload string) Fields {
	c.t.Helper()
	return c.Do("APPLY_EVENT", `{"instance_id":%q,"event":"FLIP","payload":%s}`, instance, payload)
}

// Get reads an instance.
func (c *Client) Get(instance string) Fields {
	c.t.Helper()
	return c.Do("GET_INSTANCE", `{"instance_id":%q}`, instance)
}

// Event returns the next event.
func (c *Client) Event() (event Fields) {
	c.t.Helper()
	if len(c.events) > 0 {
		event, c.events = c.events[0], c.events[1:]
		return event
	}
	event, err := c.Next()
	if err != nil || event.Text("type") != "event" {
		c.t.Fatalf("got %s, %v; want an event", event, err)
	}
	return event
}

// WantClosed fails unless the server closes the connection with nothing more to say.
func (c *Client) WantClosed() {
	c.t.Helper()
	if message, err := c.Next(); err == nil || errors.Is(err, os.ErrDeadlineExceeded) {
		c.t.Fatalf("got %s, %v; want the connection closed", message, err)
	}
}

// Want checks fields, given as pairs of a key and what [Fields.Text] should return.
func Want(t testing.TB, got Fields, pairs ...string) {
	t.Helper()
	for i := 0; i < len(pairs); i += 2 {
		if text := got.Text(pairs[i]); text != pairs[i+1] {
			t.Errorf("%s is %.300s, want %.300s", pairs[i], text, pairs[i+1])
		}
	}
}
