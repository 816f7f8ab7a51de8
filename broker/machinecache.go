package broker

import (
	"bytes"
	"strings"

	"github.com/annal-project/annal/broker/machine"
)

const (
	maxCachedContexts    = 32 << 20
	maxCachedDefinitions = 4 << 20 // of JSON; compiled, they take several times as much
	cacheEntrySize       = 128
	// compileCost is the load of compiling a byte of a definition.
	compileCost = 16
)

// machineCache spares the decider most reads of the log. It only repeats what records
// say, so what it happens to hold never changes an outcome.
type machineCache struct {
	contexts    boundedMap[string, cachedContext]
	definitions boundedMap[machineVersion, *machine.Machine]
	erasure     uint64
	drafts      []draft

	commit machineCommit
}

// machineCommit is what machines have done in the commit being decided.
type machineCommit struct {
	load  int
	wrote bool
	// used keeps a definition from being compiled twice in one commit.
	used map[machineVersion]*machine.Machine
}

type cachedContext struct {
	position uint64
	context  []byte
}

type machineVersion struct {
	channel string
	version uint32
}

// notice drops the contexts if there has been another erasure.
func (m *machineCache) notice(erasure uint64) {
	if erasure != m.erasure {
		m.erasure, m.contexts = erasure, boundedMap[string, cachedContext]{}
	}
}

func (m *machineCache) keepContext(id string, position uint64, context []byte) []byte {
	context = bytes.Clone(context) // it may be a small part of a large buffer
	m.contexts.put(id, cachedContext{position, context}, len(id)+len(context), maxCachedContexts)
	return context
}

// context returns what the record at an instance's latest position left.
func (t *trial) context(id string, position uint64) []byte {
	if cached := t.machines.contexts.entries[id].value; cached.position == position {
		return cached.context
	}
	r := t.recordAt(position)
	if t.work.io.read(r); t.view.Emptied(id, r) {
		return t.machines.keepContext(id, position, emptyContext)
	}
	return t.machines.keepContext(id, position, machineResultOf(r).Context)
}

// machine counts a commit's first use of a definition as a compilation, cached or not, so
// that the cache has no say in what is refused. Every use may run all of its guards.
func (t *trial) machine(channel string, version uint32) (m *machine.Machine, err error) {
	commit, key := &t.machines.commit, machineVersion{channel, version}
	if m = commit.used[key]; m == nil {
		if m, err = t.compiled(channel, version); err != nil {
			return nil, err
		}
		if commit.used == nil {
			commit.used = map[machineVersion]*machine.Machine{}
		}
		commit.used[key], commit.load = m, commit.load+compileCost*len(m.Normal)
	}
	commit.load += len(m.Normal)
	return m, nil
}

func (t *trial) compiled(channel string, version uint32) (*machine.Machine, error) {
	if m := t.machines.definitions.entries[machineVersion{channel, version}].value; m != nil {
		return m, nil
	}
	position := t.view.Definition(channel, version)
	if position == 0 {
		return nil, noSuchMachine(channel, version)
	}
	r := t.recordAt(position)
	t.work.io.read(r)
	m, err := definitionOf(r)
	if err == nil {
		t.machines.definitions.put(machineVersion{strings.Clone(channel), version}, m, len(m.Normal), maxCachedDefinitions)
	}
	return m, err
}

// boundedMap evicts at random, which costs a hit nothing.
type boundedMap[K comparable, V any] struct {
	entries map[K]sized[V]
	size    int
}

type sized[V any] struct {
	value V
	size  int
}

func (m *boundedMap[K, V]) put(key K, value V, size, limit int) {
	if m.entries == nil {
		m.entries = map[K]sized[V]{}
	}
	size += cacheEntrySize
	m.size += size - m.entries[key].size
	if m.entries[key] = (sized[V]{value, size}); m.size <= limit {
		return
	}
	for other, e := range m.entries {
		delete(m.entries, other)
		if m.size -= e.size; m.size <= limit-limit/16 {
			return
		}
	}
}
