package client

import (
	"context"
	"encoding/json"
	"net/url"
	"strconv"
	"time"

	"github.com/annal-project/annal/protocol/mtw"
)

// HistoryOptions chooses a page. With no position it is the newest page. Set at most one of After, Since and FromStart.
type HistoryOptions struct {
	After, Before string // message IDs or cursors, both exclusive
	Since         time.Time
	FromStart     bool
	Limit         int // 1 to 1000; 0 is the server's default
	// Changes adds the edits and deletions themselves. Either way, messages are shown as they now stand.
	Changes bool
}

// Page is a run of a channel's messages, oldest first.
type Page struct {
	Messages []Message
	// HasMore says that newer messages exist if the page was asked for with After, Since or FromStart, and else older ones.
	HasMore bool
	Gap     *Gap // set if part of the range has expired
}

// Gap says that a channel's messages before FirstSeq, up to and including Cursor, have expired.
type Gap struct {
	FirstSeq uint64 `json:"first_seq"`
	Cursor   string `json:"cursor"`
}

// History returns one page of a channel.
func (c *Client) History(ctx context.Context, channel string, opts HistoryOptions) (Page, error) {
	if err := mtw.ValidateChannel(channel); err != nil {
		return Page{}, badChannel(err)
	}
	query, err := opts.query()
	if err != nil {
		return Page{}, err
	}
	var body struct {
		Messages []json.RawMessage `json:"messages"`
		HasMore  bool              `json:"has_more"`
		Gap      *Gap              `json:"gap"`
	}
	if err := c.get(ctx, channelPath(channel, "messages"), query, &body); err != nil {
		return Page{}, err
	}
	messages, err := decodeMessages(body.Messages...)
	if err != nil {
		return Page{}, err
	}
	return Page{Messages: messages, HasMore: body.HasMore, Gap: body.Gap}, nil
}

func (opts HistoryOptions) query() (url.Values, error) {
	if countTrue(opts.After != "", !opts.Since.IsZero(), opts.FromStart) > 1 {
		return nil, badRequest("give at most one of After, Since and FromStart")
	}
	query := pageQuery(opts.After, opts.Limit)
	setIfGiven(query, "before", opts.Before)
	if opts.Changes {
		query.Set("changes", "true")
	}
	if since, ok := startTime(opts.Since, opts.FromStart); ok {
		query.Set("since", strconv.FormatInt(since, 10))
	}
	return query, nil
}

// ChannelsOptions chooses a page of the channel list.
type ChannelsOptions struct {
	Pattern string // only channels that match
	After   string // only names that sort after this one
	Limit   int
}

// ChannelPage is part of the channel list, in name order.
type ChannelPage struct {
	Channels []ChannelInfo `json:"channels"`
	HasMore  bool          `json:"has_more"`
}

// ChannelInfo describes a channel.
type ChannelInfo struct {
	Name     string `json:"name"`
	FirstSeq uint64 `json:"first_seq"` // of the oldest message held
	Seq      uint64 `json:"seq"`       // of the newest
	LastID   string `json:"last_id"`
	Bytes    uint64 `json:"bytes"`
	Members  int    `json:"members"`
}

// Channels returns one page of the channel list.
func (c *Client) Channels(ctx context.Context, opts ChannelsOptions) (ChannelPage, error) {
	query := pageQuery(opts.After, opts.Limit)
	setIfGiven(query, "pattern", opts.Pattern)
	var page ChannelPage
	if err := c.get(ctx, "/v1/channels", query, &page); err != nil {
		return ChannelPage{}, err
	}
	return page, nil
}

// Member is a named user, or an unnamed connection, that is subscribed to a channel.
type Member struct {
	ConnID string `json:"conn_id"`
	UserID string `json:"user_id,omitempty"`
}

// Members returns who is subscribed to a channel now.
func (c *Client) Members(ctx context.Context, channel string) ([]Member, error) {
	if err := mtw.ValidateChannel(channel); err != nil {
		return nil, badChannel(err)
	}
	var body struct {
		Members []Member `json:"members"`
	}
	if err := c.get(ctx, channelPath(channel, "presence"), nil, &body); err != nil {
		return nil, err
	}
	return body.Members, nil
}

// LogOptions chooses a page of the audit log, as [HistoryOptions] does for a channel, and filters it.
type LogOptions struct {
	After, Before string
	Since         time.Time
	FromStart     bool
	Limit         int

	Channel               string // a name or a pattern
	Principal, Door, Kind string
}

// LogPage is a run of records, oldest first. A filtered page may be short or empty while HasMore is true.
type LogPage struct {
	Records []LogRecord
	HasMore bool
	Next    string // the After of the next page, or its Before when paging back
}

// LogRecord is one entry of the audit log.
type LogRecord struct {
	ID        string          `json:"id"`
	Position  uint64          `json:"position"`  // in the whole log, from 1
	Timestamp int64           `json:"timestamp"` // Unix milliseconds
	Kind      string          `json:"kind"`
	Door      string          `json:"door"`
	Principal string          `json:"principal"`
	Source    string          `json:"source,omitempty"` // its connection or producer
	Channel   string          `json:"channel,omitempty"`
	Seq       uint64          `json:"seq,omitempty"`
	ClientID  string          `json:"client_id,omitempty"`
	Payload   Payload         `json:"payload"`
	Metadata  json.RawMessage `json:"metadata,omitempty"`
	Erased    bool            `json:"erased,omitempty"`
	Raw       []byte          `json:"-"` // the record as received
}

// Log returns one page of the audit log. It is for admins.
func (c *Client) Log(ctx context.Context, opts LogOptions) (LogPage, error) {
	query, err := HistoryOptions{After: opts.After, Before: opts.Before, Since: opts.Since, FromStart: opts.FromStart, Limit: opts.Limit}.query()
	if err != nil {
		return LogPage{}, err
	}
	setIfGiven(query, "channel", opts.Channel)
	setIfGiven(query, "principal", opts.Principal)
	setIfGiven(query, "door", opts.Door)
	setIfGiven(query, "kind", opts.Kind)
	var body struct {
		Records []json.RawMessage `json:"records"`
		HasMore bool              `json:"has_more"`
		Next    string            `json:"next"`
	}
	if err := c.get(ctx, "/v1/log", query, &body); err != nil {
		return LogPage{}, err
	}
	page := LogPage{Records: make([]LogRecord, len(body.Records)), HasMore: body.HasMore, Next: body.Next}
	for i, raw := range body.Records {
		page.Records[i].Raw = raw
		if err := json.Unmarshal(raw, &page.Records[i]); err != nil {
			return LogPage{}, unreadable(err)
		}
	}
	return page, nil
}

func channelPath(channel, leaf string) string {
	return "/v1/channels/" + segment(channel) + "/" + leaf
}

func pageQuery(after string, limit int) url.Values {
	query := url.Values{}
	setIfGiven(query, "after", after)
	if limit != 0 {
		query.Set("limit", strconv.Itoa(limit))
	}
	return query
}
