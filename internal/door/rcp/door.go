// Package rcp is the door for state machines: RCP over TCP.
//
// A connection has two goroutines. The reader turns requests into calls to the broker,
// and does not wait for a write's fsync. The writer sends the replies in the order of
// their requests, and polls the watches. They meet only in the outbox.
package rcp

import (
	"context"
	"errors"
	"net"
	"sync"
	"time"

	"github.com/annal-project/annal/broker"
	"github.com/annal-project/annal/internal/door"
)

// acceptPause follows a failure to accept, such as running out of file descriptors.
const acceptPause = 50 * time.Millisecond

// Options configure a [Door].
type Options struct {
	Broker *broker.Broker
	Gate   door.Gate
	// Version is the server's, as HELLO and INFO give it.
	Version string
	// Stopping ends when the server begins to shut down.
	Stopping context.Context
	// IdleTimeout closes a connection that is silent and has no watch.
	AuthTimeout, IdleTimeout, WriteTimeout time.Duration
}

// Door serves one listener.
type Door struct {
	opts      Options
	listener  net.Listener
	accepting sync.WaitGroup

	mu    sync.Mutex
	conns map[*conn]struct{}
	open  sync.WaitGroup
}

// Serve accepts connections in the background until [Door.Shutdown].
func Serve(listener net.Listener, opts Options) *Door {
	d := &Door{opts: opts, listener: listener, conns: map[*conn]struct{}{}}
	d.accepting.Go(d.accept)
	return d
}

func (d *Door) accept() {
	for {
		socket, err := d.listener.Accept()
		if errors.Is(err, net.ErrClosed) {
			return
		} else if err != nil {
			time.Sleep(acceptPause)
			continue
		}
		c := newConn(&d.opts, socket)
		d.mu.Lock()
		d.conns[c] = struct{}{}
		d.mu.Unlock()
		d.open.Go(func() {
			c.serve()
			d.mu.Lock()
			delete(d.conns, c)
			d.mu.Unlock()
		})
	}
}

// Shutdown answers what each connection has in flight and closes it. When ctx
// ends, the connections that are left are cut.
func (d *Door) Shutdown(ctx context.Context) {
	_ = d.listener.Close() // only to stop the accepting
	d.accepting.Wait()
	d.each((*conn).finish)
	defer context.AfterFunc(ctx, func() { d.each((*conn).abort) })()
	d.open.Wait()
}

func (d *Door) each(do func(*conn)) {
	d.mu.Lock()
	defer d.mu.Unlock()
	for c := range d.conns {
		do(c)
	}
}
