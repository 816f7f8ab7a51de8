package store

import "strings"

// Tx is the writer's view: the committed state plus the records applied since
// [Store.Begin]. A failed lookup reads as absent and is reported by [Tx.Err],
// which must be checked before anything is written on the strength of it.
type Tx struct {
	store *Store
	err   error
	progress
	bytes    int
	staged   []stagedChannel
	appended []appended
	entries  [tableCount]map[string]*Entry
	key      []byte
	grown    []string
	machines MachineView
}

type stagedChannel struct {
	Channel
	channel *channel
	changed bool
}

type appended struct {
	channel  *channel
	position uint64
}

// Begin starts the one transaction, dropping any that was not committed. It
// waits while the index's backlog is full, and fails if it cannot be emptied.
func (s *Store) Begin() (*Tx, error) {
	s.tx.reset()
	return &s.tx, s.waitForRoom()
}

func (tx *Tx) reset() {
	for i := range tx.staged {
		tx.staged[i].channel.staged = 0
	}
	tx.staged, tx.appended = tx.staged[:0], tx.appended[:0]
	for _, entries := range tx.entries {
		clear(entries)
	}
	tx.err, tx.progress, tx.bytes = nil, tx.store.progress, 0
}

// Err returns the first failure in the transaction.
func (tx *Tx) Err() error { return tx.err }

func (tx *Tx) fail(err error) {
	if tx.err == nil {
		tx.err = err
	}
}

// Channel returns a channel's state; that of an unused name is zero.
func (tx *Tx) Channel(name string) Channel { return tx.view(name).Channel }

// stage returns the channel for changing, until the next lookup.
func (tx *Tx) stage(name string) *stagedChannel {
	staged := tx.view(name)
	staged.changed = true
	return staged
}

func (tx *Tx) view(name string) *stagedChannel {
	s := tx.store
	if n := len(tx.staged); n > 0 && tx.staged[n-1].channel.name == name {
		return &tx.staged[n-1]
	}
	c := s.channels[name] // only this goroutine changes the map
	if c == nil {
		state, err := s.disk.channel(name)
		c = newChannel(strings.Clone(name), state)
		if err != nil {
			tx.fail(err)
		} else {
			s.mu.Lock()
			s.channels[c.name] = c
			s.mu.Unlock()
		}
	}
	if c.staged == 0 {
		tx.staged = append(tx.staged, stagedChannel{Channel: c.state, channel: c})
		c.staged = len(tx.staged)
	}
	return &tx.staged[c.staged-1]
}

// Get returns a table's entry, if it has not expired by the time now.
func (tx *Tx) Get(table Table, key []byte, now uint64) (Entry, bool) {
	if e := tx.entries[table][string(key)]; e != nil {
		return e.ifLiveAt(now)
	}
	e, err := tx.store.lookup(table, string(key))
	if err != nil {
		tx.fail(err)
	}
	return e.ifLiveAt(now)
}

func (tx *Tx) put(table Table, key []byte, e Entry) {
	slot := tx.entries[table][string(key)]
	if slot == nil {
		if tx.entries[table] == nil {
			tx.entries[table] = map[string]*Entry{}
		}
		slot = new(Entry)
		tx.entries[table][string(key)] = slot
	}
	*slot = e
}

// Commit shows the transaction to readers, and so must follow the fsync. It
// returns the channels that changed, in a slice that the next Commit reuses.
func (tx *Tx) Commit() []string {
	s := tx.store
	tx.grown = tx.grown[:0]
	s.mu.Lock()
	for i := range tx.staged {
		if staged := &tx.staged[i]; staged.changed {
			c := staged.channel
			if c.state.Seq == 0 {
				s.unlisted.Insert(c.name)
			}
			if c.state = staged.Channel; !c.dirty {
				c.dirty, s.dirty = true, append(s.dirty, c)
			}
			c.changedAt = tx.last
			tx.grown = append(tx.grown, c.name)
		}
	}
	for _, a := range tx.appended {
		a.channel.recent = append(a.channel.recent, a.position)
	}
	for table, entries := range tx.entries {
		for key, e := range entries {
			s.tables[table].Set(key, *e)
		}
	}
	s.progress = tx.progress
	s.backlogBytes += tx.bytes
	s.evictIfCrowded()
	due := s.backlogOver(1)
	s.mu.Unlock()
	if due {
		s.requestCheckpoint()
	}
	return tx.grown
}
