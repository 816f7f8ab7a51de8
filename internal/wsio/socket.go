package wsio

import (
	"crypto/tls"
	"io"
	"net"
	"sync"
	"syscall"
	"time"
)

const (
	maxGathered     = 256 << 10
	minUngathered   = 64 << 10    // a write this large that does not fit is sent as it is, without a copy
	maxControlFrame = 2 + 4 + 125 // header, mask, body
	closeGrace      = 250 * time.Millisecond
)

// A socket is the byte stream that the WebSocket library reads and writes.
type socket struct {
	stream io.ReadWriteCloser
	wire   io.Closer // the lowest layer known, whose Close never waits
	inflow

	// unwritten is what the library has yet to write of the frame that it is in.
	unwritten uint64

	sendMu sync.Mutex // held while writing to stream; taken before mu
	sender io.Writer  // stream, under the write timeout

	mu        sync.Mutex // never held while blocked
	holding   bool
	closeSent bool
	draining  bool    // bytes are being sent, and gathered ones will be looked for afterwards
	gathered  *buffer // nil when empty
	lastSize  int     // of the latest gathering, a guess at the next
	err       error   // the first failed write
}

// newSocket wraps stream, which runs over conn if that is not nil.
func newSocket(stream io.ReadWriteCloser, conn net.Conn, writeTimeout time.Duration) *socket {
	s := &socket{stream: stream, wire: stream, inflow: inflow{source: stream, opened: time.Now()}}
	if secure, ok := conn.(*tls.Conn); ok {
		s.wire = secure.NetConn()
	}
	// Asking for the method rather than the type also finds a TCP connection that a listener has wrapped.
	switch _, bare := conn.(syscall.Conn); {
	case writeTimeout <= 0:
		s.sender = stream
	case bare:
		s.sender = newDeadlineWriter(stream, conn, writeTimeout)
	default:
		s.sender = &watchdogWriter{to: stream, timeout: writeTimeout, abort: s.abort}
	}
	return s
}

// Write is the library's, which makes one at a time.
func (s *socket) Write(p []byte) (int, error) {
	if h, whole := parseHeader(p); s.unwritten == 0 && whole {
		if s.unwritten = uint64(h.size) + h.length; p[0] == closeFrame {
			s.mu.Lock()
			s.closeSent = true
			s.mu.Unlock()
		}
	}
	s.unwritten -= min(uint64(len(p)), s.unwritten)
	return s.write(p, false)
}

// write takes the library's bytes, or else a message that was framed here, which may not follow a close frame.
func (s *socket) write(p []byte, isMessage bool) (int, error) {
	if s.gather(p, isMessage) {
		return len(p), nil
	}
	s.sendMu.Lock()
	defer s.sendMu.Unlock()
	if err := s.drain(); err != nil {
		return 0, err
	}
	if len(p) < minUngathered && s.gather(p, isMessage) {
		return len(p), nil
	}
	s.mu.Lock()
	if isMessage && s.closeSent {
		s.mu.Unlock()
		return 0, net.ErrClosed
	}
	s.draining = true
	s.mu.Unlock()
	n, err := s.send(p)
	s.mu.Lock()
	s.draining, s.err = false, err
	more := s.gathered != nil && !s.holding
	if s.mu.Unlock(); more {
		err = s.drain()
	}
	return n, err
}

func (s *socket) Read(p []byte) (int, error) { return s.read(p) }

// send needs sendMu.
func (s *socket) send(p []byte) (n int, err error) {
	if s.direct != nil && len(p) > 0 && len(p) <= MaxUngathered {
		if n = s.direct.trySend(p); n == len(p) {
			return n, nil
		}
	}
	rest, err := s.sender.Write(p[n:])
	return n + rest, err
}

// trySend takes over a frame, and returns as [Conn.TryWrite] does.
func (s *socket) trySend(frame *buffer) (taken, flushed bool) {
	if s.sendMu.TryLock() {
		defer s.sendMu.Unlock()
		s.mu.Lock()
		defer s.mu.Unlock()
		taken = !s.holding && s.gathered == nil && s.err == nil && !s.closeSent
	}
	if taken {
		if n := s.direct.trySend(frame.data); n < len(frame.data) {
			frame.data, s.gathered = frame.data[:copy(frame.data, frame.data[n:])], frame
			return true, false
		}
	}
	frame.release()
	return taken, taken
}

// gather keeps p for later, if it may and there is room.
func (s *socket) gather(p []byte, isMessage bool) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	// A control frame must not wait for a slow flush: the library closes the connection if one takes five seconds.
	wanted := s.holding || s.draining && !isMessage && len(p) <= maxControlFrame
	size := len(p)
	if s.gathered != nil {
		size += len(s.gathered.data)
	}
	switch {
	case !wanted || size > maxGathered || s.err != nil || isMessage && s.closeSent:
		return false
	case s.gathered == nil:
		s.gathered = newBuffer(max(size, s.lastSize))
	case size > cap(s.gathered.data):
		s.gathered = s.gathered.resized(size)
	}
	s.gathered.data = append(s.gathered.data, p...)
	return true
}

func (s *socket) hold() {
	s.mu.Lock()
	s.holding = true
	s.mu.Unlock()
}

func (s *socket) isHolding() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.holding
}

func (s *socket) flush() error {
	s.mu.Lock()
	s.holding = false
	s.mu.Unlock()
	s.sendMu.Lock()
	defer s.sendMu.Unlock()
	return s.drain()
}

// drain sends gathered bytes until there are none. The caller holds sendMu.
func (s *socket) drain() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	for s.gathered != nil && s.err == nil {
		b := s.gathered
		s.gathered, s.lastSize, s.draining = nil, len(b.data), true
		s.mu.Unlock()
		_, err := s.send(b.data)
		b.release()
		s.mu.Lock()
		s.draining, s.err = false, err
	}
	return s.err
}

// Close gives gathered bytes a moment to leave, since the library's answer to a close frame may be among them.
func (s *socket) Close() error {
	defer time.AfterFunc(closeGrace, s.abort).Stop()
	_ = s.flush() // whoever holds learns of a failure from its own flush
	return s.stream.Close()
}

func (s *socket) abort() { _ = s.wire.Close() }
