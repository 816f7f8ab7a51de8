package client

import (
	"bytes"
	"testing"

	"github.com/annal-project/annal/internal/testserver"
)

// loseAnswer makes a call whose first answer is lost, after stored has seen its effect.
func loseAnswer(t *testing.T, p *proxy, stored func(), call func()) {
	t.Helper()
	p.deaf.Store(true)
	done := make(chan struct{})
	go func() {
		defer close(done)
		call()
	}()
	stored()
	p.cut()
	<-done
}

func TestChangesAreStoredOnceAndInOrder(t *testing.T) {
	server, ctx := testserver.Start(t), patient(t)
	p := startProxy(t, server.Addr)
	c, reader := dial(t, p.addr, Options{}), dial(t, server.URL, Options{})
	first := publish(t, c, "c", "first")
	sub := subscribe(t, reader, "c", SubscribeOptions{})
	expect := func(event string, seq uint64) (m Message) {
		t.Helper()
		if m = next(t, sub); m.Event != event || m.Seq != seq {
			t.Errorf("want %q at %d, got %s", event, seq, m.Raw)
		}
		return m
	}

	loseAnswer(t, p, func() {
		expect("", 2)
		if m := expect("edit", 3); m.TargetID() != first.ID || m.TargetSeq() != 1 {
			t.Errorf("the edit is %s", m.Raw)
		}
	}, func() {
		_, _ = c.PublishAsync(ctx, "c", Text("second")) // Flush has its outcome
		r, err := c.Edit(ctx, "c", first.ID, JSON([]byte(`{"a": "<"}`)), WithExpectedSeq(2), WithMetadata([]byte(`{"why":"typo"}`)))
		if err != nil || r.Seq != 3 || !r.Duplicate {
			t.Errorf("edit: got %+v, %v", r, err)
		}
	})
	must(t, c.Flush(ctx))
	page, err := c.History(ctx, "c", HistoryOptions{})
	must(t, err)
	if m := page.Messages[0]; len(page.Messages) != 2 || string(m.Payload.Data) != `{"a": "<"}` || m.EditedAt().IsZero() ||
		stringMember(m.Metadata, "why") != "typo" || m.Deleted() || !page.Messages[1].EditedAt().IsZero() {
		t.Errorf("history begins with %s", m.Raw)
	}

	loseAnswer(t, p, func() { expect("delete", 4) }, func() {
		if r, err := c.Delete(ctx, "c", first.ID); err != nil || r.Seq != 4 {
			t.Errorf("delete: got %+v, %v", r, err)
		}
	})
	loseAnswer(t, p, func() { expect("", 5) }, func() {
		r, err := c.PublishBatch(ctx, []BatchMessage{
			{Channel: "c", Payload: Text("x"), ExpectedSeq: new(uint64(4))},
			{Channel: "d", Payload: Binary([]byte{0}), Metadata: []byte(` {"k":1}`)},
		})
		if err != nil || len(r) != 2 || r[0].Seq != 5 || r[1].Seq != 1 {
			t.Errorf("batch: got %+v, %v", r, err)
		}
	})
	page, err = c.History(ctx, "c", HistoryOptions{Changes: true})
	must(t, err)
	if m := page.Messages[0]; len(page.Messages) != 5 || !m.Deleted() || m.Erased() {
		t.Errorf("history has %d records, and begins with %s", len(page.Messages), m.Raw)
	}
}

