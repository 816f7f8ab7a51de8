package broker

import (
	"context"
	"sync/atomic"
)

// alarm tells a reader that there may be more to poll. It rings once between polls,
// however often it is asked to, and starts as if it had just rung.
type alarm struct {
	rung    atomic.Bool
	notify  func()
	signals chan struct{} // when there is no notify
}

func (a *alarm) init(notify func()) {
	a.rung.Store(true)
	if a.notify = notify; notify == nil {
		a.signals = make(chan struct{}, 1)
		a.signals <- struct{}{}
	}
}

// reset begins a poll.
func (a *alarm) reset() { a.rung.Store(false) }

func (a *alarm) ring() {
	if a.rung.Load() || a.rung.Swap(true) {
		return
	}
	if a.notify != nil {
		a.notify()
		return
	}
	select {
	case a.signals <- struct{}{}:
	default:
	}
}

func (a *alarm) wait(ctx context.Context, b *Broker) error {
	select {
	case <-ctx.Done():
		return ctx.Err()
	case <-b.running.Done():
		return errStopping
	case <-a.signals:
		return nil
	}
}
