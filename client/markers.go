package client

import (
	"context"
	"encoding/json"
	"net/http"
	"net/url"

	"github.com/annal-project/annal/protocol/mtw"
)

// Unread is how far the principal has read in a channel.
type Unread struct {
	Channel string `json:"channel"`
	ReadID  string `json:"read_id,omitempty"` // of the last record read, or "" if none was
	ReadSeq uint64 `json:"read_seq"`
	Unread  uint64 `json:"unread"` // how many messages follow it
}

// MarkRead moves the principal's read marker up to a message, or to the newest if id is "". A marker never moves back.
func (c *Client) MarkRead(ctx context.Context, channel, id string) (Unread, error) {
	query := url.Values{}
	setIfGiven(query, "id", id)
	return c.marker(ctx, http.MethodPut, channel, query)
}

// Unread returns the principal's read marker.
func (c *Client) Unread(ctx context.Context, channel string) (Unread, error) {
	return c.marker(ctx, http.MethodGet, channel, nil)
}

// Leave forgets the principal's read marker, which takes the channel out of its inbox. It ends no subscription.
func (c *Client) Leave(ctx context.Context, channel string) error {
	_, err := c.marker(ctx, http.MethodDelete, channel, nil)
	return err
}

func (c *Client) marker(ctx context.Context, method, channel string, query url.Values) (unread Unread, err error) {
	if err := mtw.ValidateChannel(channel); err != nil {
		return unread, badChannel(err)
	}
	err = c.do(ctx, request{method: method, path: channelPath(channel, "read"), query: query, repeat: repeatable}, &unread)
	return unread, err
}

// InboxOptions chooses a page of the inbox.
type InboxOptions struct {
	Pattern string // list every readable channel that matches, instead of the principal's own
	After   string // only names that sort after this one
	Limit   int
}

// InboxPage is part of the inbox, in name order.
type InboxPage struct {
	Channels []InboxChannel
	HasMore  bool
}

// InboxChannel is a channel's read marker, as in [Unread], and its last message.
type InboxChannel struct {
	Channel     string
	ReadID      string
	ReadSeq     uint64
	Unread      uint64
	LastMessage *Message // nil if the channel has none
	Raw         []byte   // the entry as received
}

// Inbox lists the channels that the principal has subscribed to, published to or marked, and those its rights name exactly.
func (c *Client) Inbox(ctx context.Context, opts InboxOptions) (InboxPage, error) {
	query := pageQuery(opts.After, opts.Limit)
	setIfGiven(query, "pattern", opts.Pattern)
	var body struct {
		Channels []json.RawMessage `json:"channels"`
		HasMore  bool              `json:"has_more"`
	}
	if err := c.get(ctx, "/v1/inbox", query, &body); err != nil {
		return InboxPage{}, err
	}
	page := InboxPage{Channels: make([]InboxChannel, len(body.Channels)), HasMore: body.HasMore}
	for i, raw := range body.Channels {
		var u Unread
		if err := json.Unmarshal(raw, &u); err != nil {
			return InboxPage{}, unreadable(err)
		}
		page.Channels[i] = InboxChannel{Channel: u.Channel, ReadID: u.ReadID, ReadSeq: u.ReadSeq, Unread: u.Unread, Raw: raw}
		if last := member(raw, "last_message"); last != nil {
			messages, err := decodeMessages(last)
			if err != nil {
				return InboxPage{}, err
			}
			page.Channels[i].LastMessage = &messages[0]
		}
	}
	return page, nil
}
