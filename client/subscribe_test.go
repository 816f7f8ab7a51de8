package client

import (
	"context"
	"errors"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/annal-project/annal/config"
	"github.com/annal-project/annal/internal/testserver"
)

// padding makes 400 messages overflow a subscription's queue.
var padding = WithMetadata([]byte(`{"padding":"` + strings.Repeat("x", 16<<10) + `"}`))

func TestStartingPoints(t *testing.T) {
	c := dial(t, testserver.Start(t).URL, Options{})
	sub := subscribe(t, c, "c", SubscribeOptions{})
	publishNumbers(t, c, "c", 1, 2)
	second := expectNumbers(t, sub, 1, 2)
	since := second.Time.Add(time.Millisecond)
	eventually(t, "the clock moves", func() bool { return time.Now().After(since) })
	publishNumbers(t, c, "c", 3, 5)
	if sub.Cursor() != second.ID {
		t.Errorf("the cursor is %s, ahead of the consumer at %s", sub.Cursor(), second.ID)
	}
	for _, start := range []struct {
		opts  SubscribeOptions
		first int
	}{
		{SubscribeOptions{FromStart: true}, 1}, {SubscribeOptions{History: 2}, 4},
		{SubscribeOptions{After: strings.ToLower(second.ID)}, 3}, {SubscribeOptions{Since: since}, 3},
	} {
		must(t, sub.Close())
		if _, err := sub.Next(patient(t)); !errors.Is(err, ErrClosed) {
			t.Errorf("Next after Close: %v", err)
		}
		sub = subscribe(t, c, "c", start.opts)
		expectNumbers(t, sub, start.first, 5)
	}
}

func TestBadSubscriptions(t *testing.T) {
	server := testserver.Start(t, func(c *config.Config) { c.Limits.MaxSubscriptions = 1 })
	c := dial(t, server.URL, Options{})
	refused := func(reason, name string, opts SubscribeOptions) {
		t.Helper()
		_, err := c.Subscribe(patient(t), name, opts)
		expectRefusal(t, err, reason)
	}
	refused("bad_channel", "a.*.b", SubscribeOptions{})
	refused("bad_cursor", "c", SubscribeOptions{After: "x"})
	refused("bad_request", "c", SubscribeOptions{History: -1})
	refused("bad_request", "c", SubscribeOptions{History: 1, FromStart: true})
	sub := subscribe(t, c, "c", SubscribeOptions{})
	refused("bad_request", "c", SubscribeOptions{})
	refused("limit", "d", SubscribeOptions{})
	publish(t, c, "c", "1")
	if sub.Ack(patient(t), expectNumbers(t, sub, 1, 1)) == nil {
		t.Error("a subscription that is not durable took an Ack")
	}
}

func TestOverlappingSubscriptionsEachGetACopy(t *testing.T) {
	c := dial(t, testserver.Start(t).URL, Options{})
	exact, below, all := subscribe(t, c, "a.b", SubscribeOptions{}), subscribe(t, c, "a.*", SubscribeOptions{}), subscribe(t, c, "*", SubscribeOptions{})
	publishNumbers(t, c, "a.b", 1, 3)
	publishNumbers(t, c, "a.c", 4, 5)
	publishNumbers(t, c, "z", 6, 6)
	for sub, last := range map[*Subscription]int{exact: 3, below: 5, all: 6} {
		expectNumbers(t, sub, 1, last)
		if m, err := sub.Next(brief(t)); !errors.Is(err, context.DeadlineExceeded) {
			t.Errorf("%s also got %s, %v", sub.name, m.Raw, err)
		}
	}
}

func TestResumeBeforeTheFirstMessage(t *testing.T) {
	server := testserver.Start(t)
	network := startProxy(t, server.Addr)
	c, direct := dial(t, network.addr, Options{}), dial(t, server.URL, Options{})
	subs := []*Subscription{subscribe(t, c, "a.b", SubscribeOptions{}), subscribe(t, c, "a.*", SubscribeOptions{History: 1})}
	later := subscribe(t, c, "*", SubscribeOptions{Since: time.Now().Add(time.Hour)})
	network.whileDown(func() { publishNumbers(t, direct, "a.b", 1, 3) })
	for _, sub := range subs {
		expectNumbers(t, sub, 1, 3)
	}
	if m, err := later.Next(brief(t)); err == nil {
		t.Errorf("a subscription that starts in an hour got %s", m.Raw)
	}
}

func TestResumeAfterARestartWithALongBacklog(t *testing.T) {
	server := testserver.Start(t)
	network := startProxy(t, server.Addr)
	sub, direct := subscribe(t, dial(t, network.addr, Options{}), "c", SubscribeOptions{}), dial(t, server.URL, Options{})
	publishNumbers(t, direct, "c", 1, 10)
	expectNumbers(t, sub, 1, 5)
	network.whileDown(func() {
		publishNumbers(t, direct, "c", 11, 15_000)
		server.Restart()
		publishNumbers(t, direct, "c", 15_001, 20_000)
	})
	expectNumbers(t, sub, 6, 20_000)
}

func TestReplayMeetsLiveTrafficOnAFailingNetwork(t *testing.T) {
	for _, name := range []string{"a.b", "a.*"} {
		server := testserver.Start(t)
		network, direct := startProxy(t, server.Addr), dial(t, server.URL, Options{})
		publishNumbers(t, direct, "a.b", 1, 3000)
		network.cutAfter.Store(150_000)
		sub := subscribe(t, dial(t, network.addr, Options{}), name, SubscribeOptions{FromStart: true})
		for first := 3001; first < 6000; first += 50 {
			publishNumbers(t, direct, "a.b", first, first+49)
		}
		if expectNumbers(t, sub, 1, 6000); network.accepted.Load() < 5 {
			t.Errorf("only %d connections were made", network.accepted.Load())
		}
	}
}

