package broker

import (
	"strings"

	"github.com/annal-project/annal/protocol/mtw"
	"github.com/annal-project/annal/store"
	"github.com/annal-project/annal/wal"
)

// machineRight is a use of a machine. The rights on "machine.NAME" govern "_machine.NAME".
type machineRight string

const (
	readMachine   machineRight = "subscribe"
	writeMachine  machineRight = "publish"
	defineMachine machineRight = "serve"

	allMachines = store.MachinePrefix + "*"
)

func isMachineChannel(name string) bool { return strings.HasPrefix(name, store.MachinePrefix) }

func machineOf(channel string) string { return strings.TrimPrefix(channel, store.MachinePrefix) }

func (p *Principal) mayUse(channel string, right machineRight) bool {
	patterns := p.Subscribe
	switch right {
	case writeMachine:
		patterns = p.Publish
	case defineMachine:
		patterns = p.Serve
	case readMachine:
	}
	return p.Admin || isMachineChannel(channel) && covers(patterns, channel[1:])
}

// checkMachine returns a machine's channel.
func (p *Principal) checkMachine(name string, right machineRight) (string, error) {
	channel := store.MachinePrefix + name
	if name == "" || mtw.ValidateChannel(channel) != nil {
		return "", BadRequest.Errorf("a machine's name must be 1 to %d bytes of UTF-8 without control characters, '*' or a space at the end", mtw.MaxNameLen-len(store.MachinePrefix))
	}
	if !p.mayUse(channel, right) {
		return "", Forbidden.Errorf("this takes the %s right on %q", right, channel[1:])
	}
	return channel, nil
}

// checkInstance tells a principal that may neither read nor write an instance's machine
// no more than that there is no such instance.
func (p *Principal) checkInstance(id string, instance *store.Instance, right machineRight) error {
	switch {
	case instance.First > 0 && p.mayUse(instance.Channel, right):
		return nil
	case instance.First > 0 && (p.mayUse(instance.Channel, readMachine) || p.mayUse(instance.Channel, writeMachine)):
		return Forbidden.Errorf("this takes the %s right on %q", right, instance.Channel[1:])
	}
	return noSuchInstance(id)
}

// readableMachines is [Principal.readable] for a pattern of machines' channels.
func (p *Principal) readableMachines(pattern string) []string {
	scope := p.readable(pattern[1:])
	for i := range scope {
		scope[i] = "_" + scope[i]
	}
	return scope
}

func noSuchInstance(id string) error { return InstanceNotFound.Errorf("there is no instance %q", id) }

func noSuchMachine(channel string, version uint32) error {
	return MachineNotFound.Errorf("there is no machine %q with version %d", machineOf(channel), version)
}

// coversThroughInstance reports whether a record repeats a context that the erased principal had added to.
func (m *maintainer) coversThroughInstance(e *erasure, r *wal.Record) (bool, error) {
	if e.Principal == "" || !store.IsMachineKind(r.Kind) || r.Kind == store.KindMachine {
		return false, nil
	}
	view := m.index.Machines()
	covered := view.Reaches(e.order.Position, store.ParseMachineArgs(r.Args).Instance, r.Position)
	return covered, view.Err
}
