// Package mist is the MIST door: envelopes over HTTP, inference as runs, traces, and
// forwarding to peers.
package mist

import (
	"context"
	"errors"
	"io"
	"log/slog"
	"net/http"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/oklog/ulid/v2"

	"github.com/annal-project/annal/broker"
	"github.com/annal-project/annal/internal/door"
)

// Options configure the door.
type Options struct {
	Broker *broker.Broker
	Gate   door.Gate
	Logger *slog.Logger
	// Stopping ends when the server begins to shut down.
	Stopping       context.Context
	MaxMessageSize int
	// StallTimeout is how long a peer may send or take nothing in mid-request.
	StallTimeout time.Duration

	AllowBadChecksums bool
	// Wait is how long a request waits for an inference, unless it prefers otherwise.
	Wait         time.Duration
	DefaultAgent string
	Models       []Model
	Forwards     []Forward
}

// Door serves MIST peers.
type Door struct {
	Options
	started time.Time
	// node names this process in the route that a forwarded message has taken.
	node string

	mu sync.Mutex
	// unattended are the runs whose response is awaited in the background. It is nil after Shutdown.
	unattended map[ulid.ULID]bool
	background sync.WaitGroup
}

// Start adds the door's routes and begins forwarding.
func Start(mux *http.ServeMux, opts Options) (*Door, error) {
	d := &Door{Options: opts, started: time.Now(), node: newNodeID(), unattended: map[ulid.ULID]bool{}}
	if err := d.startForwarding(); err != nil {
		return nil, err
	}
	for _, route := range []struct {
		method, path string
		handle       func(*call) error
	}{
		{"POST", "/mist", d.receive},
		{"POST", "/mist/{$}", d.receive},
		{"POST", "/mist/import", d.importLines},
		{"GET", "/mist/traces/{id}", d.trace},
		{"GET", "/mist/runs/{id}/spans", d.runSpans},
	} {
		mux.Handle(route.method+" "+route.path, d.handler(route.handle))
		mux.HandleFunc(route.path, func(w http.ResponseWriter, r *http.Request) {
			w.Header().Set("Allow", route.method)
			writeError(w, r, &broker.Error{Code: http.StatusMethodNotAllowed, Reason: string(broker.BadRequest), Message: "this route takes " + route.method})
		})
	}
	mux.Handle("POST /{$}", d.handler(d.receive))
	d.background.Go(d.resumeInferences)
	return d, nil
}

// Shutdown waits for the background work, which ends with Options.Stopping.
func (d *Door) Shutdown(context.Context) {
	d.mu.Lock()
	d.unattended = nil
	d.mu.Unlock()
	d.background.Wait()
}

// call is one admitted request.
type call struct {
	http.ResponseWriter
	r       *http.Request
	peer    broker.Peer
	session *broker.Session
	stall   time.Duration
}

// handler admits a request. handle returns an error only before it writes.
func (d *Door) handler(handle func(*call) error) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		c := &call{ResponseWriter: w, r: r, peer: door.PeerOf(r, broker.DoorMIST), stall: d.StallTimeout}
		credentials := door.CredentialsOf(r)
		c.peer.Secret = credentials.Token
		w.Header().Set("X-Content-Type-Options", "nosniff")
		w.Header().Set("Cache-Control", "no-store")
		var err error
		if c.peer.Principal, err = d.Gate.Admit(credentials); err != nil {
			d.Broker.CountRefusal(err)
		} else if c.session, err = d.Broker.Attach(c.peer); err == nil {
			defer c.session.Close("normal")
			err = handle(c)
		}
		if err != nil {
			writeError(c, r, err)
		}
	})
}

// writeError answers in plain text, as MIST's servers do, unless the peer asks for Annal's own form.
func writeError(w http.ResponseWriter, r *http.Request, err error) {
	if strings.Contains(r.Header.Get("Accept"), "application/problem+json") {
		door.WriteProblem(w, err)
		return
	}
	refusal := broker.AsError(err)
	switch refusal.Code {
	case http.StatusUnauthorized:
		w.Header().Set("WWW-Authenticate", "Bearer")
	case http.StatusTooManyRequests:
		w.Header().Set("Retry-After", "1")
	}
	http.Error(w, refusal.Message, refusal.Code)
}

const (
	// pace is how much a peer must send or take within the stall timeout.
	pace = 32 << 10
	// maxSkipped is how much of an oversized body is read and dropped, so that its sender sees the answer.
	maxSkipped = 64 << 20
)

func (c *call) moveWriteDeadline() {
	_ = http.NewResponseController(c.ResponseWriter).SetWriteDeadline(time.Now().Add(c.stall)) // every server's writer has deadlines
}

func (c *call) WriteHeader(status int) {
	c.moveWriteDeadline()
	c.ResponseWriter.WriteHeader(status)
}

func (c *call) Write(data []byte) (written int, err error) {
	for part := range slices.Chunk(data, pace) {
		c.moveWriteDeadline()
		n, err := c.ResponseWriter.Write(part)
		if written += n; err != nil {
			return written, err
		}
	}
	return written, nil
}

func (c *call) writeJSON(body []byte) {
	c.Header().Set("Content-Type", "application/json")
	_, _ = c.Write(append(slices.Clip(body), '\n')) // the peer may have gone
}

func (c *call) readBody(limit int) ([]byte, error) {
	control := http.NewResponseController(c.ResponseWriter)
	var body []byte
	for size := 0; size <= limit+maxSkipped; {
		_ = control.SetReadDeadline(time.Now().Add(c.stall)) // as in moveWriteDeadline
		part, err := io.ReadAll(io.LimitReader(c.r.Body, pace))
		if err != nil {
			return nil, errors.New("the body did not arrive whole")
		}
		if size += len(part); size <= limit {
			body = append(body, part...)
		}
		if len(part) == pace {
			continue
		}
		if _ = control.SetReadDeadline(time.Time{}); size <= limit {
			return body, nil
		}
		break
	}
	return nil, broker.TooLarge.Errorf("the body is over the limit of %d bytes", limit)
}
