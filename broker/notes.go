package broker

import (
	"encoding/json"
	"strings"

	"github.com/annal-project/annal/protocol/mtw"
	"github.com/annal-project/annal/replay"
	"github.com/annal-project/annal/store"
	"github.com/annal-project/annal/wal"
)

// details are the body of a record that is not a message.
type details map[string]any

const maxUserAgentLen = 200

func (s *Session) userAgent() string {
	agent := s.peer.UserAgent
	return strings.ToValidUTF8(agent[:min(len(agent), maxUserAgentLen)], "")
}

// origin adds where the session comes from.
func (s *Session) origin(d details) details {
	if s.peer.Address != "" {
		d["address"] = s.peer.Address
	}
	if s.peer.UserAgent != "" {
		d["user_agent"] = s.userAgent()
	}
	return d
}

func (s *Session) detailed(kind wal.Kind, channel string, d details) *command {
	var content replay.Content
	if len(d) > 0 {
		data, _ := json.Marshal(d) // strings, numbers and IDs only
		content.Payload = mtw.Payload{Kind: mtw.KindJSON, Data: data}
	}
	c := s.command(kind, channel)
	c.setBody(content.Encode())
	return c
}

// note logs something that changes no state. It does not wait for the fsync, and
// is skipped once storage has failed, so that reads go on.
func (s *Session) note(kind wal.Kind, channel string, d details) {
	if s.broker.failure.Load() == nil {
		_ = s.broker.queue.put(s.detailed(kind, channel, d), true)
	}
}

// noteIfRoom is note at a bounded rate and without waiting, so the commit loop may call it.
func (s *Session) noteIfRoom(kind wal.Kind, channel string, d func() details) {
	if s.broker.failure.Load() == nil && s.broker.refusalRate.Allow() {
		_ = s.broker.queue.put(s.detailed(kind, channel, d()), false)
	}
}

// Refuse logs that a request was refused, and returns the refusal as an [*Error].
// The record has neither the request's body nor the error's text, which may quote it.
// Sessions log their own refusals; this is for those that a door makes.
func (s *Session) Refuse(action, channel string, err error) error {
	refusal := AsError(err)
	s.broker.CountRefusal(refusal)
	if mtw.ValidatePattern(channel) != nil {
		channel = ""
	}
	s.noteIfRoom(store.KindRefusal, channel, func() details { return details{"action": action, "reason": refusal.Reason} })
	return refusal
}

// noteOutcome logs a command that left no record of its own.
func (s *Session) noteOutcome(c *command) {
	if c.err != nil && c.record.Kind != kindBarrier && c.record.Kind != kindCut {
		c.err = s.Refuse(store.KindNames[c.record.Kind], c.record.Channel, c.err)
	} else if c.receipt.Duplicate {
		s.noteIfRoom(store.KindDuplicate, c.record.Channel, func() details { return details{"original": c.receipt.ID} })
	}
}
