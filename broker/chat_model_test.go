package broker_test

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/oklog/ulid/v2"
	"pgregory.net/rapid"

	"github.com/annal-project/annal/broker"
)

var (
	chatUsers    = []string{"ada", "bob"}
	chatChannels = []string{"chat.all", "chat.few"}
)

// chatKept is how many records "chat.few" keeps.
const chatKept = 4

type chatRecord struct {
	broker.Receipt
	channel, author, text, change string
	// target is the message of an edit or deletion, and edit a message's latest.
	target, edit    *chatRecord
	deleted, erased bool
}

type chatMachine struct {
	*rig
	log     []*chatRecord
	seq     map[string]uint64
	trimmed map[string]uint64
	markers map[string]map[string]uint64 // by user and channel
	index   []byte                       // an earlier index.db
}

func (m *chatMachine) expired(r *chatRecord) bool { return r.Seq <= m.trimmed[r.channel] }

func (m *chatMachine) shown(r *chatRecord) string {
	message, target, text := r, uint64(0), r.text
	if r.target != nil {
		message, target = r.target, r.target.Seq
	}
	withheld := message.deleted || m.expired(message)
	if r.edit != nil {
		text = r.edit.text
	}
	if withheld {
		text = ""
	}
	return describeShown(r.Seq, r.change, target, r.edit != nil && !withheld, withheld, r.erased, text)
}

func (m *chatMachine) held(keep func(*chatRecord) bool) []*chatRecord {
	return slices.DeleteFunc(slices.Clone(m.log), func(r *chatRecord) bool { return m.expired(r) || !keep(r) })
}

func (m *chatMachine) add(t *rapid.T, r *chatRecord) {
	if m.seq[r.channel]++; r.Seq != m.seq[r.channel] {
		t.Fatalf("got %+v; want seq %d", r.Receipt, m.seq[r.channel])
	}
	m.log = append(m.log, r)
}

func (m *chatMachine) drawMessage(t *rapid.T) *chatRecord {
	messages := m.held(func(r *chatRecord) bool { return r.target == nil })
	if len(messages) == 0 {
		t.Skip("no message")
	}
	return messages[rapid.IntRange(0, len(messages)-1).Draw(t, "message")]
}

func (m *chatMachine) newText() string { return fmt.Sprintf("<text %d>", len(m.log)) }

func (m *chatMachine) publish(t *rapid.T) {
	for range rapid.IntRange(1, 3).Draw(t, "count") {
		r := &chatRecord{channel: rapid.SampledFrom(chatChannels).Draw(t, "channel"), author: rapid.SampledFrom(chatUsers).Draw(t, "user"), text: m.newText()}
		r.Receipt = m.user(r.author).publish(keyedMessage(r.channel, r.text, rapid.SampledFrom([]string{"", r.text}).Draw(t, "key")))
		m.add(t, r)
		m.markers[r.author][r.channel] = r.Seq
	}
}

func (m *chatMachine) edit(t *rapid.T) {
	target := m.drawMessage(t)
	r := &chatRecord{channel: target.channel, author: target.author, text: m.newText(), change: "edit", target: target}
	var err error
	if r.Receipt, err = m.user(r.author).Change(m.ctx, editOf(r.channel, target.ID, r.text)); target.deleted {
		wantRefusal(t, err, broker.NotFound)
		return
	}
	m.must(err)
	m.add(t, r)
	target.edit = r
}

func (m *chatMachine) remove(t *rapid.T) {
	target := m.drawMessage(t)
	r := &chatRecord{channel: target.channel, author: target.author, change: "delete", target: target}
	if r.Receipt = m.user(r.author).change(deletionOf(r.channel, target.ID)); r.Duplicate != target.deleted {
		t.Fatalf("got %+v for a message whose deletion is %v", r.Receipt, target.deleted)
	}
	if !target.deleted {
		m.add(t, r)
	}
	if target.deleted = true; rapid.Bool().Draw(t, "erase") {
		m.erase(broker.Erasure{Channel: r.channel, Message: &target.ID}, func(r *chatRecord) bool { return r == target || r.target == target })
	}
}

func (m *chatMachine) erase(what broker.Erasure, covers func(*chatRecord) bool) {
	m.as("root").erase(what)
	for _, r := range m.log {
		if covers(r) && r.text != "" {
			r.erased, r.deleted = true, true
			m.wantGone(r.text)
		}
	}
}

func (m *chatMachine) eraseMany(t *rapid.T) {
	name := rapid.SampledFrom(slices.Concat(chatUsers, chatChannels)).Draw(t, "name")
	if slices.Contains(chatUsers, name) {
		m.erase(broker.Erasure{Principal: name}, func(r *chatRecord) bool { return r.author == name })
		return
	}
	m.erase(broker.Erasure{Channel: name}, func(r *chatRecord) bool { return r.channel == name })
	m.trimmed[name] = m.seq[name]
}

