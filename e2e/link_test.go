package e2e

import (
	"bytes"
	"net"
	"sync"
	"sync/atomic"
)

// A link is a TCP proxy. Its address outlasts the process behind it, so every process can listen on port 0.
type link struct {
	listener net.Listener
	// target returns the address behind it, or "" while there is none.
	target atomic.Pointer[func() string]
}

// A network is a set of links that fail together.
type network struct {
	mu    sync.Mutex
	links []*link
	conns map[net.Conn]bool
	down  bool
	// stalled is set while nothing passes, and closed when that ends.
	stalled chan struct{}
	// trap stalls the network at the first bytes on their way to a target that hold it. passTrap lets those through.
	trap     []byte
	passTrap bool
}

func (n *network) link() *link {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		panic(err)
	}
	l := &link{listener: listener}
	l.leadTo(func() string { return "" })
	n.mu.Lock()
	defer n.mu.Unlock()
	n.links = append(n.links, l)
	go func() {
		for {
			near, err := listener.Accept()
			if err != nil {
				return
			}
			go n.relay(l, near)
		}
	}()
	return l
}

func (l *link) addr() string                { return l.listener.Addr().String() }
func (l *link) leadTo(target func() string) { l.target.Store(&target) }

func (n *network) relay(l *link, near net.Conn) {
	defer near.Close()
	target := (*l.target.Load())()
	if target == "" || !n.admit(near) {
		return
	}
	defer n.forget(near)
	far, err := net.Dial("tcp", target)
	if err != nil {
		return
	}
	go n.pump(far, near, true)
	n.pump(near, far, false)
}

func (n *network) admit(conn net.Conn) bool {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.conns == nil {
		n.conns = map[net.Conn]bool{}
	}
	n.conns[conn] = true
	return !n.down
}

func (n *network) forget(conn net.Conn) {
	n.mu.Lock()
	defer n.mu.Unlock()
	delete(n.conns, conn)
}

func (n *network) pump(to, from net.Conn, outward bool) {
	defer to.Close()
	for buffer := make([]byte, 64<<10); ; {
		size, err := from.Read(buffer)
		if stalled := n.holdUp(buffer[:size], outward); stalled != nil {
			<-stalled
		}
		if _, writeErr := to.Write(buffer[:size]); err != nil || writeErr != nil {
			return
		}
	}
}

func (n *network) holdUp(data []byte, outward bool) <-chan struct{} {
	n.mu.Lock()
	defer n.mu.Unlock()
	if outward && n.trap != nil && bytes.Contains(data, n.trap) {
		if n.trap, n.stalled = nil, make(chan struct{}); n.passTrap {
			return nil
		}
	}
	return n.stalled
}

// cut closes every connection, and each new one.
func (n *network) cut() {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.down = true
	for conn := range n.conns {
		_ = conn.Close()
	}
}

// stall is a black hole as TCP sees one: nothing arrives and nothing fails, and what was sent arrives late once it is mended.
func (n *network) stall() {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.stalled = make(chan struct{})
}

// stallAt stalls just before, or just after, a text is carried to a target.
func (n *network) stallAt(text string, after bool) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.trap, n.passTrap = []byte(text), after
}

func (n *network) mend() {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.stalled != nil {
		close(n.stalled)
	}
	n.down, n.stalled = false, nil
}

func (n *network) close() {
	for _, l := range n.links {
		_ = l.listener.Close()
	}
	n.cut()
	n.mend()
}
