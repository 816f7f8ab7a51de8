package e2e

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/annal-project/annal/client"
	"github.com/annal-project/annal/internal/wstest"
)

const (
	allChannels = "load.*"
	// window is how many publishes a pipelining publisher has in flight.
	window  = 16
	backoff = 5 * time.Millisecond
)

var channels = []string{"load.a", "load.b"}

// entry is a message as a receipt, a delivery or history describes it.
type entry struct {
	id, channel, text string
	seq               uint64
}

func entryOf(e wstest.Envelope) entry { return entry{e.ID, e.Channel, e.Text(), e.Metadata.Seq} }

// tally is what one publisher had acknowledged, or one subscriber received.
type tally struct {
	name, follows string
	finished      atomic.Bool

	mu      sync.Mutex
	entries []entry
}

func (t *tally) add(e entry) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.entries = append(t.entries, e)
}

func (t *tally) list() []entry {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.entries
}

// nth is a publisher's nth message, before it has a receipt.
func (t *tally) nth(n int) entry {
	return entry{channel: channels[n%len(channels)], text: fmt.Sprintf("%s %d", t.name, n)}
}

// workload publishes and subscribes through every door, and outlives the server.
type workload struct {
	t *testing.T
	// addrs are a server's, or a cluster's. Each connection begins at the next.
	addrs   []string
	dialled atomic.Int64
	// pace is a publisher's rest after each round, and stay, if set, how many messages a plain subscriber takes from one connection.
	pace time.Duration
	stay int

	ctx                     context.Context
	cancel                  context.CancelFunc
	group                   *errgroup.Group
	publishers, subscribers []*tally
	// stopping makes publishers finish what they have begun, and return.
	stopping   atomic.Bool
	duplicates atomic.Int64
}

func newWorkload(t *testing.T, addrs ...string) *workload {
	w := &workload{t: t, addrs: addrs}
	w.ctx, w.cancel = context.WithCancel(t.Context())
	w.group, w.ctx = errgroup.WithContext(w.ctx)
	t.Cleanup(func() { _ = w.group.Wait() }) // the servers' ends finish the reads, and await has reported any failure
	return w
}

func (w *workload) launch(name, follows string, work func(context.Context, *tally) error) *tally {
	who := &tally{name: name, follows: follows}
	w.group.Go(func() error {
		if err := work(w.ctx, who); err != nil {
			return fmt.Errorf("%s: %w", name, err)
		}
		who.finished.Store(true)
		return nil
	})
	return who
}

func (w *workload) publish(name string, work func(context.Context, *tally) error) {
	w.publishers = append(w.publishers, w.launch(name, "", work))
}

func (w *workload) follow(name, channel string, work func(context.Context, *tally) error) {
	w.subscribers = append(w.subscribers, w.launch(name, channel, work))
}

func (w *workload) nextAddrs() []string {
	first := int(w.dialled.Add(1)) % len(w.addrs)
	return slices.Concat(w.addrs[first:], w.addrs[:first])
}

// errLeaving ends a connection that has done nothing wrong.
var errLeaving = errors.New("moving to another node")

// errAnswer marks a wrong answer. Any other error is put down to a kill or a cut link.
var errAnswer = errors.New("unexpected answer")

func retrying(attempt func(*tally) error) func(context.Context, *tally) error {
	return func(ctx context.Context, who *tally) error {
		for ; ; time.Sleep(backoff) {
			if err := attempt(who); err == nil || errors.Is(err, errAnswer) || ctx.Err() != nil {
				return err
			}
		}
	}
}

func (w *workload) acknowledged(who *tally, id string, seq uint64, duplicate bool) {
	e := who.nth(len(who.list()))
	e.id, e.seq = id, seq
	if who.add(e); duplicate {
		w.duplicates.Add(1)
	}
}

func (w *workload) dial(ctx context.Context) (*client.Client, error) {
	return client.Dial(ctx, strings.Join(w.nextAddrs(), ","), client.Options{MinBackoff: backoff, MaxBackoff: 4 * backoff})
}

func (w *workload) publishByClient(ctx context.Context, who *tally) error {
	c, err := w.dial(ctx)
	if err != nil {
		return err
	}
	defer c.Close()
	for ; !w.stopping.Load(); time.Sleep(w.pace) {
		var pending [window]*client.Pending
		for i := range pending {
			e := who.nth(len(who.list()) + i)
			if pending[i], err = c.PublishAsync(ctx, e.channel, client.Text(e.text)); err != nil {
				return err
			}
		}
		for _, p := range pending {
			receipt, err := p.Wait(ctx)
			if err != nil {
				return err
			}
			w.acknowledged(who, receipt.ID, receipt.Seq, receipt.Duplicate)
		}
	}
	return nil
}

