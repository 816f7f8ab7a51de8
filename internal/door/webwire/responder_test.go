package webwire

import (
	"testing"

	"github.com/oklog/ulid/v2"

	"github.com/annal-project/annal/broker"
)

// The writer is driven by hand, since no peer can choose to register between a run's end and the news of it.
func TestARegistrationThatIsReplacedOrEndedLeavesNoRequestsBehind(t *testing.T) {
	t.Parallel()
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	b, err := broker.Open(t.Context(), t.TempDir(), broker.Options{})
	must(err)
	defer b.Close()
	c := newConn(nil, peerKey{"ada", "k"})
	c.session, err = b.Connect(broker.Peer{Principal: broker.Principal{ID: "ada", Admin: true}})
	must(err)
	defer c.session.Close("normal")
	w, err := newWriter(c)
	must(err)
	give := func(service string) ulid.ULID {
		run, err := c.session.Start(t.Context(), broker.Task{Handler: broker.Handler{Channel: service}})
		must(err)
		for w.assign(w.workers[service]); w.requests[run.ID].id == 0; w.assign(w.workers[service]) {
			<-c.wakeUp
		}
		return run.ID
	}
	wantInHand := func(want int) {
		t.Helper()
		slots := 0
		must(eachSlot(w.journal, slotServing, func(string, ulid.ULID) error { slots++; return nil }))
		if len(w.requests) != want || len(w.serving) != want || slots != want {
			t.Fatalf("there are %d requests, %d ids and %d slots; want %d of each", len(w.requests), len(w.serving), slots, want)
		}
	}
	must(w.register("A", registration{}))
	must(w.register("B", registration{}))
	cancelled := give("A")
	give("A")
	give("B")
	_, err = c.session.Cancel(t.Context(), cancelled)
	must(err)
	must(c.session.Sync(t.Context()))
	must(w.register("A", registration{}))
	wantInHand(2)
	w.endService("A", broker.Fenced.Errorf("another has taken over"))
	wantInHand(1)
}
