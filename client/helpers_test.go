package client

import (
	"cmp"
	"context"
	"errors"
	"net"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// patient ends only when a test has hung.
func patient(t testing.TB) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	t.Cleanup(cancel)
	return ctx
}

// brief is for a call that is expected to wait for ever.
func brief(t testing.TB) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), 30*time.Millisecond)
	t.Cleanup(cancel)
	return ctx
}

func dial(t testing.TB, server string, opts Options) *Client {
	t.Helper()
	opts.MinBackoff, opts.MaxBackoff = time.Millisecond, cmp.Or(opts.MaxBackoff, 10*time.Millisecond)
	c, err := Dial(patient(t), server, opts)
	must(t, err)
	t.Cleanup(func() { _ = c.Close() })
	return c
}

func subscribe(t testing.TB, c *Client, name string, opts SubscribeOptions) *Subscription {
	t.Helper()
	sub, err := c.Subscribe(patient(t), name, opts)
	must(t, err)
	return sub
}

func publish(t testing.TB, c *Client, channel, text string, opts ...PublishOption) Receipt {
	t.Helper()
	receipt, err := c.Publish(patient(t), channel, Text(text), opts...)
	must(t, err)
	return receipt
}

// publishNumbers stores the numbers from first to last, as text.
func publishNumbers(t testing.TB, c *Client, channel string, first, last int, opts ...PublishOption) {
	t.Helper()
	ctx := patient(t)
	for n := first; n <= last; n++ {
		_, err := c.PublishAsync(ctx, channel, Text(strconv.Itoa(n)), opts...)
		must(t, err)
	}
	must(t, c.Flush(ctx))
}

func next(t testing.TB, sub *Subscription) Message {
	t.Helper()
	m, err := sub.Next(patient(t))
	must(t, err)
	return m
}

func expectNumbers(t testing.TB, sub *Subscription, first, last int) (m Message) {
	t.Helper()
	ctx := patient(t)
	for n := first; n <= last; n++ {
		var err error
		if m, err = sub.Next(ctx); err != nil || string(m.Payload.Data) != strconv.Itoa(n) {
			t.Fatalf("want message %d, got %.200s, %v", n, m.Raw, err)
		}
	}
	return m
}

func expectRefusal(t testing.TB, err error, reason string) {
	t.Helper()
	if refusal, ok := errors.AsType[*Error](err); !ok || refusal.Reason != reason {
		t.Errorf("got %v, want a refusal for %s", err, reason)
	}
}

func eventually(t testing.TB, what string, condition func() bool) {
	t.Helper()
	for ctx := patient(t); !condition(); time.Sleep(time.Millisecond) {
		if ctx.Err() != nil {
			t.Fatalf("gave up waiting until %s", what)
		}
	}
}

// locked reads a client's inner state.
func locked[T any](c *Client, read func() T) T {
	c.mu.Lock()
	defer c.mu.Unlock()
	return read()
}

// A proxy is a network that fails on demand.
type proxy struct {
	addr     string
	down     atomic.Bool  // refuse new connections
	deaf     atomic.Bool  // swallow what the server sends on the connections that are open
	cutAfter atomic.Int64 // if set, cut a new connection once the server has sent this many bytes on it
	accepted atomic.Int64

	mu     sync.Mutex
	target string
	conns  []net.Conn
}

func startProxy(t testing.TB, target string) *proxy {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	p := &proxy{addr: listener.Addr().String(), target: target}
	t.Cleanup(func() {
		_ = listener.Close()
		p.cut()
	})
	go func() {
		for {
			conn, err := listener.Accept()
			if err != nil {
				return
			}
			p.relay(conn)
		}
	}()
	return p
}

func (p *proxy) relay(near net.Conn) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.down.Load() {
		_ = near.Close()
		return
	}
	far, err := net.Dial("tcp", p.target)
	if err != nil {
		_ = near.Close()
		return
	}
	p.conns = append(p.conns, near, far)
	p.deaf.Store(false)
	p.accepted.Add(1)
	go pump(far, near, new(atomic.Bool), 0)
	go pump(near, far, &p.deaf, int(p.cutAfter.Load()))
}

func pump(to, from net.Conn, swallow *atomic.Bool, limit int) {
	defer to.Close()
	defer from.Close()
	buffer := make([]byte, 64<<10)
	for passed := 0; limit == 0 || passed < limit; {
		n, err := from.Read(buffer)
		if limit > 0 {
			n = min(n, limit-passed)
		}
		if passed += n; err == nil && !swallow.Load() {
			_, err = to.Write(buffer[:n])
		}
		if err != nil {
			return
		}
	}
}

func (p *proxy) cut() {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, conn := range p.conns {
		_ = conn.Close()
	}
	p.conns = nil
}

// whileDown keeps the network down for the length of a call.
func (p *proxy) whileDown(call func()) {
	p.down.Store(true)
	defer p.down.Store(false)
	p.cut()
	call()
}

func (p *proxy) redirect(target string) {
	p.mu.Lock()
	p.target = target
	p.mu.Unlock()
	p.cut()
}
