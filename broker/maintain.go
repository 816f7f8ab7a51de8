package broker

import (
	"context"
	"errors"
	"time"
)

// maintainer does the work that changes old segments: erasure and retention. It goes
// through the commit loop like any session, so each step that it takes is logged first.
type maintainer struct {
	*Broker
	session *Session
	// turn is held by whoever uses the maintainer or needs the segments to stay as they are.
	turn chan struct{}
	// debts is what is known of each segment, by its first position.
	debts       map[uint64]*debt
	othersTrims othersTrims
}

func newMaintainer(b *Broker) *maintainer {
	return &maintainer{Broker: b, session: b.serverSession(), turn: make(chan struct{}, 1), debts: map[uint64]*debt{}}
}

func (b *Broker) serverSession() *Session {
	s := &Session{broker: b, peer: Peer{Door: DoorServer, Principal: Principal{ID: serverPrincipal, Admin: true}}}
	s.principal.Store(&s.peer.Principal)
	return s
}

// serverPrincipal signs the server's own records. No peer may have the name.
const serverPrincipal = "_server"

// maintain waits for its turn and runs work, whose context also ends with the broker.
func (b *Broker) maintain(ctx context.Context, work func(context.Context, *maintainer) error) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(b.running, cancel)()
	select {
	case b.maintainer.turn <- struct{}{}:
		defer func() { <-b.maintainer.turn }()
	case <-ctx.Done():
	}
	err := ctx.Err()
	if err == nil && b.running.Err() == nil {
		err = work(ctx, b.maintainer)
	} else if err == nil {
		err = errStopping
	}
	if b.running.Err() == nil && ctx.Err() != nil && errors.Is(err, ctx.Err()) {
		return err
	}
	return b.readFailed(err)
}

func (b *Broker) maintainInBackground() {
	ticker := time.NewTicker(b.opts.SweepInterval)
	defer ticker.Stop()
	for {
		select {
		case <-b.running.Done():
			return
		case <-ticker.C:
		}
		if b.accounts.dropIdle(); b.Ready() == nil {
			// maintain logs a failure, and the next tick tries again.
			_ = b.maintain(b.running, func(ctx context.Context, m *maintainer) error { return m.sweep(ctx, false) })
		}
	}
}
