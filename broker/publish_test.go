package broker_test

import (
	"bytes"
	"encoding/json"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/annal-project/annal/broker"
	"github.com/annal-project/annal/protocol/mtw"
)

func keyedMessage(channel, text, key string) broker.Publish {
	p := textMessage(channel, text)
	p.IdempotencyKey = key
	return p
}

func numberedMessage(channel string, number int) broker.Publish {
	p := textMessage(channel, strconv.Itoa(number))
	p.Producer, p.ProducerSeq = "producer", uint64(number)
	return p
}

func asDuplicate(first broker.Receipt) broker.Receipt {
	first.Duplicate = true
	return first
}

func (a actor) wantDuplicate(p broker.Publish, first broker.Receipt) {
	a.rig.t.Helper()
	if got := a.publish(p); got != asDuplicate(first) {
		a.rig.t.Fatalf("the resend got %+v, want a duplicate of %+v", got, first)
	}
}

func (a actor) wantRefused(p broker.Publish, reason broker.Reason) {
	a.rig.t.Helper()
	_, err := a.Publish(a.rig.ctx, p)
	wantRefusal(a.rig.t, err, reason)
}

func TestResendAfterLostAckIsStoredOnce(t *testing.T) {
	t.Parallel()
	for name, p := range map[string]broker.Publish{"key": keyedMessage("chat", "1", "k"), "number": numberedMessage("chat", 1)} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, broker.Options{})
			got := r.as("ann").pipeline(3, func(int) broker.Publish { return p })
			first := broker.Receipt{ID: got[0].ID, Seq: 1}
			wantSame(t, "receipts", got, []broker.Receipt{first, asDuplicate(first), asDuplicate(first)})
			r.as("ann").wantDuplicate(p, first)
			wantMessages(t, r.as("bob").everything("chat"), got[:1])
		})
	}
}

func TestKeyLastsItsWholeWindowAcrossRestarts(t *testing.T) {
	t.Parallel()
	r := newRig(t, broker.Options{})
	p := keyedMessage("chat", "hi", "k")
	first := r.as("ann").publish(p)
	r.clock.advance(24*time.Hour - time.Millisecond)
	for _, restart := range []func(){r.restart, r.rebuild} {
		restart()
		r.as("ann").wantDuplicate(p, first)
	}
	r.clock.advance(time.Millisecond)
	if again := r.as("ann").publish(p); again.Duplicate || again.Seq != 2 {
		t.Fatalf("after 24 hours the key got %+v, want a new message", again)
	}
}

func TestKeysAndProducersBelongToOnePrincipal(t *testing.T) {
	t.Parallel()
	r := newRig(t, broker.Options{})
	ann, bob := r.as("ann"), r.as("bob")
	stored := []broker.Receipt{
		ann.publish(keyedMessage("chat", "hi", "k")), bob.publish(keyedMessage("chat", "hi", "k")),
		ann.publish(numberedMessage("chat", 1)), bob.publish(numberedMessage("chat", 1)),
		// A name and a key must not run together.
		r.as("an").publish(keyedMessage("chat", "hi", "nk")),
	}
	asBinary := keyedMessage("chat", "hi", "k")
	asBinary.Payload.Kind = mtw.KindBinary
	for _, other := range []broker.Publish{keyedMessage("chat", "ho", "k"), keyedMessage("other", "hi", "k"), asBinary} {
		ann.wantRefused(other, broker.KeyReused)
	}
	wantMessages(t, ann.everything("chat"), stored)
	wantTexts(t, ann.everything("other"))
}

func TestResentPipelineGetsItsFirstReceipts(t *testing.T) {
	t.Parallel()
	r := newRig(t, broker.Options{})
	message := func(i int) broker.Publish { return numberedMessage("chat."+strconv.Itoa(i%3), i+1) }
	first := r.as("ann").pipeline(2000, message)
	r.restart()
	again := r.as("ann").pipeline(2001, message)
	wantSame(t, "receipts", again[:2000], pluck(first, asDuplicate))
	if next := again[2000]; next.Duplicate || next.Seq != 667 {
		t.Fatalf("the message after the resent ones got %+v", next)
	}
}

func TestResendHasItsReceiptToTheStatedDepth(t *testing.T) {
	t.Parallel()
	const depth = 16_384
	ann := newRig(t, broker.Options{}).as("ann")
	first := ann.pipeline(depth+2, func(i int) broker.Publish { return numberedMessage("chat", i+1) })
	ann.wantDuplicate(numberedMessage("chat", 1), broker.Receipt{})
	ann.wantDuplicate(numberedMessage("chat", 2), first[1])
}

