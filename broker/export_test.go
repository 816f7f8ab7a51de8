package broker

import (
	"time"

	"github.com/oklog/ulid/v2"

	"github.com/annal-project/annal/store"
)

// DispatcherEntries counts what is kept in memory for runs and workers.
func (b *Broker) DispatcherEntries() int {
	d := b.calls
	d.mu.Lock()
	defer d.mu.Unlock()
	return len(d.open) + len(d.handlers) + len(d.byRequester)
}

// Beating sets the heartbeat apart from NodeTimeout, so that a test can be both quick and patient.
func (o ClusterOptions) Beating(every time.Duration) ClusterOptions {
	o.beat = every
	return o
}

// CatchUp waits for one round of the stream, and leaves no record.
func (b *Broker) CatchUp() error { return b.catchUp() }

// IsPadding reports whether a message of the stream means nothing.
func IsPadding(message []byte) bool {
	p, _, err := parsePart(message)
	return err == nil && p.kind == messagePadding
}

// DropRun is what a sweep sends for a run that it listed earlier.
func (b *Broker) DropRun(run ulid.ULID) error {
	name := store.RunChannel(run)
	state, err := b.index.Channel(name)
	if err == nil {
		drop := b.maintainer.trimCommand(name, store.TrimArgs{Seq: state.Seq, ID: state.LastID, Drop: true}, state.TrimmedSeq)
		_, err = drop.session.submitAndWait(b.running, drop)
	}
	return err
}

// QueueCut asks for a cut, and does not wait for it.
func (b *Broker) QueueCut() {
	b.node.session.submit(b.node.session.command(kindCut, ""), func(Receipt, error) {})
}

// IsCut reports whether the stream can be trimmed up to a message.
func IsCut(message []byte) bool {
	p, _, err := parsePart(message)
	return err == nil && p.kind == messageCut
}

// HeartbeatWithAnotherChain is the last message of a node whose log differed.
func HeartbeatWithAnotherChain(position uint64) []byte {
	e := entry{position: position, now: time.UnixMilli(0)}
	return e.append((&part{node: "odd", number: 9, attempt: 9, count: 1}).append(nil), nil)
}
