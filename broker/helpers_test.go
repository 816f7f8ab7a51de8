package broker_test

import (
	"cmp"
	"context"
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"github.com/oklog/ulid/v2"

	"github.com/annal-project/annal/broker"
	"github.com/annal-project/annal/internal/simfs"
	"github.com/annal-project/annal/protocol/mtw"
)

// Property tests are repeatable by default; -rapid.seed=0 draws a fresh seed.
func init() {
	_ = flag.Set("rapid.seed", "1")
	_ = flag.Set("rapid.nofailfile", "true")
}

// hangLimit turns a wait that would never end into a failure. It allows for the race detector on a busy machine.
const hangLimit = 3 * time.Minute

// tester is what the helpers need of a *testing.T, a *testing.B or a *rapid.T.
type tester interface {
	Helper()
	Errorf(format string, args ...any)
	Fatalf(format string, args ...any)
	Cleanup(func())
}

// manualClock moves only when it is told to.
type manualClock struct{ millis atomic.Int64 }

func (c *manualClock) now() time.Time          { return time.UnixMilli(c.millis.Load()) }
func (c *manualClock) advance(d time.Duration) { c.millis.Add(d.Milliseconds()) }

// rig is a broker that can be restarted. It is closed when the test ends.
type rig struct {
	*broker.Broker
	t     tester
	ctx   context.Context
	dir   string
	opts  broker.Options // read again at each start
	clock *manualClock
	disk  *simfs.FS // nil if the options came with their own
	// witness is set on the stream.
	witness *witness
}

// newRig opens a broker, by default on a simulated disk and a manual clock.
func newRig(t tester, opts broker.Options) *rig {
	t.Helper()
	r := unopenedRig(t, opts)
	r.start()
	return r
}

func unopenedRig(t tester, opts broker.Options) *rig {
	t.Helper()
	dir, err := os.MkdirTemp("", "annal-broker-test")
	if err != nil {
		t.Fatalf("create data folder: %v", err)
	}
	ctx, cancel := context.WithTimeout(context.Background(), hangLimit)
	r := &rig{t: t, ctx: ctx, dir: dir, opts: opts, clock: new(manualClock)}
	r.clock.millis.Store(time.Date(2026, time.January, 1, 0, 0, 0, 0, time.UTC).UnixMilli())
	if opts.Now == nil {
		r.opts.Now = r.clock.now
	}
	if opts.FS == nil {
		r.disk = simfs.New()
		r.opts.FS = r.disk
	}
	t.Cleanup(func() {
		if cancel(); r.Broker != nil {
			_ = r.Close() // a test may have broken the disk on purpose
		}
		r.dismissWitness()
		_ = os.RemoveAll(dir)
	})
	return r
}

func (r *rig) must(err error) {
	r.t.Helper()
	if err != nil {
		r.t.Fatalf("unexpected error: %v", err)
	}
}

func (r *rig) start() {
	r.t.Helper()
	if onStream {
		r.startWitnessed()
	} else {
		r.open()
	}
}

func (r *rig) open() {
	r.t.Helper()
	var err error
	r.Broker, err = broker.Open(r.ctx, r.dir, r.opts)
	r.must(err)
}

// restart leaves earlier sessions with the closed broker.
func (r *rig) restart() {
	r.t.Helper()
	r.must(r.Close())
	r.start()
}

// rebuild is a restart without the index.
func (r *rig) rebuild() {
	r.t.Helper()
	r.must(r.Close())
	r.must(os.Remove(filepath.Join(r.dir, "index.db")))
	r.start()
}

// actor is a session whose lower-case methods fail the test on any error.
type actor struct {
	*broker.Session
	rig *rig
}

func adminPeer(name string) broker.Peer {
	return broker.Peer{Principal: broker.Principal{ID: name, Admin: true}}
}

// as attaches an admin, which adds nothing to the log.
func (r *rig) as(name string) actor {
	r.t.Helper()
	s, err := r.Attach(adminPeer(name))
	r.must(err)
	return actor{s, r}
}

func (r *rig) connect(peer broker.Peer) actor {
	r.t.Helper()
	s, err := r.Connect(peer)
	r.must(err)
	return actor{s, r}
}

func textMessage(channel, text string) broker.Publish {
	return broker.Publish{Channel: channel, Payload: mtw.Payload{Kind: mtw.KindText, Data: []byte(text)}}
}

func (a actor) publish(p broker.Publish) broker.Receipt {
	a.rig.t.Helper()
	receipt, err := a.Publish(a.rig.ctx, p)
	a.rig.must(err)
	return receipt
}

func (a actor) say(channel, text string) broker.Receipt {
	a.rig.t.Helper()
	return a.publish(textMessage(channel, text))
}

// pipeline publishes count messages without waiting between them.
func (a actor) pipeline(count int, message func(i int) broker.Publish) []broker.Receipt {
	a.rig.t.Helper()
	receipts, errs := make([]broker.Receipt, count), make([]error, count)
	var answered sync.WaitGroup
	answered.Add(count)
	for i := range count {
		a.PublishAsync(message(i), func(receipt broker.Receipt, err error) {
			receipts[i], errs[i] = receipt, err
			answered.Done()
		})
	}
	answered.Wait()
	a.rig.must(cmp.Or(errs...))
	return receipts
}

// fill publishes the texts "1", "2" and so on up to count.
func (a actor) fill(channel string, count int) []broker.Receipt {
	a.rig.t.Helper()
	return a.pipeline(count, func(i int) broker.Publish { return textMessage(channel, strconv.Itoa(i+1)) })
}

