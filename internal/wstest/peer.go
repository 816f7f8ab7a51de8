// Package wstest is a raw peer for tests that talk to a server through its sockets.
//
// It shares no code with the server's codec, so a fault there cannot cancel itself
// out. It reads only when asked to: a peer that is left alone answers no ping and
// confirms nothing, like a client that has hung.
package wstest

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/coder/websocket"
)

// Patience bounds every wait. It only turns a hang into a failure.
const Patience = 30 * time.Second

// MaxBody is the largest envelope that the protocol allows.
const MaxBody = 10 << 20

// Mode is how a peer frames its messages.
type Mode string

// The modes.
const (
	Text   Mode = "text"
	Framed Mode = "framed"
	Batch  Mode = "batch" // framed, with batch=1
)

// EachMode runs a parallel subtest for each mode.
func EachMode(t *testing.T, test func(*testing.T, Mode)) {
	t.Parallel()
	for _, mode := range []Mode{Text, Framed, Batch} {
		t.Run(string(mode), func(t *testing.T) { t.Parallel(); test(t, mode) })
	}
}

// The frame types.
const (
	FrameJSON byte = iota + 1
	FrameRaw
	FramePing
	FramePong
)

const (
	magic     = "MTW\x01"
	headerLen = len(magic) + 5
)

// Frame returns one frame.
func Frame(kind byte, body string) []byte {
	return append(binary.BigEndian.AppendUint32(append([]byte(magic), kind), uint32(len(body))), body...)
}

// Peer is one connection, for one goroutine. Open, Write and Read return their
// errors; the other methods fail the test.
type Peer struct {
	Conn *websocket.Conn
	// Mode may change between Text and the mode that was dialled.
	Mode Mode
	// ManualPong makes Read return ping frames instead of answering them.
	ManualPong bool
	// IgnorePings leaves WebSocket pings unanswered even while reading.
	IgnorePings bool

	t       testing.TB
	unread  []byte     // the frames left in the last message
	skipped []Envelope // passed over while waiting for an answer
	lastID  int
}

// Open connects to /ws at host:port. Each parameter is name=value, already escaped.
func Open(t testing.TB, addr string, mode Mode, params ...string) (*Peer, error) {
	query := strings.Join(params, "&")
	if mode == Batch {
		query = strings.TrimSuffix("batch=1&"+query, "&")
	}
	ctx, cancel := context.WithTimeout(context.Background(), Patience)
	defer cancel()
	p := &Peer{Mode: mode, t: t}
	options := &websocket.DialOptions{HTTPClient: httpClient, OnPingReceived: func(context.Context, []byte) bool { return !p.IgnorePings }}
	conn, _, err := websocket.Dial(ctx, "ws://"+addr+"/ws?"+query, options) //nolint:bodyclose // the library owns it
	if err != nil {
		return nil, err
	}
	conn.SetReadLimit(int64(headerLen + MaxBody))
	p.Conn = conn
	t.Cleanup(p.Drop)
	return p, nil
}

// Dial is [Open] for a connection that must succeed.
func Dial(t testing.TB, addr string, mode Mode, params ...string) *Peer {
	t.Helper()
	p, err := Open(t, addr, mode, params...)
	if err != nil {
		t.Fatalf("dial: %v", err)
	}
	return p
}

// Drop closes the socket without a word.
func (p *Peer) Drop() { _ = p.Conn.CloseNow() }

// Write sends envelopes as they are given: in one message in Batch mode, else in one each.
func (p *Peer) Write(envelopes ...string) (err error) {
	var batch []byte
	for _, envelope := range envelopes {
		switch p.Mode {
		case Text:
			err = errors.Join(err, p.write(websocket.MessageText, []byte(envelope)))
		case Framed:
			err = errors.Join(err, p.write(websocket.MessageBinary, Frame(FrameJSON, envelope)))
		case Batch:
			batch = append(batch, Frame(FrameJSON, envelope)...)
		}
	}
	if batch != nil {
		return p.write(websocket.MessageBinary, batch)
	}
	return err
}

func (p *Peer) write(kind websocket.MessageType, data []byte) error {
	ctx, cancel := context.WithTimeout(context.Background(), Patience)
	defer cancel()
	return p.Conn.Write(ctx, kind, data)
}

// Read returns the next envelope or control frame, and checks its framing.
func (p *Peer) Read() (Envelope, error) {
	if len(p.skipped) > 0 {
		e := p.skipped[0]
		p.skipped = p.skipped[1:]
		return e, nil
	}
	return p.read()
}

func (p *Peer) read() (Envelope, error) {
	for {
		kind, body, err := p.nextFrame()
		switch {
		case err != nil:
			return Envelope{}, err
		case kind == FrameJSON:
			return Parse(body)
		case kind != FramePing || p.ManualPong:
			return Envelope{Frame: kind}, nil
		}
		// A failed write must not hide what is still to be read.
		_ = p.write(websocket.MessageBinary, Frame(FramePong, ""))
	}
}

func (p *Peer) nextFrame() (kind byte, body []byte, err error) {
	if len(p.unread) == 0 {
		ctx, cancel := context.WithTimeout(context.Background(), Patience)
		defer cancel()
		messageType, data, err := p.Conn.Read(ctx)
		switch {
		case err != nil:
			return 0, nil, err
		case (messageType == websocket.MessageText) != (p.Mode == Text):
			return 0, nil, fmt.Errorf("a %s peer was sent a %v: %.200q", p.Mode, messageType, data)
		case p.Mode == Text:
			return FrameJSON, data, nil
		}
		p.unread = data
	}
	data := p.unread
	if len(data) < headerLen || string(data[:len(magic)]) != magic {
		return 0, nil, fmt.Errorf("not a frame: %.200q", data)
	}
	end := headerLen + int(binary.BigEndian.Uint32(data[len(magic)+1:]))
	if end > len(data) || end < len(data) && p.Mode != Batch {
		return 0, nil, fmt.Errorf("a frame of %d bytes in a message of %d", end, len(data))
	}
	p.unread = data[end:]
	return data[len(magic)], data[headerLen:end], nil
}