func TestPassedOverNumberIsOutOfOrder(t *testing.T) {
	t.Parallel()
	ann := newRig(t, broker.Options{}).as("ann")
	stored := []broker.Receipt{ann.publish(numberedMessage("chat", 2)), ann.publish(numberedMessage("chat", 4))}
	ann.wantRefused(numberedMessage("chat", 1), broker.OutOfOrder)
	ann.wantRefused(numberedMessage("chat", 3), broker.OutOfOrder)
	ann.wantDuplicate(numberedMessage("chat", 2), stored[0])
	wantMessages(t, ann.everything("chat"), stored)
}

func TestManyWritersMakeOneOrder(t *testing.T) {
	t.Parallel()
	const writers, each = 16, 100
	r := newRig(t, broker.Options{SegmentSize: 16 << 10})
	live, pattern := r.as("bob").follow(broker.Subscribe{Channel: "chat"}), r.as("bob").follow(broker.Subscribe{Channel: "*"})
	receipts := make([]broker.Receipt, writers*each)
	var group errgroup.Group
	for w := range writers {
		writer := r.as("writer" + strconv.Itoa(w))
		group.Go(func() (err error) {
			for i := 0; i < each && err == nil; i++ {
				receipts[w*each+i], err = writer.Publish(r.ctx, textMessage("chat", "hi"))
			}
			return err
		})
	}
	delivered := live.take(len(receipts))
	r.must(group.Wait())
	slices.SortFunc(receipts, func(a, b broker.Receipt) int { return a.ID.Compare(b.ID) })
	for i, receipt := range receipts {
		if receipt.Seq != uint64(i+1) {
			t.Fatalf("message %d by ID has seq %d", i+1, receipt.Seq)
		}
	}
	wantMessages(t, delivered, receipts)
	wantMessages(t, pattern.take(len(receipts)), receipts)
	for _, restart := range []func(){func() {}, r.restart, r.rebuild} {
		restart()
		wantMessages(t, r.as("bob").everything("chat"), receipts)
		if info, last := r.as("bob").info("chat"), receipts[len(receipts)-1]; info.Seq != last.Seq || info.LastID != last.ID {
			t.Fatalf("the head is %+v and the last message %+v", info, last)
		}
	}
}

func TestMessageOverTheLimitIsRefused(t *testing.T) {
	t.Parallel()
	ann := newRig(t, broker.Options{MaxMessageSize: 100}).as("ann")
	withMetadata := textMessage("chat", strings.Repeat("x", 94))
	withMetadata.Metadata = []byte(`{"a":1}`)
	ann.wantRefused(textMessage("chat", strings.Repeat("x", 101)), broker.TooLarge)
	ann.wantRefused(withMetadata, broker.TooLarge)
	stored := ann.say("chat", strings.Repeat("x", 100))
	wantMessages(t, ann.everything("chat"), []broker.Receipt{stored})
}

func TestWhateverIsAcceptedFitsAFrame(t *testing.T) {
	t.Parallel()
	// Each name is as long as it may be, in the characters that escape worst.
	r := newRig(t, broker.Options{})
	name := strings.Repeat(`"`, mtw.MaxNameLen)
	sender := r.as(name)
	for _, c := range []struct {
		kind         mtw.Kind
		fill         byte
		wire, stored int // the payload's growth when it is delivered
	}{{mtw.KindText, 1, 6, 1}, {mtw.KindBinary, 0xff, 4, 3}, {mtw.KindJSON, '1', 1, 1}} {
		const steps, step = 32, 1024
		largest := mtw.MaxFrameBody * c.stored / c.wire
		data := bytes.Repeat([]byte{c.fill}, largest)
		for size := largest; ; size -= step * c.stored / c.wire {
			_, err := sender.Publish(r.ctx, broker.Publish{
				Channel: name, ClientID: strings.Repeat("\x01", 256), Payload: mtw.Payload{Kind: c.kind, Data: data[:size]}, UnsafeValidated: true,
			})
			if err == nil {
				break
			}
			if wantRefusal(t, err, broker.TooLarge); size < largest-steps*step {
				t.Fatalf("a %s payload of %d bytes is refused", c.kind, size)
			}
		}
		page := sender.page(name, broker.Range{Limit: 1})
		if size := len(page.AppendJSON(nil)); size > mtw.MaxFrameBody || page.Messages[0].Payload.Kind != c.kind {
			t.Fatalf("a %s payload was accepted, and its page is %d bytes", c.kind, size)
		}
	}
}

