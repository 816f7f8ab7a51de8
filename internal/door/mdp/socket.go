package mdp

import (
	"context"
	"errors"
	"net/http"
	"strings"

	"github.com/coder/websocket"

	"github.com/annal-project/annal/broker"
	"github.com/annal-project/annal/internal/wsio"
	"github.com/annal-project/annal/protocol/mdp"
	"github.com/annal-project/annal/protocol/mtw"
)

const (
	modeSocket = "ws"
	// maxCloseReason is what fits a close frame.
	maxCloseReason = 123
)

var errGone = websocket.CloseError{Code: websocket.StatusGoingAway, Reason: "gone"}

func (d *Door) serveSocket(w http.ResponseWriter, r *http.Request) {
	c, err := d.accept(r, modeSocket)
	if err != nil {
		writeError(w, err)
		return
	}
	ws, err := wsio.Accept(w, r, &websocket.AcceptOptions{InsecureSkipVerify: true}, d.opts.WriteTimeout)
	if err != nil { // Accept has answered
		c.stop(errGone)
		return
	}
	if c.socket.Store(ws); c.ctx.Err() != nil { // it may have been closed without its socket
		closeSocket(ws, context.Cause(c.ctx))
		return
	}
	go c.read(ws)
	go c.write(ws)
}

func (c *conn) read(ws *wsio.Conn) {
	for c.ctx.Err() == nil {
		switch kind, data, err := ws.ReadMessage(c.messageLimit()); {
		case errors.Is(err, mtw.ErrTooLarge):
			c.stop(c.counted(broker.TooLarge.Errorf("%v", err)))
		case websocket.CloseStatus(err) >= 0:
			c.stop(errNormal)
		case err != nil:
			c.stop(errGone)
		case kind != websocket.MessageText:
			c.stop(c.counted(websocket.CloseError{Code: websocket.StatusUnsupportedData, Reason: "messages are text"}))
		default:
			if m, err := mdp.Decode(data); err != nil {
				c.stop(c.counted(err))
			} else {
				_ = c.handle(m) // an error has stopped the connection
			}
		}
	}
}

func (c *conn) write(ws *wsio.Conn) {
	for m := c.next(c.ctx); m != nil; m = c.next(c.ctx) {
		if ws.Write(context.Background(), websocket.MessageText, mdp.Encode(m)) != nil {
			c.stop(errGone)
		}
	}
}

func closeSocket(ws *wsio.Conn, why error) {
	closing, ok := errors.AsType[websocket.CloseError](why)
	if !ok {
		refusal := broker.AsError(why)
		text := refusal.Reason + ": " + refusal.Message
		closing = websocket.CloseError{Code: websocket.StatusPolicyViolation, Reason: strings.ToValidUTF8(text[:min(len(text), maxCloseReason)], "")}
		if refusal.Code == http.StatusRequestEntityTooLarge {
			closing.Code = websocket.StatusMessageTooBig
		} else if refusal.Code >= http.StatusInternalServerError {
			closing.Code = websocket.StatusInternalError
		}
	}
	_ = ws.Close(closing.Code, closing.Reason) // the peer may have gone
	ws.Abort()
}
