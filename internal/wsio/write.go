package wsio

import (
	"cmp"
	"context"

	"github.com/coder/websocket"
)

// MaxUngathered is a message size that is sent in one system call without a hold.
const MaxUngathered = 4000

// Write sends a message. With a context that cannot end, one that would be copied anyway is framed here.
func (c *Conn) Write(ctx context.Context, typ websocket.MessageType, data []byte) error {
	c.writeMu.Lock()
	defer c.writeMu.Unlock()
	switch copied := len(data) <= MaxUngathered || c.isClient && len(data) < maxGathered; {
	case copied && ctx.Done() == nil:
		frame := newFrame(typ, data, c.isClient)
		defer frame.release()
		_, err := c.socket.write(frame.data, true)
		return err
	case c.isClient && !c.socket.isHolding(): // or the library would make a system call for each 4 KiB
		c.Hold()
		err := c.Conn.Write(ctx, typ, data)
		return cmp.Or(c.Flush(), err)
	}
	return c.Conn.Write(ctx, typ, data)
}

// TryWrite sends a short message if that takes no waiting, and reports whether it took the
// message. Unless it is also flushed, the socket had no room for all of it, and Flush must follow.
func (c *Conn) TryWrite(typ websocket.MessageType, data []byte) (taken, flushed bool) {
	if c.socket.direct == nil || len(data) > MaxUngathered || !c.writeMu.TryLock() {
		return false, false
	}
	defer c.writeMu.Unlock()
	return c.socket.trySend(newFrame(typ, data, c.isClient))
}
