package mtw

import (
	"time"

	"github.com/annal-project/annal/internal/wsio"
)

func (c *conn) watchLiveness() (stop func()) {
	return c.ws.Watch(wsio.Liveness{PingAfter: c.door.opts.PingAfter, PongWait: c.door.opts.PongWait, Busy: c.busy.Load, Dead: func() {
		c.markClosing(closeTimeout)
		time.AfterFunc(patience, c.ws.Abort) // no answer is awaited
		_ = c.ws.Close(closeTimeout.code, closeTimeout.reason)
	}})
}
