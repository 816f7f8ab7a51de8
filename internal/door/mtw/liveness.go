package mtw

import (
	"context"
	"math"
	"time"
)

// minUploadRate, in bytes a second, is what a message must average once it has taken as
// long as silence may. Without it a byte now and then would hold a buffer for ever.
const minUploadRate = 8 << 10

// watchLiveness pings a silent peer, and closes one that is dead or dribbling. It holds
// no goroutine meanwhile.
func (c *conn) watchLiveness() (stop func()) {
	pingAfter := c.door.opts.PingAfter
	ctx, cancel := context.WithCancel(context.Background())
	var timer *time.Timer
	timer = time.AfterFunc(time.Duration(math.MaxInt64), func() {
		switch dead := c.dribbling() || c.unresponsive(ctx); {
		case ctx.Err() != nil:
		case dead:
			c.markClosing(closeTimeout)
			time.AfterFunc(patience, c.ws.Abort) // no answer is awaited
			_ = c.ws.Close(closeTimeout.code, closeTimeout.reason)
		default:
			timer.Reset(max(pingAfter-time.Since(c.ws.LastRead()), pingAfter/8))
		}
	})
	timer.Reset(pingAfter)
	return func() {
		cancel()
		timer.Stop()
	}
}

func (c *conn) dribbling() bool {
	age, bytes := c.ws.Unfinished()
	overdue := age - c.door.opts.PingAfter - c.door.opts.PongWait
	return float64(bytes) < overdue.Seconds()*minUploadRate
}

func (c *conn) unresponsive(ctx context.Context) bool {
	heard := c.ws.LastRead()
	if time.Since(heard) < c.door.opts.PingAfter {
		return false
	}
	wait, done := context.WithTimeout(ctx, c.door.opts.PongWait)
	defer done()
	if c.ws.Ping(wait) != nil {
		<-wait.Done() // the ping may only have been held up behind a long write
	}
	return !c.busy.Load() && !c.ws.LastRead().After(heard)
}
