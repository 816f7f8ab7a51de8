package wsio

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"time"

	"github.com/coder/websocket"

	"github.com/annal-project/annal/protocol/mtw"
)

const (
	keptPrefix = 4 << 10  // of an oversized message, enough to find its id
	maxSkipped = 64 << 20 // the largest message worth reading only to stay connected
	maxGuess   = 64 << 10 // the most memory set aside for bytes that have not arrived yet
)

// ReadMessage waits for the next message. Its data is valid until the next call.
//
// A message of more than limit bytes is skipped: the error wraps [mtw.ErrTooLarge], data is its first 4 KiB, and the
// connection stays usable. Any other error ends the connection, as does a message of more than 64 MiB,
// whose error wraps [websocket.ErrMessageTooBig].
func (c *Conn) ReadMessage(limit int) (typ websocket.MessageType, data []byte, err error) {
	c.message.release()
	c.message = nil
	if c.socket.direct != nil {
		if typ, c.message = c.socket.takeMessage(limit, !c.isClient, &c.closing); c.message != nil {
			c.lastSize = len(c.message.data)
			return typ, slices.Clip(c.message.data), nil
		}
	}
	typ, r, err := c.Reader(context.Background())
	if err != nil {
		return 0, nil, err
	}

	c.beganAt.Store(c.socket.received.Load())
	c.began.Store(c.socket.lastRead.Load() + 1)
	defer c.began.Store(0)

	b := newBuffer(min(c.lastSize, maxGuess))
	enough := max(limit+1, keptPrefix)
	for err == nil && len(b.data) < enough {
		if len(b.data) == cap(b.data) {
			b = b.resized(min(2*len(b.data), enough))
		}
		var n int
		n, err = r.Read(b.data[len(b.data):min(cap(b.data), enough)])
		b.data = b.data[:len(b.data)+n]
	}
	size := len(b.data)
	switch {
	case err != nil && !errors.Is(err, io.EOF):
		b.release()
		return 0, nil, err
	case size <= limit:
		c.message, c.lastSize = b, size
		return typ, b.data[:size:size], nil
	}

	prefix := append([]byte(nil), b.data[:min(size, keptPrefix)]...)
	b.release()
	if err = c.skip(r, size, limit); !errors.Is(err, mtw.ErrTooLarge) {
		return 0, nil, err
	}
	return typ, prefix, err
}

// unfinished returns how long ago the message that is arriving began, and about how many bytes have come since.
// Both are zero between messages.
func (c *Conn) unfinished() (age time.Duration, bytes int64) {
	began := c.began.Load()
	if began == 0 {
		return 0, 0
	}
	return time.Since(c.socket.opened) - time.Duration(began), c.socket.received.Load() - c.beganAt.Load()
}

// skip discards the rest of an oversized message, of which read bytes are gone already, and says what became of it.
func (c *Conn) skip(r io.Reader, read, limit int) error {
	n, err := io.CopyN(io.Discard, r, int64(maxSkipped-read+1))
	switch {
	case errors.Is(err, io.EOF):
		return fmt.Errorf("%w: %d bytes, over the limit of %d", mtw.ErrTooLarge, int64(read)+n, limit)
	case err != nil:
		return err
	}
	refusal := websocket.CloseError{Code: websocket.StatusMessageTooBig, Reason: "too_large"}
	_ = c.Close(refusal.Code, refusal.Reason) // a peer that is still sending may never answer
	return fmt.Errorf("%w even to skip, at more than %d bytes: %w", websocket.ErrMessageTooBig, maxSkipped, refusal)
}
