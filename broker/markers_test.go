package broker_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/oklog/ulid/v2"

	"github.com/annal-project/annal/broker"
)

func (a actor) mark(channel string, id *ulid.ULID) broker.Unread {
	a.rig.t.Helper()
	unread, err := a.MarkRead(a.rig.ctx, channel, id)
	a.rig.must(err)
	return unread
}

func (a actor) wantUnread(channel string, readSeq, count uint64) {
	a.rig.t.Helper()
	got, err := a.Unread(channel)
	if a.rig.must(err); got.ReadSeq != readSeq || got.Unread != count {
		a.rig.t.Fatalf("got %+v; want %d unread after seq %d", got, count, readSeq)
	}
}

// inboxNames pages through an inbox one channel at a time.
func (a actor) inboxNames() (names []string) {
	a.rig.t.Helper()
	for after, more := "", true; more; {
		page, err := a.Inbox("", after, 1)
		a.rig.must(err)
		for _, entry := range page.Channels {
			names, after = append(names, entry.Channel), entry.Channel
		}
		more = page.HasMore
	}
	return names
}

func TestUnreadCountFollowsDeletionsAndTrimsButNotEdits(t *testing.T) {
	t.Parallel()
	r := newRig(t, broker.Options{Retention: []broker.RetentionRule{{Pattern: "a", MaxCount: 5}}})
	ada, bob := r.user("ada"), r.user("bob")
	sent := ada.fill("a", 6)
	bob.mark("a", &sent[0].ID)
	ada.change(editOf("a", sent[5].ID, "edited"))
	bob.wantUnread("a", 1, 5)
	ada.change(deletionOf("a", sent[0].ID))
	bob.wantUnread("a", 1, 5)
	ada.change(deletionOf("a", sent[5].ID))
	bob.wantUnread("a", 1, 4)
	r.must(r.Sweep(r.ctx))
	r.acrossRestarts(func() {
		r.user("bob").wantUnread("a", 1, 1)
		r.user("ada").wantUnread("a", 6, 0)
	})
}

func TestMarkerOnlyMovesForward(t *testing.T) {
	t.Parallel()
	r := newRig(t, broker.Options{})
	sent, elsewhere := r.user("ada").fill("a", 5), r.user("ada").say("b", "")
	phone, laptop := r.user("bob"), r.user("bob")
	phone.mark("a", &sent[3].ID)
	if late := laptop.mark("a", &sent[1].ID); late != (broker.Unread{Channel: "a", ReadID: sent[3].ID, ReadSeq: 4, Unread: 1}) {
		t.Fatalf("an earlier position was answered with %+v", late)
	}
	_, err := laptop.MarkRead(r.ctx, "a", &elsewhere.ID)
	wantRefusal(t, err, broker.NotFound)
	r.acrossRestarts(func() {
		bob := r.user("bob")
		bob.mark("a", &sent[0].ID)
		bob.follow(broker.Subscribe{Channel: "a"})
		bob.wantUnread("a", 4, 1)
		r.user("eve").wantUnread("a", 0, 5)
	})
}

func TestInboxHoldsTheChannelsOfOnePerson(t *testing.T) {
	t.Parallel()
	r := newRig(t, broker.Options{})
	for _, name := range []string{"joined", "left", "marked", "unused", "withdrawn"} {
		r.user("adam").say("c."+name, "")
	}
	use := func(a actor) {
		a.follow(broker.Subscribe{Channel: "c.*"})
		a.follow(broker.Subscribe{Channel: "c.joined"})
		a.say("c.wrote", "")
		a.say("c.left", "")
		a.mark("c.marked", nil)
		r.must(a.Leave(r.ctx, "c.left"))
	}
	ada, program := r.connect(userPeer("ada", "*")), userPeer("bot", "*")
	program.Principal.Service = true
	use(ada)
	use(r.connect(program))
	ada.say("withdrawn", "")
	r.acrossRestarts(func() {
		wantSame(t, "a person's inbox", r.connect(userPeer("ada", "c.*", "dm.ada", "c.joined")).inboxNames(), []string{"c.joined", "c.marked", "c.wrote", "dm.ada"})
		wantSame(t, "a program's inbox", r.connect(program).inboxNames(), []string{"c.marked"})
	})
}

func TestInboxOfLargeMessagesComesInBoundedPages(t *testing.T) {
	t.Parallel()
	r := newRig(t, broker.Options{})
	ada := r.user("ada")
	for i := range 3 {
		ada.say(fmt.Sprint("c", i), strings.Repeat("x", 3<<20))
	}
	page, err := ada.Inbox("", "", 0)
	if r.must(err); len(page.Channels) != 2 || !page.HasMore {
		t.Fatalf("got %d channels, and has_more %v", len(page.Channels), page.HasMore)
	}
}