// publishBySocket begins by resending whatever the last connection left unanswered.
func (w *workload) publishBySocket(who *tally) error {
	p, err := wstest.Open(w.t, w.nextAddrs()[0], wstest.Text)
	if err != nil {
		return err
	}
	defer p.Drop()
	for more := true; more; more = !w.stopping.Load() {
		var sent [window]string
		for i := range sent {
			e := who.nth(len(who.list()) + i)
			sent[i] = wstest.Message{ID: e.text, Type: "publish", Channel: e.channel, Payload: wstest.TextPayload(e.text),
				Metadata: `"idempotency_key":` + wstest.Quote(e.text)}.String()
		}
		if err := p.Write(sent[:]...); err != nil {
			return err
		}
		receipts := map[string]wstest.Data{}
		for range sent {
			e, err := p.Read()
			if err != nil {
				return err
			}
			if receipts[e.RefID] = e.Data(); e.Type != "ack" {
				return fmt.Errorf("%w: %v", errAnswer, e)
			}
			// A receipt counts as soon as it is in turn, so that no resend can make up for its loss.
			for r, ok := receipts[who.nth(len(who.list())).text]; ok; r, ok = receipts[who.nth(len(who.list())).text] {
				w.acknowledged(who, r.ID, r.Seq, r.Duplicate)
			}
		}
	}
	return nil
}

func (w *workload) publishByHTTP(who *tally) error {
	for more := true; more; more = !w.stopping.Load() {
		e := who.nth(len(who.list()))
		response, err := wstest.Try("POST", "http://"+w.nextAddrs()[0]+"/v1/channels/"+e.channel+"/messages", e.text, "Idempotency-Key: "+e.text)
		if err != nil {
			return err
		}
		if w.excuses(response.Status) {
			return errLeaving
		}
		var receipt wstest.Data
		if json.Unmarshal([]byte(response.Body), &receipt) != nil || response.Status > http.StatusCreated {
			return fmt.Errorf("%w: %v", errAnswer, response)
		}
		w.acknowledged(who, receipt.ID, receipt.Seq, receipt.Duplicate)
		time.Sleep(w.pace)
	}
	return nil
}

// excuses reports whether a status is a cluster's node asking for another to be tried.
func (w *workload) excuses(status int) bool {
	return len(w.addrs) > 1 && status == http.StatusServiceUnavailable
}

func (w *workload) followByClient(ctx context.Context, who *tally) error {
	c, err := w.dial(ctx)
	if err != nil {
		return err
	}
	defer c.Close()
	sub, err := c.Subscribe(ctx, who.follows, client.SubscribeOptions{FromStart: true})
	for err == nil {
		var m client.Message
		if m, err = sub.Next(ctx); err == nil {
			who.add(entry{m.ID, m.Channel, string(m.Payload.Data), m.Seq})
		}
	}
	return err
}

func (w *workload) followBySocket(who *tally) error {
	p, err := wstest.Open(w.t, w.nextAddrs()[0], wstest.Framed)
	if err != nil {
		return err
	}
	defer p.Drop()
	from := `"since":0`
	if seen := who.list(); len(seen) > 0 {
		from = `"after":` + wstest.Quote(seen[len(seen)-1].id)
	}
	err = p.Write(wstest.Message{Type: "subscribe", Channel: who.follows, Metadata: from + `,"presence":false`}.String())
	for taken := 0; err == nil; {
		var e wstest.Envelope
		if e, err = p.Read(); err != nil || e.Type == "response" || e.Frame != 0 {
			continue
		}
		if e.Type == "error" && w.excuses(e.Data().Code) {
			return errLeaving
		}
		who.add(entryOf(e))
		if taken++; taken == w.stay {
			return errLeaving
		}
	}
	return err
}

func (w *workload) followBySSE(who *tally) error {
	var headers []string
	if seen := who.list(); len(seen) > 0 {
		headers = append(headers, "Last-Event-ID: "+seen[len(seen)-1].id)
	}
	response, err := wstest.Start("GET", "http://"+w.nextAddrs()[0]+"/v1/channels/"+who.follows+"/events?since=0", "", headers...)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	for lines, taken := bufio.NewReader(response.Body), 0; ; {
		line, err := lines.ReadString('\n')
		if err != nil {
			return err
		}
		if data, found := strings.CutPrefix(line, "data: "); found {
			e, err := wstest.Parse([]byte(data))
			if err != nil {
				return fmt.Errorf("%w: %w", errAnswer, err)
			}
			who.add(entryOf(e))
			if taken++; taken == w.stay {
				return errLeaving
			}
		}
	}
}
