package mdp

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"strconv"
	"time"

	"github.com/annal-project/annal/broker"
	"github.com/annal-project/annal/protocol/mdp"
)

const (
	modeLoop = "http-loop"
	// maxPoll is inside the five seconds after which the Python client gives up.
	maxPoll = 4 * time.Second
	// unknownDelay slows the Go and Java clients, which answer a refusal by polling again at once.
	unknownDelay = time.Second
)

var errNoSession = broker.NotFound.Errorf("no such session; connect again")

func (d *Door) connectLoop(w http.ResponseWriter, r *http.Request) {
	c, err := d.accept(r, modeLoop)
	if err != nil {
		writeError(w, err)
		return
	}
	writeJSON(w, http.StatusOK, map[string]string{"sessionId": c.id})
}

func (d *Door) loopOf(r *http.Request) *conn {
	d.mu.Lock()
	defer d.mu.Unlock()
	c := d.conns[cmp.Or(r.Header.Get("X-Mdp-Session-Id"), r.URL.Query().Get("sessionId"))]
	if c == nil || c.mode != modeLoop || c.ctx.Err() != nil {
		return nil
	}
	return c
}

// allow moves the server's deadlines, for a request that takes this much longer.
func (d *Door) allow(w http.ResponseWriter, wait time.Duration) {
	control, deadline := http.NewResponseController(w), time.Now().Add(wait+d.opts.WriteTimeout)
	_, _ = control.SetReadDeadline(deadline), control.SetWriteDeadline(deadline) // they fail only if the peer has gone
}

// readMember returns one member of the JSON object in a request's body, or nil.
func readMember(w http.ResponseWriter, r *http.Request, name string, limit int) (json.RawMessage, error) {
	body, err := io.ReadAll(http.MaxBytesReader(w, r.Body, int64(limit)))
	if errors.As(err, new(*http.MaxBytesError)) {
		return nil, broker.TooLarge.Errorf("the body is over the limit of %d bytes", limit)
	}
	var members map[string]json.RawMessage
	if err != nil || len(body) > 0 && json.Unmarshal(body, &members) != nil {
		return nil, broker.BadRequest.Errorf("the body must be a JSON object with %q", name)
	}
	return members[name], nil
}

func (d *Door) send(w http.ResponseWriter, r *http.Request) {
	c := d.loopOf(r)
	if c == nil {
		writeError(w, errNoSession)
		return
	}
	if c.session.Load() != nil {
		d.allow(w, 0)
	}
	m, err := readMessage(w, r, c.messageLimit())
	if err != nil {
		writeError(w, c.counted(err))
		return
	}
	if c.session.Load() == nil {
		c.offerAgain(d.offerOf(r))
	}
	if err := c.handle(m); err != nil {
		writeError(w, err)
		return
	}
	writeJSON(w, http.StatusAccepted, map[string]bool{"ok": true})
}

func readMessage(w http.ResponseWriter, r *http.Request, limit int) (*mdp.Message, error) {
	raw, err := readMember(w, r, "message", limit)
	if err != nil {
		return nil, err
	}
	if raw == nil {
		return nil, errors.New(`the body needs "message"`)
	}
	return mdp.Decode(raw)
}

// offerAgain is for the Rust client, which sends its headers with every request but the first.
func (c *conn) offerAgain(later offer) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.offered.Token, c.offered.cookie = cmp.Or(later.Token, c.offered.Token), cmp.Or(later.cookie, c.offered.cookie)
}

func (d *Door) poll(w http.ResponseWriter, r *http.Request) {
	d.allow(w, maxPoll)
	c := d.loopOf(r)
	if c == nil {
		select {
		case <-time.After(unknownDelay):
		case <-r.Context().Done():
		}
		writeError(w, errNoSession)
		return
	}
	if r.Method == http.MethodHead { // which would take a call and not deliver it
		w.WriteHeader(http.StatusNoContent)
		return
	}
	wait := maxPoll
	if millis, err := strconv.ParseInt(r.URL.Query().Get("waitMs"), 10, 32); err == nil && millis > 0 {
		wait = min(wait, time.Duration(millis)*time.Millisecond)
	}
	ctx, cancel := context.WithTimeout(r.Context(), wait)
	defer cancel()
	if earlier := c.endPoll.Swap(&cancel); earlier != nil {
		(*earlier)()
	}
	c.touch()
	switch m := c.next(ctx); {
	case m != nil:
		writeJSON(w, http.StatusOK, map[string]any{"message": m})
	case c.ctx.Err() != nil:
		writeError(w, broker.NotFound.Errorf("the session has ended: %s", reasonOf(context.Cause(c.ctx))))
	default:
		w.WriteHeader(http.StatusNoContent)
	}
}

func (d *Door) disconnect(w http.ResponseWriter, r *http.Request) {
	if c := d.loopOf(r); c != nil {
		c.stop(errNormal)
		c.close() // so that the answer means it has gone
	}
	w.WriteHeader(http.StatusNoContent)
}
