package broker

import (
	"cmp"
	"time"

	"github.com/oklog/ulid/v2"

	"github.com/annal-project/annal/replay"
	"github.com/annal-project/annal/store"
	"github.com/annal-project/annal/wal"
)

const (
	defaultPageSize = 100
	// MaxPageSize bounds the Limit of every listing.
	MaxPageSize = 1000
)

// Range selects a page. With After or Since it is the first from there on;
// otherwise it is the last. It ends at Before, if that is set.
type Range struct {
	After, Before *ulid.ULID
	Since         *time.Time
	// Limit is at most 1,000, and by default 100.
	Limit int
	// Changes adds to a channel's history the edits and deletions themselves.
	Changes bool
}

func pageSize(limit int) (int, error) {
	if limit < 0 || limit > MaxPageSize {
		return 0, BadRequest.Errorf("limit must be from 1 to %d", MaxPageSize)
	}
	return cmp.Or(limit, defaultPageSize), nil
}

func (b *Broker) span(r Range) (span replay.Span, err error) {
	if span.Limit, err = pageSize(r.Limit); err != nil {
		return span, err
	}
	switch span.Changes = r.Changes; {
	case r.After != nil && r.Since != nil:
		return span, BadRequest.Errorf("give only one of after and since")
	case r.After != nil:
		span.From, err = &replay.Place{After: *r.After}, b.holds(*r.After)
	case r.Since != nil:
		span.From = new(replay.Place)
		*span.From, err = b.reader.Since(*r.Since)
	}
	if r.Before != nil && err == nil {
		span.Before, err = max(wal.Position(*r.Before), 1), b.holds(*r.Before)
	}
	return span, err
}

func (r Range) details(action string) details {
	d := details{"action": action}
	if r.After != nil {
		d["after"] = r.After
	}
	if r.Before != nil {
		d["before"] = r.Before
	}
	if r.Since != nil {
		d["since"] = r.Since.UnixMilli()
	}
	return d
}

// read runs a query, which sees the session's own writes, and logs it or its refusal.
func read[T any](s *Session, channel string, d details, query func(*Principal) (T, error)) (result T, err error) {
	principal, err := s.admit(1)
	if err == nil {
		err = s.seeWrites()
	}
	if err == nil {
		result, err = query(principal)
	}
	if err != nil {
		var none T
		return none, s.Refuse(d["action"].(string), channel, s.broker.readFailed(err))
	}
	s.note(store.KindRead, channel, d)
	return result, nil
}

// Page is part of a channel's history, oldest first.
type Page = replay.Page

// History returns one page of a channel.
func (s *Session) History(channel string, r Range) (Page, error) {
	return read(s, channel, r.details("history"), func(principal *Principal) (Page, error) {
		run, err := s.broker.runIn(principal, channel)
		if run == nil && err == nil {
			err = principal.checkRead(channel)
		}
		if err != nil {
			return Page{}, err
		}
		span, err := s.broker.span(r)
		if err != nil {
			return Page{}, err
		}
		return s.broker.reader.History(channel, span)
	})
}

// ChannelInfo describes a channel.
type ChannelInfo struct {
	Name string `json:"name"`
	// FirstSeq is the oldest message held; it is Seq+1 if all have expired.
	FirstSeq uint64    `json:"first_seq"`
	Seq      uint64    `json:"seq"`
	LastID   ulid.ULID `json:"last_id"`
	Bytes    uint64    `json:"bytes"`
	Members  int       `json:"members"`
}

// ChannelPage is part of the list of channels, in name order.
type ChannelPage struct {
	Channels []ChannelInfo `json:"channels"`
	HasMore  bool          `json:"has_more"`
}

func (b *Broker) describe(name string, c store.Channel) ChannelInfo {
	return ChannelInfo{Name: name, FirstSeq: c.TrimmedSeq + 1, Seq: c.Seq, LastID: c.LastID, Bytes: c.Bytes, Members: b.presence.count(name)}
}

// Channels lists the channels that match a pattern, which may be empty, that
// sort after a name and that the principal may read.
func (s *Session) Channels(pattern, after string, limit int) (ChannelPage, error) {
	return read(s, pattern, details{"action": "channels"}, func(principal *Principal) (ChannelPage, error) {
		page := ChannelPage{Channels: []ChannelInfo{}}
		limit, err := pageSize(limit)
		if err != nil {
			return page, err
		}
		names, err := s.broker.channelNames(principal, pattern, after, limit+1)
		page.HasMore = len(names) > limit
		for i := 0; i < min(len(names), limit) && err == nil; i++ {
			var state store.Channel
			state, err = s.broker.index.Channel(names[i])
			page.Channels = append(page.Channels, s.broker.describe(names[i], state))
		}
		return page, err
	})
}

// channelNames looks only where the principal's rights are, so its cost does not
// depend on other people's channels.
func (b *Broker) channelNames(principal *Principal, pattern, after string, limit int) (names []string, err error) {
	pattern = cmp.Or(pattern, "*")
	if err := checkPattern(pattern); err != nil {
		return nil, err
	}
	for _, part := range principal.readable(pattern) {
		enough := len(names) + limit
		for next, more := after, true; more && err == nil && len(names) < enough; more = next != "" {
			next, err = b.reader.EachChannel(part, next, limit, func(name string, _ store.Channel) error {
				if principal.mayRead(name) {
					names = append(names, name)
				}
				return nil
			})
		}
		names = firstNames(names, limit)
	}
	return names, err
}

// Members returns who is subscribed to a channel now.
func (s *Session) Members(channel string) ([]Member, error) {
	return read(s, channel, details{"action": "presence"}, func(principal *Principal) ([]Member, error) {
		if err := principal.checkRead(channel); err != nil {
			return nil, err
		}
		return s.broker.presence.list(channel), nil
	})
}