func TestRefusedChanges(t *testing.T) {
	c, ctx := dial(t, testserver.Start(t).URL, Options{}), patient(t)
	first := publish(t, c, "c", "first", WithExpectedSeq(0))
	refused := func(reason string) func(any, error) {
		return func(_ any, err error) {
			t.Helper()
			expectRefusal(t, err, reason)
		}
	}
	refused("seq_conflict")(c.Publish(ctx, "c", Text("x"), WithExpectedSeq(0)))
	refused("seq_conflict")(c.Delete(ctx, "c", first.ID, WithExpectedSeq(7)))
	refused("seq_conflict")(c.PublishBatch(ctx, []BatchMessage{{Channel: "c"}, {Channel: "c", ExpectedSeq: new(uint64(1))}}))
	refused("bad_request")(c.PublishBatch(ctx, nil))
	refused("bad_request")(c.PublishBatch(ctx, []BatchMessage{{Channel: "c"}}, WithExpectedSeq(1)))
	refused("bad_channel")(c.PublishBatch(ctx, []BatchMessage{{Channel: "c.*"}}))
	refused("bad_request")(c.Edit(ctx, "c", first.ID, JSON([]byte("{"))))
	refused("bad_request")(c.Edit(ctx, "c", first.ID, Text("x"), WithMetadata([]byte("[]"))))
	refused("too_large")(c.Edit(ctx, "c", first.ID, Binary(make([]byte, 8<<20))))
	refused("not_found")(c.Edit(ctx, "d", first.ID, Text("x")))
	refused("bad_request")(c.EraseMessage(ctx, "c", "")) // which must not erase the channel
	refused("bad_request")(c.EraseRun(ctx, "../channels/c"))
	refused("bad_request")(c.ErasePrincipal(ctx, ""))
	if r := publish(t, c, "c", "second", WithExpectedSeq(1)); r.Seq != 2 {
		t.Errorf("got %+v", r)
	}
	must(t, c.Flush(ctx))
}

func TestMarkersAndInbox(t *testing.T) {
	server, ctx := testserver.Start(t), patient(t)
	ada, bob := dial(t, server.URL, Options{User: "ada"}), dial(t, server.URL, Options{User: "bob"})
	first := publish(t, bob, "a/b", "1")
	publishNumbers(t, bob, "a/b", 2, 3)

	want := Unread{Channel: "a/b", ReadID: first.ID, ReadSeq: 1, Unread: 2}
	if got, err := ada.MarkRead(ctx, "a/b", first.ID); err != nil || got != want {
		t.Errorf("MarkRead: got %+v, %v", got, err)
	}
	if got, err := ada.Unread(ctx, "a/b"); err != nil || got != want {
		t.Errorf("Unread: got %+v, %v", got, err)
	}
	page, err := ada.Inbox(ctx, InboxOptions{})
	if err != nil || len(page.Channels) != 1 || page.Channels[0].Unread != 2 || string(page.Channels[0].LastMessage.Payload.Data) != "3" {
		t.Errorf("Inbox: got %+v, %v", page, err)
	}
	if got, err := ada.MarkRead(ctx, "a/b", ""); err != nil || got.ReadSeq != 3 || got.Unread != 0 {
		t.Errorf("MarkRead to the newest: got %+v, %v", got, err)
	}
	must(t, ada.Leave(ctx, "a/b"))
	for pattern, want := range map[string]int{"": 0, "*": 1} {
		if page, err := ada.Inbox(ctx, InboxOptions{Pattern: pattern}); err != nil || len(page.Channels) != want {
			t.Errorf("Inbox %q after Leave: got %+v, %v", pattern, page, err)
		}
	}
}

func TestErasure(t *testing.T) {
	server, ctx := testserver.Start(t), patient(t)
	c, odd := dial(t, server.URL, Options{}), dial(t, server.URL, Options{User: ".."})
	first := publish(t, c, "a", "secret")
	publish(t, odd, "a", "secret")
	publish(t, c, "a", "kept")
	publish(t, c, "b", "secret")
	covers := func(erased Erased, err error) {
		t.Helper()
		if err != nil || erased.ID == "" || erased.Records == 0 {
			t.Errorf("got %+v, %v", erased, err)
		}
	}
	covers(c.EraseMessage(ctx, "a", first.ID))
	covers(c.ErasePrincipal(ctx, ".."))
	covers(c.EraseChannel(ctx, "b"))

	sub := subscribe(t, c, "a", SubscribeOptions{FromStart: true})
	for i := range 3 {
		if m := next(t, sub); m.Erased() != (i != 2) || bytes.Contains(m.Raw, []byte("secret")) {
			t.Errorf("message %d is %s", i, m.Raw)
		}
	}
	if page, err := c.History(ctx, "b", HistoryOptions{}); err != nil || len(page.Messages) != 0 {
		t.Errorf("the erased channel has %+v, %v", page, err)
	}
	if swept, err := c.Sweep(ctx); err != nil || swept.BytesBefore == 0 || swept.BytesAfter == 0 {
		t.Errorf("Sweep: got %+v, %v", swept, err)
	}
}
