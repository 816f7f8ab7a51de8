package httpapi

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"time"

	"github.com/annal-project/annal/broker"
	"github.com/annal-project/annal/internal/human"
	"github.com/annal-project/annal/protocol/mtw"
)

func (a *api) events(c *call) error {
	opts := c.Start(c.channel())
	if err := c.checked(); err != nil {
		return err
	}
	if last := c.r.Header.Get("Last-Event-ID"); last != "" {
		id, err := human.ParseULID(last)
		if err != nil {
			return badInput{broker.BadCursor.Errorf("Last-Event-ID: %v", err)}
		}
		opts = broker.Subscribe{Channel: opts.Channel, After: &id}
	}
	ctx, cancel := context.WithCancel(c.r.Context())
	defer cancel()
	defer context.AfterFunc(a.Stopping, cancel)()
	sub, err := c.session.Subscribe(ctx, opts)
	if err != nil {
		return err
	}
	if sub.Spent() { // this is what stops an EventSource from reconnecting
		c.w.WriteHeader(http.StatusNoContent)
		return nil
	}
	c.w.Header().Set("Content-Type", "text/event-stream; charset=utf-8")
	c.w.Header().Set("X-Accel-Buffering", "no") // or nginx holds the events back
	var stream []byte
	if !sub.Reset() { // else the reset event carries it, so that it cannot be missed
		stream = fmt.Appendf(nil, "id: %s\n\n", sub.Start())
	}
	for ended := false; c.r.Method != http.MethodHead; {
		if _, err := c.w.Write(stream); err != nil || c.w.flush() != nil || ended {
			break
		}
		wait, stopWaiting := context.WithTimeout(ctx, a.KeepAlive)
		delivery, err := sub.Next(wait)
		stopWaiting()
		switch {
		case ctx.Err() != nil:
			return nil
		case errors.Is(err, context.DeadlineExceeded):
			stream = []byte(": keep-alive\n\n")
		case err != nil:
			data, _ := json.Marshal(broker.AsError(err)) // strings and a number
			stream, ended = fmt.Appendf(nil, "event: error\ndata: %s\n\n", data), true
		default:
			stream = appendEvents(nil, delivery)
			ended = !mtw.IsPattern(opts.Channel) && slices.ContainsFunc(delivery.Messages, (*broker.Message).EndsRun)
		}
	}
	return nil
}

func appendEvents(dst []byte, d broker.Delivery) []byte {
	for _, notice := range d.Notices {
		if dst = fmt.Appendf(dst, "event: %s\n", notice.Event); notice.Cursor != nil {
			dst = fmt.Appendf(dst, "id: %s\n", notice.Cursor)
		}
		metadata, _ := json.Marshal(notice) // strings and numbers
		e := mtw.Envelope{ID: notice.Event, Type: mtw.TypeAck, Channel: notice.Channel, Metadata: metadata, Timestamp: time.Now().UnixMilli()}
		dst = append(e.AppendJSON(append(dst, "data: "...)), "\n\n"...)
	}
	for _, m := range d.Messages {
		dst = append(append(append(dst, "id: "...), m.ID.String()...), "\ndata: "...)
		dst = append(appendOnOneLine(dst, m), "\n\n"...)
	}
	return dst
}

// appendOnOneLine relies on a raw line break in JSON being only white space.
func appendOnOneLine(dst []byte, m *broker.Message) []byte {
	start := len(dst)
	dst = m.AppendEnvelope(dst)
	for i := start; i < len(dst); i++ {
		if dst[i] == '\n' || dst[i] == '\r' {
			dst[i] = ' '
		}
	}
	return dst
}
