package broker_test

import (
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/oklog/ulid/v2"

	"github.com/annal-project/annal/broker"
	"github.com/annal-project/annal/internal/simfs"
	"github.com/annal-project/annal/protocol/mtw"
)

// readsDuring counts the reads of the log's files.
func (r *rig) readsDuring(do func()) int64 {
	var reads atomic.Int64
	r.disk.SetHook(func(op simfs.Op) error {
		if op.Kind == simfs.Read {
			reads.Add(1)
		}
		return nil
	})
	defer r.disk.SetHook(nil)
	do()
	return reads.Load()
}

// scrollBack pages from the newest message to the oldest, and returns them oldest first.
func (a actor) scrollBack(channel string, limit int, visit func(broker.Page)) (all []*broker.Message) {
	a.rig.t.Helper()
	for r := (broker.Range{Limit: limit}); ; r.Before = &all[0].ID {
		page := a.page(channel, r)
		visit(page)
		if all = slices.Concat(page.Messages, all); !page.HasMore {
			return all
		}
	}
}

func TestScrollingBackInABusyChannel(t *testing.T) {
	t.Parallel()
	r := newRig(t, broker.Options{SegmentSize: 64 << 10})
	stored := r.as("ann").fill("chat", 3000)
	r.restart() // so that pages cross from memory into the index
	ann := r.as("ann")
	stored = append(stored, ann.fill("chat", 150)...)
	wantMessages(t, r.as("bob").scrollBack("chat", 70, func(page broker.Page) {
		if ann.fill("chat", 5); len(page.Messages) != 70 {
			t.Fatalf("a page has %d messages, want 70", len(page.Messages))
		}
	}), stored)
}

func TestCostOfAPageFollowsItsSize(t *testing.T) {
	t.Parallel()
	r := newRig(t, broker.Options{})
	// Each message lies too far from the next to share a read.
	padding := strings.Repeat("x", 5000)
	stored := r.as("ann").pipeline(2000, func(i int) broker.Publish { return textMessage([]string{"chat", "other"}[i%2], padding) })
	for name, page := range map[string]broker.Range{
		"newest": {}, "before": {Before: &stored[1000].ID}, "after": {After: &stored[1000].ID}, "since": {Since: new(r.clock.now())},
	} {
		page.Limit = 10
		if reads := r.readsDuring(func() { r.as("bob").page("chat", page) }); reads < 10 || reads > 50 {
			t.Errorf("%s: a page of 10 in a channel of 1,000 took %d reads", name, reads)
		}
	}
}

func TestPagesOfLargeMessages(t *testing.T) {
	t.Parallel()
	r := newRig(t, broker.Options{})
	ann := r.as("ann")
	sizes := []int{10, 3 << 20, 10, 3 << 20, 3 << 20, 9 << 20, 10, 10}
	stored := ann.pipeline(len(sizes), func(i int) broker.Publish { return textMessage("files", strings.Repeat(strconv.Itoa(i), sizes[i])) })
	checkPage := func(page broker.Page) {
		size := 0
		for _, m := range page.Messages {
			if size += len(m.Payload.Data); string(m.Payload.Data) != strings.Repeat(strconv.Itoa(int(m.Seq-1)), sizes[m.Seq-1]) {
				t.Fatalf("message %d came back changed", m.Seq)
			}
		}
		if size == 0 || len(page.Messages) > 1 && size > 8<<20 {
			t.Fatalf("a page has %d messages and %d bytes", len(page.Messages), size)
		}
	}
	wantMessages(t, ann.scrollBack("files", 100, checkPage), stored)

	var forward []*broker.Message
	for after, more := (ulid.ULID{}), true; more; after = forward[len(forward)-1].ID {
		page := ann.page("files", broker.Range{After: &after})
		checkPage(page)
		forward, more = append(forward, page.Messages...), page.HasMore
	}
	wantMessages(t, forward, stored)

	for _, backward := range []bool{false, true} {
		wantSame(t, "the log's messages", ann.logIDs(broker.LogFilter{Channel: "files", Kind: "publish"}, 100, backward), receiptIDs(stored))
	}
}

// A door refuses text that is not a ULID. These are ULIDs that name no record.
func TestMalformedCursorIsNotGuessedAt(t *testing.T) {
	t.Parallel()
	ann := newRig(t, broker.Options{}).as("ann")
	stored := ann.fill("chat", 3)
	for i := range len(ulid.ULID{}) {
		cursor := stored[1].ID
		cursor[i] ^= 0x40
		for _, r := range []broker.Range{{After: &cursor}, {Before: &cursor}} {
			_, err := ann.History("chat", r)
			wantRefusal(t, err, broker.Reset)
			_, err = ann.Log(broker.LogFilter{}, r)
			wantRefusal(t, err, broker.Reset)
		}
		sub := ann.follow(broker.Subscribe{Channel: "chat", After: &cursor, Durable: strconv.Itoa(i)})
		if wantRefusal(t, confirmAt(sub.Subscription, cursor), broker.Reset); !sub.Reset() {
			t.Fatalf("a cursor with byte %d changed was accepted", i)
		}
	}
}

func TestBadHistoryRequestIsRefused(t *testing.T) {
	t.Parallel()
	ann := newRig(t, broker.Options{}).as("ann")
	for _, r := range []broker.Range{{Limit: -1}, {Limit: 1001}, {After: new(ulid.ULID), Since: new(time.Time)}} {
		_, err := ann.History("chat", r)
		wantRefusal(t, err, broker.BadRequest)
	}
	for _, channel := range []string{"", "chat.*", "a\x00", strings.Repeat("x", mtw.MaxNameLen+1)} {
		_, err := ann.History(channel, broker.Range{})
		wantRefusal(t, err, broker.BadChannel)
	}
}

func TestChannelListPagesInNameOrder(t *testing.T) {
	t.Parallel()
	r := newRig(t, broker.Options{})
	for _, name := range []string{"chat.d", "chat", "chat-x", "chat.b", "chat-y", "chat-z"} {
		r.as("ann").say(name, "hi")
	}
	r.restart() // the rest are only in memory
	ann := r.as("ann")
	for _, name := range []string{"chat.a", "chat.c.deep", "chats", "chat.b"} {
		ann.say(name, "hi")
	}
	for pattern, want := range map[string]string{
		"":        "chat chat-x chat-y chat-z chat.a chat.b chat.c.deep chat.d chats",
		"chat.*":  "chat.a chat.b chat.c.deep chat.d",
		"chat.**": "chat chat.a chat.b chat.c.deep chat.d",
		"chat":    "chat",
	} {
		for limit := 1; limit <= 4; limit++ {
			var got []string
			for after, more := "", true; more; after = got[len(got)-1] {
				page, err := ann.Channels(pattern, after, limit)
				if r.must(err); len(page.Channels) == 0 || len(page.Channels) > limit {
					t.Fatalf("%q after %q: a page of %d has %d channels", pattern, after, limit, len(page.Channels))
				}
				got, more = append(got, pluck(page.Channels, func(c broker.ChannelInfo) string { return c.Name })...), page.HasMore
			}
			wantSame(t, "channels of "+pattern, got, strings.Fields(want))
		}
	}
}