func (a actor) page(channel string, r broker.Range) broker.Page {
	a.rig.t.Helper()
	page, err := a.History(channel, r)
	a.rig.must(err)
	return page
}

// everything pages forward through a channel's whole history.
func (a actor) everything(channel string) (all []*broker.Message) {
	a.rig.t.Helper()
	for after := (ulid.ULID{}); ; after = all[len(all)-1].ID {
		page := a.page(channel, broker.Range{After: &after, Limit: 1000})
		if all = append(all, page.Messages...); !page.HasMore {
			return all
		}
	}
}

func (a actor) info(channel string) broker.ChannelInfo {
	a.rig.t.Helper()
	page, err := a.Channels(channel, "", 1)
	if a.rig.must(err); len(page.Channels) == 0 {
		return broker.ChannelInfo{}
	}
	return page.Channels[0]
}

// audit pages forward through the log. Reads, connects and refusals do not wait
// for their records, so it first publishes to the channel "flush".
func (a actor) audit(filter broker.LogFilter) (all []broker.LogRecord) {
	a.rig.t.Helper()
	end := a.say("flush", "").ID
	for page := (broker.LogPage{HasMore: true}); page.HasMore; {
		var err error
		page, err = a.Log(filter, broker.Range{After: new(page.Next), Before: &end, Limit: 1000})
		a.rig.must(err)
		all = append(all, page.Records...)
	}
	return all
}

// follower reads a subscription, and keeps the notices that come with its messages.
type follower struct {
	*broker.Subscription
	rig     *rig
	notices []broker.Notice
}

func (a actor) follow(opts broker.Subscribe) *follower {
	a.rig.t.Helper()
	sub, err := a.Subscribe(a.rig.ctx, opts)
	a.rig.must(err)
	return &follower{Subscription: sub, rig: a.rig}
}

// take waits for at least count messages.
func (f *follower) take(count int) (messages []*broker.Message) {
	f.rig.t.Helper()
	for len(messages) < count {
		d, err := f.Next(f.rig.ctx)
		if err != nil {
			f.rig.t.Fatalf("after %d of %d messages of %s: %v", len(messages), count, f.Name(), err)
		}
		messages, f.notices = append(messages, d.Messages...), append(f.notices, d.Notices...)
	}
	return messages
}

// puller polls a subscription only when it has been woken, as a door does. So a
// lost wake-up shows as a missing message, and nothing has to wait.
type puller struct {
	*broker.Subscription
	rig   *rig
	woken atomic.Bool
}

func (a actor) pull(opts broker.Subscribe) *puller {
	a.rig.t.Helper()
	p := &puller{rig: a.rig}
	p.woken.Store(true)
	opts.Wake = func(*broker.Subscription) { p.woken.Store(true) }
	p.Subscription = a.follow(opts).Subscription
	return p
}

// step polls once if the subscription was woken.
func (p *puller) step() (d broker.Delivery, polled bool) {
	p.rig.t.Helper()
	if !p.woken.Swap(false) {
		return d, false
	}
	d, err := p.Poll(nil)
	p.rig.must(err)
	return d, true
}

// drain returns all that can be delivered now, which includes whatever has been acknowledged.
func (p *puller) drain() (all broker.Delivery) {
	p.rig.t.Helper()
	for d, polled := p.step(); polled; d, polled = p.step() {
		all.Notices, all.Messages = append(all.Notices, d.Notices...), append(all.Messages, d.Messages...)
		p.rig.must(p.rig.ctx.Err())
	}
	return all
}

func confirmAt(sub *broker.Subscription, id ulid.ULID) error {
	result := make(chan error, 1)
	sub.Confirm(id, func(err error) { result <- err })
	return <-result
}

func pluck[T, F any](items []T, field func(T) F) []F {
	fields := make([]F, len(items))
	for i, item := range items {
		fields[i] = field(item)
	}
	return fields
}

func textsOf(messages []*broker.Message) []string {
	return pluck(messages, func(m *broker.Message) string { return string(m.Payload.Data) })
}

func idsOf(messages []*broker.Message) []ulid.ULID {
	return pluck(messages, func(m *broker.Message) ulid.ULID { return m.ID })
}

func receiptIDs(receipts []broker.Receipt) []ulid.ULID {
	return pluck(receipts, func(r broker.Receipt) ulid.ULID { return r.ID })
}

// wantSame reports the first difference between two lists.
func wantSame[T comparable](t tester, what string, got, want []T) {
	t.Helper()
	if slices.Equal(got, want) {
		return
	}
	i := 0
	for i < min(len(got), len(want)) && got[i] == want[i] {
		i++
	}
	from := func(list []T) string { return fmt.Sprintf("%.300s", fmt.Sprint(list[i:min(i+4, len(list))])) }
	t.Fatalf("%s: got %d and want %d; from index %d got %s and want %s", what, len(got), len(want), i, from(got), from(want))
}

func wantTexts(t tester, messages []*broker.Message, want ...string) {
	t.Helper()
	wantSame(t, "texts", textsOf(messages), want)
}

// wantMessages checks that the messages are exactly those acknowledged.
func wantMessages(t tester, messages []*broker.Message, want []broker.Receipt) {
	t.Helper()
	wantSame(t, "messages", idsOf(messages), receiptIDs(want))
}

func wantRefusal(t tester, err error, reason broker.Reason) {
	t.Helper()
	if !reason.Is(err) {
		t.Fatalf("got error %v, want the refusal %s", err, reason)
	}
}
