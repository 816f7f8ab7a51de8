package client

import (
	"context"
	"encoding/json"
	"strings"
	"time"

	"github.com/annal-project/annal/protocol/mtw"
)

// This file keeps a subscription exact and its memory bounded. Client.mu is held throughout.
//
// A full queue first holds up the socket, briefly, which is all that a consumer slightly slower than a replay needs. If
// that does not make room, the subscription is paused at the server and what is still on its way is dropped. The
// server's log has it, and is asked again once the queue has drained, just as after a reconnect.
const (
	maxQueued       = 4 << 20
	messageOverhead = 256 // a Message and its strings, beyond Raw
	maxBackPressure = 100 * time.Millisecond
)

func cost(m *Message) int {
	if m.Payload.Kind == mtw.KindJSON {
		return messageOverhead + len(m.Raw)
	}
	return messageOverhead + len(m.Raw) + len(m.Payload.Data) // which may be a decoded copy
}

type subscribeMetadata struct {
	History   int    `json:"history,omitempty"`
	After     string `json:"after,omitempty"`
	Since     *int64 `json:"since,omitempty"`
	Durable   string `json:"durable,omitempty"`
	ManualAck bool   `json:"manual_ack,omitempty"`
	Echo      bool   `json:"echo"`
	Presence  bool   `json:"presence"`
}

// subscribe asks for what follows position, if there is a connection.
func (s *Subscription) subscribe() {
	if s.client.conn == nil {
		return
	}
	opts := s.opts
	metadata := subscribeMetadata{Durable: opts.Durable, ManualAck: opts.Durable != "", Echo: true, Presence: opts.Presence}
	if s.position != "" {
		metadata.After = s.position
	} else if since, ok := startTime(opts.Since, opts.FromStart); ok {
		metadata.Since = &since
	} else {
		metadata.History, metadata.After = opts.History, opts.After
	}
	encoded, _ := json.Marshal(metadata) // strings, numbers and booleans cannot fail
	s.live = false
	s.request = s.client.conn.request(mtw.Envelope{Type: mtw.TypeSubscribe, Channel: s.name, Metadata: encoded}, s.subscribed)
}

// startTime returns the Unix milliseconds that a pair of options asks for, if any.
func startTime(since time.Time, fromStart bool) (int64, bool) {
	return max(since.UnixMilli(), 0), fromStart || !since.IsZero()
}

func (s *Subscription) subscribed(answer *mtw.Envelope, refusal error) {
	switch {
	case answer.RefID != s.request: // paused or closed since
		return
	case refusal != nil:
		s.end(refusal)
		return
	case !s.opened:
		s.open(stringMember(answer.Payload.Data, "cursor"))
	case s.opts.Presence && !mtw.IsPattern(s.name):
		// Leaves may have been missed, and the server is about to name every member again.
		notice := mtw.Envelope{Type: mtw.TypeAck, Channel: s.name, Timestamp: time.Now().UnixMilli()}
		notice.Metadata = []byte(`{"event":"` + eventPresenceReset + `"}`)
		var m Message
		_ = decodeMessage(&m, &notice, notice.AppendJSON(nil)) // fails only on messages
		s.push(&m)
	}
	s.opened, s.live = true, true
	s.changed.fire()
}

// open sets the first position. Where the options name a fixed place they are kept until something arrives, so that a
// gap or reset notice that a lost connection swallowed comes again, and a time that is still to come is kept to.
func (s *Subscription) open(cursor string) {
	_, timed := startTime(s.opts.Since, s.opts.FromStart)
	durable := s.opts.Durable != ""
	if s.opts.After != "" && !durable {
		cursor = strings.ToUpper(s.opts.After) // positions are compared as text
	}
	if s.cursor = cursor; durable || !timed {
		s.position = cursor
	}
}

// sendAck needs a connection.
func (s *Subscription) sendAck(id string, handle answerHandler) {
	if s.paused { // the server takes an ack only from a subscriber
		s.subscribe()
		defer s.unsubscribe()
	}
	s.client.conn.request(mtw.Envelope{Type: mtw.TypeAck, Channel: s.name, RefID: id}, handle)
}

// suspend ignores what arrives until another subscribe is answered.
func (s *Subscription) suspend() { s.request, s.live = "", false }

func (s *Subscription) unsubscribe() {
	if s.request != "" {
		s.client.conn.request(mtw.Envelope{Type: mtw.TypeUnsubscribe, Channel: s.name}, nil)
	}
	s.suspend()
}

// advance returns the position that follows m, given the one before it.
func (s *Subscription) advance(position string, m *Message) string {
	switch {
	case m.ID != "":
		return m.ID
	case m.Event == eventReset:
		return stringMember(m.Metadata, "cursor")
	case m.Event == eventGap && m.Channel == s.name: // under a pattern, other channels may have messages inside the gap
		return max(position, stringMember(m.Metadata, "cursor"))
	}
	return position
}

func (s *Subscription) isBehind(m *Message) bool {
	place := m.ID
	if m.Event == eventGap {
		place = stringMember(m.Metadata, "cursor")
	}
	return place != "" && place <= s.position
}

func (s *Subscription) push(m *Message) {
	*s.queue.push() = *m
	s.queued += cost(m)
}

// deliver queues messages. It may release mu to wait for room.
func (s *Subscription) deliver(messages []Message) {
	for i := range messages {
		m := &messages[i]
		// A durable subscription starts again at its cursor, which may be behind what has been queued.
		if s.opts.Durable == "" || !s.isBehind(m) {
			s.position = s.advance(s.position, m)
			s.push(m)
		}
	}
	s.changed.fire()
	if s.queued <= maxQueued {
		return
	}
	ctx, cancel := context.WithTimeout(context.Background(), maxBackPressure)
	defer cancel()
	if s.client.await(ctx, &s.drained) != nil && s.queued > maxQueued/2 {
		s.paused = true
		s.unsubscribe()
	}
}

// release accounts for bytes that have left the queue.
func (s *Subscription) release(bytes int) {
	if s.queued -= bytes; s.queued > maxQueued/2 {
		return
	}
	s.drained.fire()
	if s.paused && s.queued <= maxQueued/4 {
		s.paused = false
		s.subscribe()
	}
}
