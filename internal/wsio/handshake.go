package wsio

import (
	"bufio"
	"context"
	"io"
	"net"
	"net/http"
	"net/http/httptrace"
	"time"

	"github.com/coder/websocket"
)

// Accept is [websocket.Accept] over a gathering socket. A write fails once the peer has taken nothing for writeTimeout;
// zero means never. The connection keeps no reference to w or r, so the handler may hand it to a goroutine and return.
func Accept(w http.ResponseWriter, r *http.Request, opts *websocket.AcceptOptions, writeTimeout time.Duration) (*Conn, error) {
	h := &hijacker{ResponseWriter: w, writeTimeout: writeTimeout}
	ws, err := websocket.Accept(h, r, opts)
	if err != nil {
		return nil, err
	}
	return newConn(ws, h.socket, false), nil
}

type hijacker struct {
	http.ResponseWriter
	writeTimeout time.Duration
	socket       *socket
}

func (h *hijacker) Hijack() (net.Conn, *bufio.ReadWriter, error) {
	conn, buffers, err := http.NewResponseController(h.ResponseWriter).Hijack()
	if err != nil {
		return nil, nil, err
	}
	h.socket = newSocket(conn, conn, h.writeTimeout)
	if h.socket.direct = newDirect(conn); h.socket.direct != nil && buffers.Reader.Buffered() > 0 {
		early := newBuffer(buffers.Reader.Buffered())
		early.data = early.data[:buffers.Reader.Buffered()]
		_, _ = buffers.Read(early.data) // they are all there
		h.socket.add(early)
	}
	buffers.Writer.Reset(h.socket) // the library redirects the reader itself, keeping what it has buffered
	return hijacked{h.socket, addressed{conn}}, buffers, nil
}

// hijacked is a socket in the shape of a net.Conn, whose other methods it takes from one level further down.
type hijacked struct {
	*socket
	addressed
}

type addressed struct{ net.Conn }

// Dial is [websocket.Dial] over a gathering socket, with the write timeout of [Accept].
func Dial(ctx context.Context, url string, opts *websocket.DialOptions, writeTimeout time.Duration) (*Conn, *http.Response, error) {
	var options websocket.DialOptions
	if opts != nil {
		options = *opts
	}
	client := *http.DefaultClient
	if options.HTTPClient != nil {
		client = *options.HTTPClient
	}
	u := &upgrader{transport: client.Transport, writeTimeout: writeTimeout}
	if u.transport == nil {
		u.transport = http.DefaultTransport
	}
	client.Transport, options.HTTPClient = u, &client
	ws, response, err := websocket.Dial(ctx, url, &options)
	if err != nil {
		return nil, response, err
	}
	return newConn(ws, u.socket, true), response, nil
}

// An upgrader wraps the stream that a successful handshake yields, leaving proxies and TLS to the caller's transport.
type upgrader struct {
	transport    http.RoundTripper
	writeTimeout time.Duration
	socket       *socket
}

func (u *upgrader) RoundTrip(r *http.Request) (*http.Response, error) {
	var conn net.Conn
	trace := &httptrace.ClientTrace{GotConn: func(info httptrace.GotConnInfo) { conn = info.Conn }}
	response, err := u.transport.RoundTrip(r.WithContext(httptrace.WithClientTrace(r.Context(), trace)))
	if err != nil {
		return nil, err
	}
	if stream, ok := response.Body.(io.ReadWriteCloser); ok && response.StatusCode == http.StatusSwitchingProtocols {
		u.socket = newSocket(stream, conn, u.writeTimeout)
		// A caller's own transport or connection may do more than pass bytes on.
		_, isPlain := u.transport.(*http.Transport)
		if tcp, isTCP := conn.(*net.TCPConn); isPlain && isTCP {
			u.socket.direct, u.socket.buffered = newDirect(tcp), true
		}
		response.Body = u.socket
	}
	return response, nil
}