func TestAnotherLogIsAReset(t *testing.T) {
	for _, durable := range []string{"", "worker"} {
		old, wiped := testserver.Start(t), testserver.Start(t)
		publishNumbers(t, dial(t, wiped.URL, Options{}), "c", 101, 120) // longer than the old log, and with lower IDs
		network := startProxy(t, old.Addr)
		c := dial(t, network.addr, Options{})
		sub := subscribe(t, c, "c", SubscribeOptions{Durable: durable})
		publishNumbers(t, c, "c", 1, 3)
		expectNumbers(t, sub, 1, 3)
		network.redirect(wiped.Addr)
		if m := next(t, sub); m.Event != "reset" || m.Channel != "c" {
			t.Fatalf("got %s, want a reset", m.Raw)
		}
		expectNumbers(t, sub, 101, 120)
	}
}

func TestStalledConsumerHoldsUpNothingAndLosesNothing(t *testing.T) {
	const count = 1500
	network := startProxy(t, testserver.Start(t).Addr)
	c := dial(t, network.addr, Options{})
	stalled, other := subscribe(t, c, "big", SubscribeOptions{}), subscribe(t, c, "small", SubscribeOptions{})
	publishNumbers(t, c, "big", 1, count, padding)
	eventually(t, "it is paused", func() bool { return locked(c, func() bool { return stalled.paused }) })
	network.cut()
	publish(t, c, "small", "1")
	expectNumbers(t, other, 1, 1)
	if queued := locked(c, func() int { return stalled.queued }); queued > maxQueued+1<<20 {
		t.Errorf("%d bytes are queued", queued)
	}
	expectNumbers(t, stalled, 1, count)
	publishNumbers(t, c, "big", count+1, count+1)
	expectNumbers(t, stalled, count+1, count+1)
}

func TestDurableCursor(t *testing.T) {
	server := testserver.Start(t)
	c, opts := dial(t, server.URL, Options{}), SubscribeOptions{Durable: "worker", FromStart: true}
	publishNumbers(t, c, "c", 1, 5)
	sub := subscribe(t, c, "c", opts)
	must(t, sub.Ack(patient(t), expectNumbers(t, sub, 1, 2)))
	third := expectNumbers(t, sub, 3, 3)

	server.Restart() // it sends 3 to 5 again, which this subscription has had
	must(t, sub.Ack(patient(t), third))
	publishNumbers(t, c, "c", 6, 6)
	expectNumbers(t, sub, 4, 6)

	must(t, c.Close())
	expectNumbers(t, subscribe(t, dial(t, server.URL, Options{}), "c", opts), 4, 6)
}

func TestAckWhilePaused(t *testing.T) {
	const count = 500
	c, opts := dial(t, testserver.Start(t).URL, Options{}), SubscribeOptions{Durable: "worker"}
	sub := subscribe(t, c, "c", opts)
	publishNumbers(t, c, "c", 1, count, padding)
	eventually(t, "it is paused", func() bool { return locked(c, func() bool { return sub.paused }) })
	for n := 1; n <= 5; n++ {
		must(t, sub.Ack(patient(t), expectNumbers(t, sub, n, n)))
	}
	expectNumbers(t, sub, 6, count)
	must(t, sub.Close())
	expectNumbers(t, subscribe(t, c, "c", opts), 6, 6)
}

func TestChangesAreDeliveredAndAcknowledged(t *testing.T) {
	server := testserver.Start(t)
	c, opts := dial(t, server.URL, Options{}), SubscribeOptions{Durable: "worker"}
	sub := subscribe(t, c, "c", opts)
	receipt := publish(t, c, "c", "1")
	expectNumbers(t, sub, 1, 1)
	request, err := http.NewRequest(http.MethodDelete, server.URL+"/v1/channels/c/messages/"+receipt.ID, nil)
	must(t, err)
	response, err := http.DefaultClient.Do(request)
	must(t, err)
	if must(t, response.Body.Close()); response.StatusCode >= http.StatusBadRequest {
		t.Fatalf("DELETE: %s", response.Status)
	}
	m := next(t, sub)
	if m.Event != "delete" || m.Seq != 2 || stringMember(m.Metadata, "target_id") != receipt.ID || sub.Cursor() != m.ID {
		t.Errorf("got %s as %q, and the cursor is %s", m.Raw, m.Event, sub.Cursor())
	}
	must(t, sub.Ack(patient(t), m))
	must(t, sub.Close())
	publish(t, c, "c", "3")
	expectNumbers(t, subscribe(t, c, "c", opts), 3, 3)
}

func TestPresenceStartsAfreshAfterAReconnect(t *testing.T) {
	server := testserver.Start(t)
	network := startProxy(t, server.Addr)
	subscribe(t, dial(t, server.URL, Options{User: "ada"}), "room", SubscribeOptions{})
	sub := subscribe(t, dial(t, network.addr, Options{User: "bo"}), "room", SubscribeOptions{Presence: true})
	expect := func(event, user string) {
		t.Helper()
		if m := next(t, sub); m.Event != event || stringMember(m.Metadata, "user_id") != user {
			t.Fatalf("got %s, want %s %s", m.Raw, event, user)
		}
	}
	expect("join", "ada")
	guest := subscribe(t, dial(t, server.URL, Options{User: "cy"}), "room", SubscribeOptions{})
	expect("join", "cy")
	must(t, guest.Close())
	expect("leave", "cy")
	network.cut()
	expect("presence_reset", "")
	expect("join", "ada")
}
