package broker

import (
	"context"
	"encoding/json"
	"slices"

	"github.com/oklog/ulid/v2"

	"github.com/annal-project/annal/protocol/mtw"
	"github.com/annal-project/annal/replay"
	"github.com/annal-project/annal/store"
)

// markerRule says what a marker command does.
type markerRule uint8

const (
	markMessage markerRule = iota // or, with Forget, removes the marker
	markNewest
	markNothing // creates a marker before the first message, if there is none
)

// Unread is how far a principal has read a channel.
type Unread struct {
	Channel string `json:"channel"`
	// ReadID and ReadSeq are the last record read; both are zero if none was.
	ReadID  ulid.ULID `json:"read_id,omitzero"`
	ReadSeq uint64    `json:"read_seq"`
	Unread  uint64    `json:"unread"`
}

// MarkRead moves the principal's read marker forward to a message, or with nil to
// the newest. A marker never moves back.
func (s *Session) MarkRead(ctx context.Context, channel string, id *ulid.ULID) (Unread, error) {
	principal, err := s.admit(1)
	if err == nil {
		err = principal.checkRead(channel)
	}
	if err != nil {
		return Unread{}, s.Refuse("marker", channel, err)
	}
	c := s.markerCommand(channel, store.MarkerArgs{}, markNewest)
	if id != nil {
		c = s.markerCommand(channel, store.MarkerArgs{ID: *id}, markMessage)
	}
	if _, err := s.submitAndWait(ctx, c); err != nil {
		return Unread{}, err
	}
	unread, err := s.unread(channel)
	return unread, s.broker.readFailed(err)
}

// Leave forgets the principal's read marker, which takes the channel out of its inbox.
func (s *Session) Leave(ctx context.Context, channel string) error {
	_, err := s.admit(1)
	if err == nil {
		err = checkChannel(channel)
	}
	if err != nil {
		return s.Refuse("marker", channel, err)
	}
	_, err = s.submitAndWait(ctx, s.markerCommand(channel, store.MarkerArgs{Forget: true}, markMessage))
	return err
}

// join puts a channel in a person's inbox, without waiting.
func (s *Session) join(channel string) {
	if _, found, err := s.marker(channel); !found && err == nil && s.broker.Ready() == nil {
		s.submit(s.markerCommand(channel, store.MarkerArgs{}, markNothing), func(Receipt, error) {})
	}
}

func (s *Session) marker(channel string) (store.Entry, bool, error) {
	return s.broker.index.Get(store.Markers, store.AppendKey(nil, s.peer.Principal.ID, channel))
}

func (s *Session) markerCommand(channel string, args store.MarkerArgs, rule markerRule) *command {
	c := s.detailed(store.KindMarker, channel, nil)
	c.record.Args, c.markerRule = args.Append(nil), rule
	return c
}

func (d *decider) decideMarker(c *command) {
	r, args := &c.record, store.ParseMarkerArgs(c.record.Args)
	current, exists := d.get(store.Markers, r.Principal, r.Channel)
	state := d.tx.Channel(r.Channel)
	if state.Dropped { // as it will be once the index has forgotten it
		state = store.Channel{}
	}
	switch {
	case args.Forget, c.markerRule == markNothing:
	case c.markerRule == markNewest:
		args.Seq, args.ID = state.Seq, state.LastID
	case args.ID.Compare(state.TrimmedID) <= 0: // expired, so nothing up to it is unread anyway
		args = store.MarkerArgs{}
	default:
		message := d.message(r.Channel, args.ID)
		if message == nil {
			c.err = noSuchMessage(r.Channel, args.ID)
			return
		}
		args.Seq = message.Seq
	}
	if args.Forget == exists || exists && args.Seq > current.Number {
		r.Args = args.Append(nil)
		d.append(c)
	}
}

func (s *Session) unread(channel string) (Unread, error) {
	marker, _, err := s.marker(channel)
	if err != nil {
		return Unread{}, err
	}
	state, err := s.broker.index.Channel(channel)
	if err != nil {
		return Unread{}, err
	}
	count, err := s.broker.reader.Unread(channel, state, marker)
	return Unread{Channel: channel, ReadID: marker.ID, ReadSeq: marker.Number, Unread: count}, err
}

// Unread returns the principal's read marker and unread count in one channel.
func (s *Session) Unread(channel string) (Unread, error) {
	return read(s, channel, details{"action": "unread"}, func(principal *Principal) (Unread, error) {
		if err := principal.checkRead(channel); err != nil {
			return Unread{}, err
		}
		return s.unread(channel)
	})
}

// InboxChannel is one of a principal's channels.
type InboxChannel struct {
	Unread
	// LastMessage is an envelope, or empty if the channel has no message.
	LastMessage json.RawMessage `json:"last_message,omitempty"`
}

// InboxPage is part of a principal's channels, in name order.
type InboxPage struct {
	Channels []InboxChannel `json:"channels"`
	HasMore  bool           `json:"has_more"`
}

// inboxBytes bounds a page's last messages, unless it has only one.
const inboxBytes = 8 << 20

// Inbox lists the principal's channels that sort after a name: those it has subscribed
// to, published to or marked, and those its rights name exactly. With a pattern it
// lists instead every channel that matches and that it may read.
func (s *Session) Inbox(pattern, after string, limit int) (InboxPage, error) {
	return read(s, pattern, details{"action": "inbox"}, func(principal *Principal) (InboxPage, error) {
		page := InboxPage{Channels: []InboxChannel{}}
		limit, err := pageSize(limit)
		if err != nil {
			return page, err
		}
		names, err := s.inboxNames(principal, pattern, after, limit+1)
		if err != nil {
			return page, err
		}
		size := 0
		for i, name := range names {
			entry, err := s.inboxChannel(name)
			if err != nil {
				return page, err
			}
			size += len(entry.LastMessage) + 2*len(name) + 128
			if page.HasMore = i == limit || i > 0 && size > inboxBytes; page.HasMore {
				break
			}
			page.Channels = append(page.Channels, entry)
		}
		return page, nil
	})
}

func (s *Session) inboxNames(principal *Principal, pattern, after string, limit int) ([]string, error) {
	if pattern != "" {
		return s.broker.channelNames(principal, pattern, after, limit)
	}
	var names []string
	id := s.peer.Principal.ID
	err := s.broker.index.Range(store.Markers, store.AppendKey(nil, id), store.AppendKey(nil, id, after), func(key string, _ store.Entry) bool {
		if name := store.LastKeyPart(key); name > after && principal.mayRead(name) {
			names = append(names, name)
		}
		return len(names) < limit
	})
	for _, right := range principal.Subscribe {
		if !mtw.IsPattern(right) && !isReserved(right) && right > after {
			names = append(names, right)
		}
	}
	return firstNames(names, limit), err
}

func firstNames(names []string, limit int) []string {
	slices.Sort(names)
	names = slices.Compact(names)
	return names[:min(len(names), limit)]
}

func (s *Session) inboxChannel(name string) (entry InboxChannel, err error) {
	if entry.Unread, err = s.unread(name); err != nil {
		return entry, err
	}
	last, err := s.broker.reader.History(name, replay.Span{Limit: 1})
	if err == nil && len(last.Messages) > 0 {
		entry.LastMessage = last.Messages[0].AppendEnvelope(nil)
	}
	return entry, err
}
