package broker_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/annal-project/annal/broker"
)

// userPeer may publish to and read the given patterns.
func userPeer(name string, rights ...string) broker.Peer {
	return broker.Peer{Principal: broker.Principal{ID: name, Publish: rights, Subscribe: rights}}
}

// user attaches a principal that may use every channel, but is no admin.
func (r *rig) user(name string) actor {
	r.t.Helper()
	s, err := r.Attach(userPeer(name, "*"))
	r.must(err)
	return actor{s, r}
}

func channelsOfMessages(messages []*broker.Message) []string {
	return pluck(messages, func(m *broker.Message) string { return m.Channel })
}

// spellsOut is the documented meaning of a pattern, part by part.
func spellsOut(pattern, name string) bool {
	want, have := strings.Split(pattern, "."), strings.Split(name, ".")
	stem := want[:len(want)-1]
	below := len(have) >= len(stem) && slices.Equal(have[:len(stem)], stem)
	switch want[len(want)-1] {
	case "*":
		return below && len(have) > len(stem)
	case "**":
		return below
	}
	return pattern == name
}

func TestRightsAgreeWithBruteForce(t *testing.T) {
	t.Parallel()
	stems := []string{"a", "a.", "a.x", "a.xy", "a.x.x", "ax", "x"}
	names, patterns := slices.Clone(stems), []string{"*", "_run.*"}
	for _, stem := range stems {
		names, patterns = append(names, stem+".x", stem+".z"), append(patterns, stem, stem+".*", stem+".**")
	}
	slices.Sort(names)
	names = slices.Compact(names)
	r := newRig(t, broker.Options{})
	r.as("root").pipeline(len(names), func(i int) broker.Publish { return textMessage(names[i], "") })

	grants := [][]string{nil}
	for i, right := range patterns {
		grants = append(grants, []string{right}, []string{right, patterns[(i*7+3)%len(patterns)]})
	}
	for _, rights := range grants {
		granted := func(name string) bool {
			return slices.ContainsFunc(rights, func(right string) bool { return spellsOut(right, name) })
		}
		a := r.connect(userPeer("ada", rights...))
		for _, name := range names {
			_, readErr := a.History(name, broker.Range{})
			// A seq that cannot be right asks for the permission without storing anything.
			_, writeErr := a.Publish(r.ctx, broker.Publish{Channel: name, ExpectedSeq: new(uint64(99))})
			if (readErr == nil) != granted(name) || broker.SeqConflict.Is(writeErr) != granted(name) {
				t.Fatalf("rights %q on %q: read %v, write %v", rights, name, readErr, writeErr)
			}
		}
		for _, pattern := range patterns {
			what := fmt.Sprintf("rights %q, pattern %q: ", rights, pattern)
			want := slices.DeleteFunc(slices.Clone(names), func(name string) bool { return !granted(name) || !spellsOut(pattern, name) })
			var listed []string
			for after, more := "", true; more; {
				page, err := a.Channels(pattern, after, 4)
				r.must(err)
				for _, channel := range page.Channels {
					listed, after = append(listed, channel.Name), channel.Name
				}
				more = page.HasMore
			}
			wantSame(t, what+"listing", listed, want)
			inbox, err := a.Inbox(pattern, "", 0)
			r.must(err)
			wantSame(t, what+"inbox", pluck(inbox.Channels, func(c broker.InboxChannel) string { return c.Channel }), want)
			if len(want) == 0 {
				_, err := a.Subscribe(r.ctx, broker.Subscribe{Channel: pattern})
				if !broker.Forbidden.Is(err) {
					t.Fatalf("%ssubscribing gave %v", what, err)
				}
				continue
			}
			last := a.pull(broker.Subscribe{Channel: pattern, History: 2})
			var got []string
			for len(got) < min(len(want), 2) {
				d, polled := last.step()
				if got = append(got, channelsOfMessages(d.Messages)...); !polled {
					break
				}
			}
			wantSame(t, what+"last two", got, want[max(len(want)-2, 0):])
			r.must(a.Unsubscribe(r.ctx, pattern, false))
		}
		a.Close("normal")
	}
}

func TestPatternIsNotToldOfGapsInOtherPeoplesChannels(t *testing.T) {
	t.Parallel()
	r := newRig(t, broker.Options{Retention: []broker.RetentionRule{{Pattern: "*", MaxCount: 1}}})
	r.as("root").fill("dm.ada", 2)
	r.as("root").fill("dm.bob", 2)
	r.must(r.Sweep(r.ctx))
	d := r.connect(userPeer("ada", "dm.ada")).pull(broker.Subscribe{Channel: "*", Since: new(time.Time)}).drain()
	wantSame(t, "gaps", pluck(d.Notices, func(n broker.Notice) string { return n.Channel }), []string{"dm.ada"})
	wantSame(t, "messages", channelsOfMessages(d.Messages), []string{"dm.ada"})
}

func TestNothingPublishedAfterARevocationIsDelivered(t *testing.T) {
	t.Parallel()
	r := newRig(t, broker.Options{})
	root := r.as("root")
	for round := range 20 {
		name := fmt.Sprint("user", round)
		sub := r.connect(userPeer(name, "room")).follow(broker.Subscribe{Channel: "room"})
		ended := make(chan error, 1)
		go func() {
			for {
				d, err := sub.Next(r.ctx)
				if slices.Contains(textsOf(d.Messages), "after") {
					err = fmt.Errorf("%s was given a message from after its revocation", name)
				}
				if err != nil {
					ended <- err
					return
				}
			}
		}()
		root.PublishAsync(textMessage("room", "before"), func(broker.Receipt, error) {})
		r.must(root.Revoke(r.ctx, name))
		root.say("room", "after")
		wantRefusal(t, <-ended, broker.Revoked)
	}
}

func TestRevocationCutsShortAWaitForTheRateLimit(t *testing.T) {
	t.Parallel()
	r := newRig(t, broker.Options{PrincipalLimits: broker.PrincipalLimits{Rate: 1, Burst: 600}})
	ada := r.connect(userPeer("ada", "room"))
	batch := broker.Batch{Messages: slices.Repeat([]broker.Publish{textMessage("room", "")}, 599)}
	_, err := ada.PublishBatch(r.ctx, batch)
	r.must(err)
	outcome := make(chan error, 1)
	go ada.PublishBatchAsync(batch, func(_ []broker.Receipt, err error) { outcome <- err })
	r.must(r.as("root").Revoke(r.ctx, "ada"))
	select {
	case err := <-outcome:
		wantRefusal(t, err, broker.Revoked)
	case <-r.ctx.Done():
		t.Fatal("the batch is still waiting for its allowance")
	}
	if seq := r.as("root").info("room").Seq; seq != 599 {
		t.Fatalf("the channel is at seq %d; want the first batch alone", seq)
	}
}

func TestServersOwnNamesAreRefused(t *testing.T) {
	t.Parallel()
	r := newRig(t, broker.Options{})
	_, err := r.Attach(adminPeer("_server"))
	wantRefusal(t, err, broker.Forbidden)
	_, err = r.as("root").Publish(r.ctx, textMessage("_own", ""))
	wantRefusal(t, err, broker.Forbidden)
	_, err = r.connect(userPeer("ada", "*", "_own")).History("_own", broker.Range{})
	wantRefusal(t, err, broker.Forbidden)
	wantRefusal(t, r.as("root").Revoke(r.ctx, "root"), broker.BadRequest)
}
