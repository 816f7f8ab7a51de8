package wsio

import (
	"context"
	"math"
	"time"
)

// minUploadRate, in bytes a second, is what a message must average once it has taken as
// long as silence may. Without it a byte now and then would hold a buffer for ever.
const minUploadRate = 8 << 10

// Liveness says when a peer counts as dead. Any bytes count as life, since some clients' pongs do not echo the ping.
type Liveness struct {
	// A peer is pinged after PingAfter of silence, and is dead PongWait later.
	PingAfter, PongWait time.Duration
	// Busy reports that nothing is reading, so that silence is not the peer's fault.
	Busy func() bool
	// Dead is called at most once, and should close the connection.
	Dead func()
}

// Watch pings a silent peer, and reports one that is dead or dribbling. It holds no goroutine meanwhile.
func (c *Conn) Watch(l Liveness) (stop func()) {
	ctx, cancel := context.WithCancel(context.Background())
	var timer *time.Timer
	timer = time.AfterFunc(time.Duration(math.MaxInt64), func() {
		switch dead := c.dribbling(l) || c.unresponsive(ctx, l); {
		case ctx.Err() != nil:
		case dead:
			l.Dead()
		default:
			timer.Reset(max(l.PingAfter-time.Since(c.LastRead()), l.PingAfter/8))
		}
	})
	timer.Reset(l.PingAfter)
	return func() {
		cancel()
		timer.Stop()
	}
}

func (c *Conn) dribbling(l Liveness) bool {
	age, bytes := c.unfinished()
	overdue := age - l.PingAfter - l.PongWait
	return float64(bytes) < overdue.Seconds()*minUploadRate
}

func (c *Conn) unresponsive(ctx context.Context, l Liveness) bool {
	heard := c.LastRead()
	if time.Since(heard) < l.PingAfter {
		return false
	}
	wait, done := context.WithTimeout(ctx, l.PongWait)
	defer done()
	if c.Ping(wait) != nil {
		<-wait.Done() // the ping may only have been held up behind a long write
	}
	return !l.Busy() && !c.LastRead().After(heard)
}
