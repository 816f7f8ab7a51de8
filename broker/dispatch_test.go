package broker

// DispatcherEntries counts what is kept in memory for runs and workers.
func (b *Broker) DispatcherEntries() int {
	d := b.calls
	d.mu.Lock()
	defer d.mu.Unlock()
	return len(d.open) + len(d.handlers) + len(d.byRequester)
}
