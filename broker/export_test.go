package broker

import "time"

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
