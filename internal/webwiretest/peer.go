// Package webwiretest is a webwire peer for tests. It is written from the specification and
// shares no code with the codec, so that the two check each other.
package webwiretest

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"

	"github.com/coder/websocket"

	"github.com/annal-project/annal/internal/wstest"
)

// Peer sends and expects frames as text.
type Peer struct {
	*websocket.Conn
	// Kind is that of the last message read.
	Kind websocket.MessageType
	t    testing.TB
}

// Open returns the HTTP answer instead of a peer if the upgrade is refused. A header is "Name: value".
func Open(t testing.TB, addr, query string, headers ...string) (*Peer, wstest.Response) {
	t.Helper()
	options := &websocket.DialOptions{HTTPHeader: http.Header{}}
	for _, header := range headers {
		name, value, _ := strings.Cut(header, ": ")
		options.HTTPHeader.Set(name, value)
	}
	conn, r, err := websocket.Dial(t.Context(), "ws://"+addr+"/webwire?"+query, options) //nolint:bodyclose // the library does
	if err != nil && r == nil {
		t.Fatal(err)
	} else if err != nil {
		body, _ := io.ReadAll(r.Body) // it is in memory
		return nil, wstest.Response{Status: r.StatusCode, Header: r.Header, Body: string(body)}
	}
	conn.SetReadLimit(-1)
	p := &Peer{Conn: conn, t: t}
	t.Cleanup(p.Drop)
	return p, wstest.Response{}
}

// Dial is Open for a peer that must be admitted.
func Dial(t testing.TB, addr, query string, headers ...string) *Peer {
	t.Helper()
	p, refusal := Open(t, addr, query, headers...)
	if p == nil {
		t.Fatalf("refused with %d %s", refusal.Status, refusal.Body)
	}
	return p
}

// Drop cuts the connection.
func (p *Peer) Drop() { _ = p.CloseNow() }

// Send writes each frame as a text message.
func (p *Peer) Send(frames ...string) {
	p.t.Helper()
	for _, frame := range frames {
		if err := p.Write(p.t.Context(), websocket.MessageText, []byte(frame)); err != nil {
			p.t.Fatal(err)
		}
	}
}

func (p *Peer) read() (string, error) {
	ctx, cancel := context.WithTimeout(p.t.Context(), wstest.Patience)
	defer cancel()
	kind, data, err := p.Read(ctx)
	p.Kind = kind
	return string(data), err
}

// Any returns the next frame, even a heartbeat.
func (p *Peer) Any() string {
	p.t.Helper()
	frame, err := p.read()
	if err != nil {
		p.t.Fatal(err)
	}
	return frame
}

// Next returns the next frame that is not a heartbeat.
func (p *Peer) Next() string {
	p.t.Helper()
	for {
		if frame := p.Any(); !strings.HasPrefix(frame, "0 ") {
			return frame
		}
	}
}

// Want checks the next frame against a pattern, in which "…" stands for any text, and returns it.
func (p *Peer) Want(pattern string) string {
	p.t.Helper()
	frame := p.Next()
	if !matches(pattern, frame) {
		p.t.Fatalf("got the frame %.400q; want %q", frame, pattern)
	}
	return frame
}

func matches(pattern, text string) bool {
	parts := strings.Split(pattern, "…")
	text, ok := strings.CutPrefix(text, parts[0])
	if len(parts) == 1 {
		return ok && text == ""
	}
	for _, part := range parts[1 : len(parts)-1] {
		var found bool
		_, text, found = strings.Cut(text, part)
		ok = ok && found
	}
	return ok && strings.HasSuffix(text, parts[len(parts)-1])
}

// Ask is Send and then Want.
func (p *Peer) Ask(frame, pattern string) string {
	p.t.Helper()
	p.Send(frame)
	return p.Want(pattern)
}

// Closed checks how the connection ends, and returns the frames other than heartbeats that came first.
func (p *Peer) Closed(code websocket.StatusCode, reason string) (before []string) {
	p.t.Helper()
	frame, err := p.read()
	for ; err == nil; frame, err = p.read() {
		if !strings.HasPrefix(frame, "0 ") {
			before = append(before, frame)
		}
	}
	var got websocket.CloseError
	if !errors.As(err, &got) || got.Code != code || !matches(reason, got.Reason) {
		p.t.Fatalf("ended with %v; want %d %q", err, code, reason)
	}
	return before
}

// Publishing is the request that publishes a text.
func Publishing(id int, channel, text string) string {
	return fmt.Sprintf(`2 %d annal.Channels.publish {"channel":%q,"payload":{"Text":%q}}`, id, channel, text)
}