func TestBadMessageIsRefusedAndNothingStored(t *testing.T) {
	t.Parallel()
	ann := newRig(t, broker.Options{}).as("ann")
	payload := func(kind mtw.Kind, data string) mtw.Payload { return mtw.Payload{Kind: kind, Data: []byte(data)} }
	for reason, messages := range map[broker.Reason][]broker.Publish{
		broker.BadChannel: {{}, {Channel: "chat.*"}, {Channel: "a\x00b"}, {Channel: "\xff"}, {Channel: strings.Repeat("x", 256)}},
		broker.Forbidden:  {{Channel: "_run.1"}},
		broker.BadRequest: {
			{Channel: "chat", Payload: payload(mtw.KindText, "\xff")},
			{Channel: "chat", Payload: payload(mtw.KindJSON, `{"a":`)},
			{Channel: "chat", Payload: payload(mtw.KindJSON, "")},
			{Channel: "chat", Payload: payload(mtw.KindJSON, strings.Repeat("[", 1000)+strings.Repeat("]", 1000))},
			{Channel: "chat", Payload: payload(mtw.KindNone, "x")},
			{Channel: "chat", Payload: payload(9, "x")},
			{Channel: "chat", Metadata: []byte(`[1]`)},
			{Channel: "chat", Metadata: []byte(` `)},
			{Channel: "chat", Metadata: []byte(`{"a":1},"b":{}`)},
			{Channel: "chat", ClientID: "\xff"},
			{Channel: "chat", ClientID: strings.Repeat("x", 257)},
			{Channel: "chat", IdempotencyKey: strings.Repeat("x", 257)},
			{Channel: "chat", ProducerSeq: 1},
			{Channel: "chat", ProducerSeq: 1, Producer: "a\x00b"},
		},
	} {
		for _, p := range messages {
			if _, err := ann.Publish(ann.rig.ctx, p); !reason.Is(err) {
				t.Errorf("%.200v got error %v, want %s", p, err, reason)
			}
		}
	}
	wantSame(t, "stored messages", pluck(ann.audit(broker.LogFilter{Kind: "publish"}), channelOfRecord), nil)
}

func TestPublisherCannotForgeMetadata(t *testing.T) {
	t.Parallel()
	ann := newRig(t, broker.Options{}).as("ann")
	for metadata, want := range map[string]string{
		` { } `: "",
		`{"seq":9,"sender":"bob","client_id":"x","auth_token":"secret"}`: "",
		`{"s\u0065q":9, "z" : [1, 9007199254740993],"é\"":null}`:         `"z":[1, 9007199254740993],"é\"":null,`,
	} {
		receipt := ann.publish(broker.Publish{Channel: "chat", ClientID: "mine", Metadata: []byte(metadata)})
		var envelope struct{ Metadata json.RawMessage }
		ann.rig.must(json.Unmarshal(ann.page("chat", broker.Range{Limit: 1}).Messages[0].AppendEnvelope(nil), &envelope))
		want = "{" + want + `"seq":` + strconv.FormatUint(receipt.Seq, 10) + `,"sender":"ann","client_id":"mine"}`
		if string(envelope.Metadata) != want {
			t.Errorf("%s was delivered as %s, want %s", metadata, envelope.Metadata, want)
		}
	}
}

func TestPublisherMayReuseItsBuffers(t *testing.T) {
	t.Parallel()
	r := newRig(t, broker.Options{})
	live, ann, buffer := r.as("bob").follow(broker.Subscribe{Channel: "chat"}), r.as("ann"), []byte("a")
	ann.pipeline(3, func(i int) broker.Publish {
		buffer[0] = "abc"[i]
		return broker.Publish{Channel: "chat", Payload: mtw.Payload{Kind: mtw.KindText, Data: buffer}}
	})
	wantTexts(t, live.take(3), "a", "b", "c")
	wantTexts(t, ann.everything("chat"), "a", "b", "c")
}

func TestReadIsAnsweredWhileTheSessionKeepsPublishing(t *testing.T) {
	t.Parallel()
	const enough = 20_000
	ann := newRig(t, broker.Options{}).as("ann")
	// Each receipt sends the next message, so one is always unanswered.
	var answered atomic.Bool
	var next func(broker.Receipt, error)
	next = func(receipt broker.Receipt, err error) {
		if err == nil && receipt.Seq < enough && !answered.Load() {
			ann.PublishAsync(textMessage("chat", "hi"), next)
		}
	}
	next(broker.Receipt{}, nil)
	seq := ann.info("chat").Seq
	if answered.Store(true); seq == 0 || seq >= enough {
		t.Fatalf("the read saw %d messages; it should wait for the one sent before it, and not for all %d", seq, enough)
	}
}

func TestCloseCommitsWhatWasSubmitted(t *testing.T) {
	t.Parallel()
	r := newRig(t, broker.Options{})
	ann := r.as("ann")
	var acknowledged atomic.Int64
	for range 500 {
		ann.PublishAsync(textMessage("chat", "hi"), func(_ broker.Receipt, err error) {
			if err == nil {
				acknowledged.Add(1)
			}
		})
	}
	r.restart()
	ann.wantRefused(textMessage("chat", "late"), broker.Unavailable)
	if stored := len(r.as("bob").everything("chat")); stored != 500 || acknowledged.Load() != 500 {
		t.Fatalf("of 500 messages, %d were stored and %d acknowledged", stored, acknowledged.Load())
	}
}
