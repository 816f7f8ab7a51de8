package client

import (
	"bytes"
	"context"
	"errors"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/annal-project/annal/internal/testserver"
	"github.com/annal-project/annal/protocol/mtw"
	"github.com/annal-project/annal/wal"
)

func storedCount(t *testing.T, c *Client, channel string) int {
	t.Helper()
	page, err := c.History(patient(t), channel, HistoryOptions{Limit: 1})
	if must(t, err); len(page.Messages) == 0 {
		return 0
	}
	return int(page.Messages[0].Seq)
}

func TestPayloadsComeBackExactly(t *testing.T) {
	const channel = `odd "name"/日本 %2F?#\`
	c := dial(t, testserver.Start(t).URL, Options{User: "ada & co"})
	sub := subscribe(t, c, channel, SubscribeOptions{})
	for i, payload := range []Payload{
		{}, Text(""), Text("<é\x00\n🙂\">"), Binary([]byte{0, 0xff}), JSON([]byte("{\"z\": 18446744073709551615,\n\"a\":1.0}")),
		JSON([]byte(strings.Repeat("[", mtw.MaxDepth) + strings.Repeat("]", mtw.MaxDepth))), Text(strings.Repeat("x", mtw.MaxFrameBody-64<<10)),
	} {
		receipt, err := c.Publish(patient(t), channel, payload, WithMetadata([]byte(` { "trace": [1] } `)))
		must(t, err)
		page, err := c.History(patient(t), channel, HistoryOptions{Limit: 1})
		must(t, err)
		for _, m := range []Message{next(t, sub), page.Messages[0]} {
			if m.Payload.Kind != payload.Kind || !bytes.Equal(m.Payload.Data, payload.Data) || !bytes.Contains(m.Metadata, []byte(`"trace":[1]`)) ||
				m.ID != receipt.ID || m.Seq != receipt.Seq || m.Seq != uint64(i+1) || m.Channel != channel || m.Sender != "ada & co" {
				t.Errorf("payload %d with %+v came back as %.300s", i, receipt, m.Raw)
			}
		}
	}
}

func TestRefusalsLeaveTheClientUsable(t *testing.T) {
	c := dial(t, testserver.Start(t).URL, Options{})
	first := publish(t, c, "c", "one", WithIdempotencyKey("k"))
	for _, bad := range []struct {
		reason, channel string
		payload         Payload
		opt             PublishOption
	}{
		{reason: "bad_channel", channel: "c.*"},
		{reason: "forbidden", channel: "_c"},
		{reason: "bad_request", channel: "c", payload: JSON([]byte(`1},"channel":"other"`))},
		{reason: "bad_request", channel: "c", payload: Text("\xff")},
		{reason: "bad_request", channel: "c", opt: WithMetadata([]byte(`[]`))},
		{reason: "bad_request", channel: "c", opt: WithMetadata([]byte(`{`))},
		{reason: "bad_request", channel: "c", opt: WithMetadata([]byte(`{"producer_seq":1}`))},
		{reason: "bad_request", channel: "c", opt: WithIdempotencyKey("\xff")},
		{reason: "key_reused", channel: "c", payload: Text("other"), opt: WithIdempotencyKey("k")},
		{reason: "too_large", channel: "c", payload: Binary(make([]byte, 8<<20))},
		{reason: "too_large", channel: "c", payload: Text(strings.Repeat("x", mtw.MaxFrameBody-1000))},
	} {
		_, err := c.Publish(patient(t), bad.channel, bad.payload, bad.opt)
		expectRefusal(t, err, bad.reason)
	}
	again := publish(t, c, "c", "one", WithIdempotencyKey("k"))
	if second := publish(t, c, "c", "two"); again != (Receipt{first.ID, 1, true}) || second.Seq != 2 {
		t.Errorf("the repeat got %+v and the next %+v", again, second)
	}
}

func TestFlushReportsARefusalOnce(t *testing.T) {
	c, ctx := dial(t, testserver.Start(t).URL, Options{}), patient(t)
	for _, channel := range []string{"c", "_c", "c"} {
		_, err := c.PublishAsync(ctx, channel, Text("x"))
		must(t, err)
	}
	expectRefusal(t, c.Flush(ctx), "forbidden")
	if must(t, c.Flush(ctx)); storedCount(t, c, "c") != 2 {
		t.Error("the other publishes were not stored")
	}
}

func TestLostAcksGiveTheFirstReceipts(t *testing.T) {
	const count = 500
	for _, restart := range []bool{false, true} {
		server := testserver.Start(t)
		network := startProxy(t, server.Addr)
		c, direct, ctx := dial(t, network.addr, Options{}), dial(t, server.URL, Options{}), patient(t)
		network.deaf.Store(true)
		pending := make([]*Pending, count)
		for i := range pending {
			var err error
			pending[i], err = c.PublishAsync(ctx, "c", Text(strconv.Itoa(i)))
			must(t, err)
		}
		eventually(t, "all are stored", func() bool { return storedCount(t, direct, "c") == count })
		network.whileDown(func() {
			if restart {
				server.Restart()
			}
		})
		page, err := direct.History(ctx, "c", HistoryOptions{Limit: count})
		must(t, err)
		for i, m := range page.Messages {
			if receipt, err := pending[i].Wait(ctx); err != nil || receipt != (Receipt{m.ID, uint64(i + 1), true}) {
				t.Fatalf("publish %d got %+v, %v; it was stored as %s", i, receipt, err, m.Raw)
			}
		}
		if receipt := publish(t, c, "c", "new"); receipt.Seq != count+1 || receipt.Duplicate {
			t.Errorf("the next publish got %+v", receipt)
		}
	}
}

func TestConcurrentPublishersOnAFailingNetwork(t *testing.T) {
	const publishers, each = 4, 150
	server := testserver.Start(t)
	network := startProxy(t, server.Addr)
	network.cutAfter.Store(8000) // a little more than the acks of one window
	c, ctx := dial(t, network.addr, Options{MaxInFlight: 32}), patient(t)
	var group sync.WaitGroup
	for publisher := range publishers {
		group.Go(func() {
			for n, channel := 1, strconv.Itoa(publisher); n <= each; n++ {
				var err error
				if n%(publisher*10+1) == 0 {
					_, err = c.Publish(ctx, channel, Text(strconv.Itoa(n)))
				} else {
					_, err = c.PublishAsync(ctx, channel, Text(strconv.Itoa(n)))
				}
				if err != nil {
					t.Error(err)
				}
			}
		})
	}
	group.Wait()
	must(t, c.Flush(ctx))
	direct := dial(t, server.URL, Options{})
	for publisher := range publishers {
		channel := strconv.Itoa(publisher)
		expectNumbers(t, subscribe(t, direct, channel, SubscribeOptions{FromStart: true}), 1, each)
		if stored := storedCount(t, direct, channel); stored != each || network.accepted.Load() < 10 {
			t.Errorf("%d stored over %d connections", stored, network.accepted.Load())
		}
	}
}

func TestWindowIsBounded(t *testing.T) {
	for _, c := range []struct {
		maxInFlight, size, fits int
	}{{3, 1, 3}, {0, 7 << 20, 4}} {
		network := startProxy(t, testserver.Start(t).Addr)
		client, payload := dial(t, network.addr, Options{MaxInFlight: c.maxInFlight}), Text(strings.Repeat("x", c.size))
		network.whileDown(func() {
			for range c.fits {
				_, err := client.PublishAsync(patient(t), "c", payload)
				must(t, err)
			}
			if _, err := client.PublishAsync(brief(t), "c", payload); !errors.Is(err, context.DeadlineExceeded) {
				t.Errorf("a publish beyond the window: %v", err)
			}
		})
		if receipt := publish(t, client, "c", "last"); receipt.Seq != uint64(c.fits+1) {
			t.Errorf("got %+v after %d that fitted", receipt, c.fits)
		}
	}
}

// failingDisk fails every sync while broken is set.
type failingDisk struct {
	wal.FS
	broken atomic.Bool
}

type failingFile struct {
	wal.File
	disk *failingDisk
}

func (d *failingDisk) OpenFile(name string, flag int) (wal.File, error) {
	f, err := d.FS.OpenFile(name, flag)
	return failingFile{f, d}, err
}

func (f failingFile) Sync() error {
	if f.disk.broken.Load() {
		return errors.New("the disk is broken")
	}
	return f.File.Sync()
}

func TestPublishOutlastsAFailedDisk(t *testing.T) {
	disk := &failingDisk{FS: wal.Disk}
	server := testserver.StartOn(t, disk)
	var unavailable atomic.Int64
	c := dial(t, server.URL, Options{OnState: func(_ bool, cause error) {
		if refusal, ok := errors.AsType[*Error](cause); ok && refusal.Reason == "unavailable" {
			unavailable.Add(1)
		}
	}})
	publish(t, c, "c", "1")
	disk.broken.Store(true)
	pending, err := c.PublishAsync(patient(t), "c", Text("2"))
	must(t, err)
	eventually(t, "it has been sent three times", func() bool { return unavailable.Load() >= 3 })
	_, err = pending.Wait(brief(t))
	if expectRefusal(t, err, "unavailable"); !errors.Is(err, context.DeadlineExceeded) {
		t.Errorf("got %v before the outcome was known", err)
	}

	server.Stop()
	disk.broken.Store(false)
	server.Restart()
	if receipt, err := pending.Wait(patient(t)); err != nil || receipt.Seq != 2 || storedCount(t, c, "c") != 2 {
		t.Errorf("got %+v, %v", receipt, err)
	}
}
