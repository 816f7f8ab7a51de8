package wsio

import (
	"errors"
	"io"
	"math"
	"sync"
	"sync/atomic"
	"time"

	"github.com/coder/websocket"
)

// inflow is the reading half of a socket. On a direct one it takes short messages that have arrived
// whole, and gives every other frame to the library: never more than one at a time, so that between
// messages the library holds nothing.
type inflow struct {
	source   io.Reader
	direct   *direct
	opened   time.Time
	lastRead atomic.Int64 // nanoseconds after opened
	received atomic.Int64 // bytes

	// readMu is for the library's closing handshake, which reads beside ReadMessage.
	readMu sync.Mutex
	// unread is the end of buffer, which is nil when there is none.
	buffer *buffer
	unread []byte
	// owed is what the library has yet to get of the frame that it is in.
	owed uint64
	// buffered says that source may hold bytes that came with the handshake.
	buffered bool
	failure  error
}

// read is the library's.
func (in *inflow) read(p []byte) (n int, err error) {
	if in.direct == nil {
		return in.count(in.source.Read(p))
	}
	in.readMu.Lock()
	defer in.readMu.Unlock()
	if in.owed == 0 {
		h, err := in.awaitHeader()
		if err != nil {
			return 0, err
		}
		in.owed = uint64(h.size) + min(h.length, math.MaxInt64)
	}
	if p = p[:min(uint64(len(p)), in.owed)]; len(in.unread) == 0 && in.buffered {
		err = in.fill()
	}
	if len(in.unread) > 0 || len(p) == 0 {
		n = copy(p, in.unread)
		in.consume(n)
	} else if err == nil {
		_, n, err = in.direct.receive(p)
		n, err = in.count(n, err)
	}
	in.owed -= uint64(n)
	return n, err
}

// takeMessage waits for the next frame, and returns it if it is a whole message within the limit.
func (in *inflow) takeMessage(limit int, masked bool, closing *atomic.Bool) (websocket.MessageType, *buffer) {
	in.readMu.Lock()
	defer in.readMu.Unlock()
	if in.owed > 0 || closing.Load() {
		return 0, nil
	}
	h, err := in.awaitHeader() // the library will meet a failure too
	if err != nil || h.message == 0 || h.masked != masked || h.length > uint64(min(limit, len(in.unread)-h.size)) {
		return 0, nil
	}
	end := h.size + int(h.length)
	b, data := newBuffer(end), in.unread[h.size:end]
	if masked {
		b.data = appendMasked(b.data, data, in.unread[h.size-maskSize:])
	} else {
		b.data = append(b.data, data...)
	}
	in.consume(end)
	return h.message, b
}

func (in *inflow) awaitHeader() (header, error) {
	for {
		if h, whole := parseHeader(in.unread); whole {
			return h, nil
		}
		if err := in.fill(); err != nil {
			return header{}, err
		}
	}
}

// fill waits for more bytes.
func (in *inflow) fill() (err error) {
	if in.failure != nil {
		return in.failure
	}
	var b *buffer
	var n int
	if in.buffered {
		b = newBuffer(0)
		n, err = in.source.Read(b.data[:cap(b.data)])
		b.data, in.buffered = b.data[:n], n == cap(b.data)
	} else {
		b, n, err = in.direct.receive(nil)
	}
	if _, in.failure = in.count(n, err); n == 0 {
		b.release()
		return in.failure
	}
	in.add(b)
	return nil
}

// add takes over a buffer of bytes that follow the unread ones.
func (in *inflow) add(b *buffer) {
	if len(in.unread) > 0 {
		joined := newBuffer(len(in.unread) + len(b.data))
		joined.data = append(append(joined.data, in.unread...), b.data...)
		in.buffer.release()
		b.release()
		b = joined
	}
	in.buffer, in.unread = b, b.data
}

func (in *inflow) consume(n int) {
	if in.unread = in.unread[n:]; len(in.unread) == 0 {
		in.buffer.release()
		in.buffer, in.unread = nil, nil
	}
}

func (in *inflow) count(n int, err error) (int, error) {
	if n > 0 {
		in.lastRead.Store(int64(time.Since(in.opened)))
		in.received.Add(int64(n))
	}
	if errors.Is(err, io.EOF) {
		// The library would take io.EOF for the end of the message, and pass off half of one as whole.
		err = io.ErrUnexpectedEOF
	}
	return n, err
}
