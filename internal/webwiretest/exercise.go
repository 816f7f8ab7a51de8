package webwiretest

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"math/rand/v2"
	"strconv"
	"strings"
	"sync"
	"testing"

	"github.com/annal-project/annal/internal/wstest"
)

const (
	operations = 300
	pipelined  = 12
	restarts   = 3
)

// caller publishes to a channel that it subscribes to, and calls the echo service.
type caller struct {
	keyed
	// open has the operation of each unanswered request, and the rest say what became of them.
	open              map[string]string
	begun             int
	published, pushed map[string]uint64 // seq
	echoed            map[string]bool
	progress          chan<- struct{}
	finished          func()
}

func (c *caller) begin() {
	for ; len(c.open) < pipelined && c.begun < operations; c.begun++ {
		if name := strconv.Itoa(c.begun); c.rng.IntN(2) == 0 {
			c.open[c.send("2", `annal.Channels.publish {"channel":"feed","payload":{"Text":"p`+name+`"}}`)] = "p" + name
		} else {
			c.open[c.send("2", "test.Echo.echo c"+name)] = "c" + name
		}
		if c.begun%(operations/(restarts+1)) == 0 && c.begun > 0 {
			c.progress <- struct{}{}
		}
	}
	if len(c.open) == 0 && len(c.pushed) >= len(c.published) {
		c.finished()
	}
}

func (c *caller) check(kind, _, target, data string) error {
	defer c.begin()
	var got struct {
		Ok, Message struct {
			Seq       uint64
			Duplicate bool
			Payload   struct{ Text string }
		}
	}
	_ = json.Unmarshal([]byte(data), &got) // an echo is not JSON
	operation, isOpen := c.open[target]
	delete(c.open, target)
	switch text := got.Message.Payload.Text; {
	case kind == "1" && c.pushed[text] == 0 && got.Message.Seq == uint64(len(c.pushed)+1):
		c.pushed[text] = got.Message.Seq
	case !isOpen:
		return errors.New("this is neither the next push nor the first answer to a request")
	case kind == "3" && operation == "subscribe" && strings.HasPrefix(data, `{"Ok":`):
	case kind == "3" && operation[0] == 'p' && got.Ok.Seq > 0 && !got.Ok.Duplicate:
		c.published[operation] = got.Ok.Seq
	case kind == "3" && data == operation:
		c.echoed[operation] = true
	case kind == "4" && operation[0] == 'c' && data == "ServiceNotFound": // the responder was between connections
	default:
		return fmt.Errorf("this is the wrong answer to %s", operation)
	}
	return nil
}

// Exercise runs a keyed caller and a keyed responder against an open server with an empty log,
// through proxies that keep cutting them, and calls restart a few times on the way. Every
// request must take effect once and be answered once, and every frame must keep its id.
func Exercise(t *testing.T, addr string, seed uint64, restart func()) {
	random := func(stream uint64) *rand.Rand { return rand.New(rand.NewPCG(seed, stream)) } //nolint:gosec // seeded on purpose
	ctx, stop := context.WithTimeout(t.Context(), 2*wstest.Patience)
	progress := make(chan struct{}, restarts)
	c := &caller{
		keyed:     keyed{addr: cuttingProxy(t, addr, random(1)), key: "caller", rng: random(2)},
		published: map[string]uint64{}, pushed: map[string]uint64{}, echoed: map[string]bool{}, progress: progress, finished: stop,
	}
	c.handle, c.open = c.check, map[string]string{c.send("2", `annal.Channels.subscribe {"channel":"feed","since":0}`): "subscribe"}

	served := map[string]int{}
	responder := &keyed{addr: cuttingProxy(t, addr, random(3)), key: "responder", rng: random(4)}
	responder.send("2", `annal.Services.register {"service":"test.Echo"}`)
	responder.handle = func(kind, id, _, data string) error {
		if kind == "2" {
			served[data]++
			responder.send("3", id+" "+data)
		} else if id != "1" || data != `{"Ok":null}` {
			return errors.New("this is not a request")
		}
		return nil
	}

	var peers sync.WaitGroup
	defer peers.Wait()
	defer stop()
	for _, peer := range []*keyed{responder, &c.keyed} {
		peers.Go(func() {
			if err := peer.run(ctx); err != nil {
				t.Error(err)
				stop()
			}
		})
	}
	for range restarts {
		select {
		case <-progress:
			restart()
		case <-ctx.Done():
		}
	}
	peers.Wait()
	c.judge(t, addr, served)
	t.Logf("%d connections, %d frames repeated, %d published, %d echoed", c.connections+responder.connections, c.repeats+responder.repeats, len(c.published), len(c.echoed))
}

// judge compares what the peers saw with what the log holds.
func (c *caller) judge(t *testing.T, addr string, served map[string]int) {
	if len(c.open) > 0 || c.begun < operations || len(c.echoed) == 0 || c.repeats == 0 {
		t.Fatalf("after %d operations, %d echoes and %d repeats, these are unanswered: %v", c.begun, len(c.echoed), c.repeats, c.open)
	}
	stored := wstest.Get[wstest.Page](t, "http://"+addr+"/v1/channels/feed/messages?limit=1000").Messages
	for i, m := range stored {
		if text, seq := m.Text(), uint64(i+1); c.published[text] != seq || c.pushed[text] != seq {
			t.Errorf("%s is stored at %d, but was acknowledged at %d and pushed at %d", text, seq, c.published[text], c.pushed[text])
		}
	}
	for call, times := range served {
		if times != 1 || !c.echoed[call] {
			t.Errorf("%s was served %d times, and answered: %v", call, times, c.echoed[call])
		}
	}
	runs := wstest.Get[struct{ Runs []struct{} }](t, "http://"+addr+"/v1/runs?limit=1000").Runs
	if len(stored) != len(c.published) || len(runs) != len(c.echoed) {
		t.Errorf("%d messages and %d runs are stored; want %d and %d", len(stored), len(runs), len(c.published), len(c.echoed))
	}
}
