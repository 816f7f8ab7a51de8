package client

import (
	"bytes"
	"strings"
	"testing"

	"github.com/annal-project/annal/internal/testserver"
)

func TestHistoryPages(t *testing.T) {
	c, ctx := dial(t, testserver.Start(t).URL, Options{}), patient(t)
	publishNumbers(t, c, "c", 1, 5)
	expect := func(opts HistoryOptions, want string, more bool) []Message {
		t.Helper()
		page, err := c.History(ctx, "c", opts)
		must(t, err)
		var got []string
		for _, m := range page.Messages {
			got = append(got, string(m.Payload.Data))
		}
		if strings.Join(got, " ") != want || page.HasMore != more || page.Gap != nil {
			t.Fatalf("%+v: got %v, more %v, gap %v", opts, got, page.HasMore, page.Gap)
		}
		return page.Messages
	}
	newest := expect(HistoryOptions{Limit: 2}, "4 5", true)
	expect(HistoryOptions{Before: newest[0].ID}, "1 2 3", false)
	oldest := expect(HistoryOptions{FromStart: true, Limit: 2}, "1 2", true)
	expect(HistoryOptions{After: oldest[1].ID}, "3 4 5", false)
	expect(HistoryOptions{Since: oldest[0].Time, Limit: 1}, "1", true)

	for reason, opts := range map[string]HistoryOptions{"bad_cursor": {After: "x"}, "bad_request": {After: oldest[0].ID, FromStart: true}} {
		_, err := c.History(ctx, "c", opts)
		expectRefusal(t, err, reason)
	}
}

func TestChannelsMembersAndLog(t *testing.T) {
	c, ctx := dial(t, testserver.Start(t).URL, Options{User: "ada"}), patient(t)
	subscribe(t, c, "a.2", SubscribeOptions{})
	receipts := map[string]Receipt{}
	for _, channel := range []string{"a.1", "a.2", "a.3", "b"} {
		receipts[channel] = publish(t, c, channel, "hello", WithMetadata([]byte(`{"k":1}`)))
	}

	channels, err := c.Channels(ctx, ChannelsOptions{Pattern: "a.*", After: "a.1", Limit: 1})
	want := ChannelInfo{Name: "a.2", FirstSeq: 1, Seq: 1, LastID: receipts["a.2"].ID, Bytes: 5, Members: 1}
	if err != nil || len(channels.Channels) != 1 || channels.Channels[0] != want || !channels.HasMore {
		t.Errorf("channels: %+v, %v", channels, err)
	}

	members, err := c.Members(ctx, "a.2")
	if err != nil || len(members) != 1 || members[0].UserID != "ada" || members[0].ConnID == "" {
		t.Errorf("members: %+v, %v", members, err)
	}

	log, err := c.Log(ctx, LogOptions{FromStart: true, Channel: "a.*", Principal: "ada", Kind: "publish", Limit: 2})
	if err != nil || len(log.Records) != 2 || !log.HasMore {
		t.Fatalf("log: %+v, %v", log, err)
	}
	r := log.Records[1]
	if r.ID != receipts["a.2"].ID || r.Position == 0 || r.Timestamp == 0 || r.Channel != "a.2" || r.Seq != 1 || r.Source != c.producer ||
		r.ClientID != "2" || string(r.Payload.Data) != "hello" || string(r.Metadata) != `{"k":1}` || !bytes.Contains(r.Raw, []byte(r.ID)) {
		t.Errorf("record: %s as %+v", r.Raw, r)
	}
	log, err = c.Log(ctx, LogOptions{After: log.Next, Door: r.Door, Kind: "publish"})
	if err != nil || len(log.Records) != 2 || log.Records[0].Channel != "a.3" {
		t.Errorf("the next page: %+v, %v", log, err)
	}
}