func (m *chatMachine) mark(t *rapid.T) {
	user, r := rapid.SampledFrom(chatUsers).Draw(t, "user"), m.drawMessage(t)
	switch markers := m.markers[user]; rapid.SampledFrom([]string{"message", "newest", "leave"}).Draw(t, "how") {
	case "message":
		m.user(user).mark(r.channel, &r.ID)
		markers[r.channel] = max(markers[r.channel], r.Seq)
	case "newest":
		m.user(user).mark(r.channel, nil)
		markers[r.channel] = m.seq[r.channel]
	default:
		m.must(m.user(user).Leave(m.ctx, r.channel))
		delete(markers, r.channel)
	}
}

func (m *chatMachine) sweep(t *rapid.T) {
	m.clock.advance(rapid.SampledFrom([]time.Duration{0, 2 * time.Hour, 48 * time.Hour}).Draw(t, "wait"))
	m.must(m.Sweep(m.ctx))
	m.trimmed["chat.few"] = max(m.trimmed["chat.few"], max(m.seq["chat.few"], chatKept)-chatKept)
	for _, r := range m.log {
		if m.expired(r) && r.text != "" {
			m.wantGone(r.text)
		}
	}
}

func (m *chatMachine) reopen(t *rapid.T) {
	switch rapid.SampledFrom([]string{"restart", "rebuild", "power cut"}).Draw(t, "how") {
	case "restart":
		m.index = m.savedIndex()
	case "rebuild":
		m.rebuild()
	default:
		m.reopenOn(m.disk.Crash(nil), m.index)
	}
	m.verified("")
	m.check(t)
}

func (m *chatMachine) check(t *rapid.T) {
	wantShown(t, m.replayOf("chat.*").Messages, pluck(m.held(func(*chatRecord) bool { return true }), m.shown)...)
	messages := map[string][]*chatRecord{}
	for _, channel := range chatChannels {
		wantShown(t, m.replayOf(channel).Messages, pluck(m.held(func(r *chatRecord) bool { return r.channel == channel }), m.shown)...)
		messages[channel] = m.held(func(r *chatRecord) bool { return r.channel == channel && r.target == nil })
		wantShown(t, m.as("root").page(channel, broker.Range{Limit: 1000}).Messages, pluck(messages[channel], m.shown)...)
		if info := m.as("root").info(channel); info.Seq != m.seq[channel] || info.Seq > 0 && info.FirstSeq != m.trimmed[channel]+1 {
			t.Fatalf("got %+v; want seq %d, trimmed through %d", info, m.seq[channel], m.trimmed[channel])
		}
	}
	for user, markers := range m.markers {
		inbox, err := m.user(user).Inbox("", "", 0)
		m.must(err)
		wantSame(t, user+"'s inbox", pluck(inbox.Channels, func(c broker.InboxChannel) string { return c.Channel }), slices.Sorted(maps.Keys(markers)))
		for _, entry := range inbox.Channels {
			unread, last := uint64(0), ulid.ULID{}
			for _, r := range messages[entry.Channel] {
				if last = r.ID; r.Seq > markers[entry.Channel] && !r.deleted {
					unread++
				}
			}
			if entry.ReadSeq != markers[entry.Channel] || entry.Unread.Unread != unread ||
				strings.HasPrefix(string(entry.LastMessage), `{"id":"`+last.String()) != (len(entry.LastMessage) > 0 || !last.IsZero()) {
				t.Fatalf("%s has %+v and %s; want %d unread after %d, and %s", user, entry.Unread, entry.LastMessage, unread, markers[entry.Channel], last)
			}
		}
	}
}

func TestChatMatchesModel(t *testing.T) {
	t.Parallel()
	rapid.Check(t, func(t *rapid.T) {
		m := &chatMachine{
			rig: newRig(t, broker.Options{
				SegmentSize: 2048, ActivityAge: rapid.SampledFrom([]time.Duration{time.Hour, 0}).Draw(t, "activity age"),
				Retention: []broker.RetentionRule{{Pattern: "chat.few", MaxCount: chatKept}},
			}),
			seq: map[string]uint64{}, trimmed: map[string]uint64{}, markers: map[string]map[string]uint64{"ada": {}, "bob": {}},
		}
		t.Repeat(map[string]func(*rapid.T){
			"check": m.check, "publish": m.publish, "publish more": m.publish, "edit": m.edit, "edit more": m.edit, "remove": m.remove,
			"erase many": m.eraseMany, "mark": m.mark, "sweep": m.sweep, "reopen": m.reopen,
		})
		m.check(t)
	})
}
