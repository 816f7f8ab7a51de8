package broker_test

import (
	"maps"
	"slices"
	"time"

	"github.com/oklog/ulid/v2"
	"pgregory.net/rapid"

	"github.com/annal-project/annal/broker"
)

// modelStart is the part of the log that a reader wants.
type modelStart struct {
	after ulid.ULID
	since time.Time
}

func (s modelStart) wants(message modelMessage) bool {
	return message.id.Compare(s.after) > 0 && !message.id.Timestamp().Before(s.since)
}

func (m *brokerMachine) history(t *rapid.T) {
	for _, channel := range modelChannels {
		r := broker.Range{Limit: rapid.SampledFrom([]int{1, 2, 63, 64, 65, 200}).Draw(t, "limit")}
		var start modelStart
		switch rapid.IntRange(0, 2).Draw(t, "start") {
		case 1:
			start.after, r.After = m.drawID(t, "after"), &start.after
		case 2:
			start.since, r.Since = m.drawTime(t), &start.since
		}
		if rapid.Bool().Draw(t, "bounded") {
			r.Before = new(m.drawID(t, "before"))
		}
		all := m.held([]string{channel}, func(message modelMessage) bool {
			return start.wants(message) && (r.Before == nil || message.id.Compare(*r.Before) < 0)
		})
		forward, more, want := r.After != nil || r.Since != nil, len(all) > r.Limit, all[max(len(all)-r.Limit, 0):]
		if forward {
			want = all[:len(want)]
		}
		page := m.sessions["bob"].page(channel, r)
		wantSame(t, "page of "+channel, pluck(page.Messages, asModelMessage), want)
		lost := m.trimmed[channel]
		gap := start.wants(lost) && (forward || !more)
		if page.HasMore != more || (page.Gap != nil) != gap || gap && (page.Gap.FirstSeq != lost.seq+1 || page.Gap.Cursor != lost.id) {
			t.Fatalf("%s has more %t and gap %+v, want more %t and gap %t after %+v", channel, page.HasMore, page.Gap, more, gap, lost)
		}
	}
}

type modelSubscription struct {
	*puller
	modelStart
	user string
	echo bool
	// liveAfter is the last message from before it began.
	liveAfter ulid.ULID
	// unasked is what had expired when it asked for the last few. Those gaps are optional.
	unasked map[string]modelMessage
}

func (m *brokerMachine) subscribe(t *rapid.T) {
	user := rapid.SampledFrom(modelUsers).Draw(t, "user")
	name := rapid.SampledFrom(slices.Sorted(maps.Keys(modelMatches))).Draw(t, "name")
	session, key := m.sessions[user], [2]string{user, name}
	if i := slices.IndexFunc(m.subs, func(s *modelSubscription) bool { return s.user == user && s.Name() == name }); i >= 0 {
		forget := rapid.Bool().Draw(t, "forget")
		if m.rig.must(session.Unsubscribe(m.rig.ctx, name, forget)); forget && m.subs[i].Durable() {
			delete(m.durable, key)
		}
		m.subs = slices.Delete(m.subs, i, i+1)
	}

	sub := &modelSubscription{user: user, echo: rapid.Bool().Draw(t, "echo"), liveAfter: m.lastID()}
	opts := broker.Subscribe{Channel: name, Echo: sub.echo}
	how := rapid.SampledFrom([]string{"live", "history", "after", "since"}).Draw(t, "how")
	switch how {
	case "live":
		sub.after = m.lastID()
	case "history":
		opts.History, sub.unasked = rapid.SampledFrom([]int{1, 2, 5, 100}).Draw(t, "history"), maps.Clone(m.trimmed)
		if held := m.held(modelMatches[name], sub.wants); len(held) > opts.History {
			sub.after = held[len(held)-opts.History-1].id
		}
	case "after":
		sub.after = m.drawID(t, "after")
		opts.After = new(sub.after)
	case "since":
		sub.since = m.drawTime(t)
		opts.Since = new(sub.since)
	}
	if how != "since" && rapid.Bool().Draw(t, "durable") {
		opts.Durable = "d"
	}
	sub.puller = session.pull(opts)
	if cursor, kept := m.durable[key]; kept && sub.Durable() {
		sub.after, sub.unasked = cursor, nil
	} else if sub.Durable() {
		m.durable[key] = sub.Start()
	}
	m.subs = append(m.subs, sub)
}

// receive drains every subscription.
func (m *brokerMachine) receive(t *rapid.T) {
	for _, sub := range m.subs {
		d := sub.drain()
		wantSame(t, sub.user+"'s "+sub.Name(), pluck(d.Messages, asModelMessage), m.held(modelMatches[sub.Name()], func(message modelMessage) bool {
			return sub.wants(message) && (sub.echo || message.sender != sub.user || message.id.Compare(sub.liveAfter) <= 0)
		}))
		m.checkGaps(t, sub, d.Notices)
		sub.after = m.lastID()

		if sub.Durable() && len(d.Messages) > 0 {
			key, id := [2]string{sub.user, sub.Name()}, rapid.SampledFrom(idsOf(d.Messages)).Draw(t, "confirmed")
			m.rig.must(confirmAt(sub.Subscription, id))
			m.rig.must(confirmAt(sub.Subscription, d.Messages[0].ID)) // a cursor never moves back
			m.durable[key] = id
		}
	}
}

func (m *brokerMachine) checkGaps(t *rapid.T, sub *modelSubscription, notices []broker.Notice) {
	got, want := map[string]uint64{}, map[string]uint64{}
	for _, notice := range notices {
		if notice.Event != broker.EventGap || got[notice.Channel] > 0 {
			t.Fatalf("%s got the stray notice %+v", sub.Name(), notice)
		}
		got[notice.Channel] = notice.FirstSeq
	}
	for _, channel := range modelMatches[sub.Name()] {
		if lost := m.trimmed[channel]; sub.wants(lost) && (lost != sub.unasked[channel] || got[channel] > 0) {
			want[channel] = lost.seq + 1
		}
	}
	if !maps.Equal(got, want) {
		t.Fatalf("%s's %s was told of the gaps %v, want %v", sub.user, sub.Name(), got, want)
	}
}
