package store

import (
	"encoding/binary"

	"github.com/annal-project/annal/internal/pack"
	"github.com/annal-project/annal/wal"
)

// MachinePrefix begins the name of a state machine's channel.
const MachinePrefix = "_machine."

// IsMachineKind reports whether records of a kind are part of a machine's channel.
func IsMachineKind(kind wal.Kind) bool { return KindMachine <= kind && kind <= KindSnapshot }

// MachineArgs are the arguments of the records in a machine's channel. Their first
// three fields are laid out as in [MessageArgs], so atomic batches are found the same way.
type MachineArgs struct {
	Size      uint64 `json:"-"`
	Continues bool   `json:"-"`
	Following uint64 `json:"-"`
	// Contributes says that the record's principal put something into the context.
	Contributes bool `json:"-"`
	// Sequence counts the records of all machines, from 1.
	Sequence uint64 `json:"sequence"`
	Version  uint32 `json:"version"`
	Instance string `json:"instance_id,omitempty"`
	// State is the instance's after the record. A transition also has From and Event.
	State string `json:"state,omitempty"`
	From  string `json:"from_state,omitempty"`
	Event string `json:"event,omitempty"`
}

// Append encodes the arguments.
func (a MachineArgs) Append(dst []byte) []byte {
	dst = append(binary.AppendUvarint(dst, a.Size), pack.Flags(false, a.Continues, a.Contributes))
	dst = pack.AppendUints(dst, a.Following, a.Sequence, uint64(a.Version))
	return wal.AppendField(wal.AppendField(wal.AppendField(wal.AppendField(dst, a.Instance), a.State), a.From), a.Event)
}

// ParseMachineArgs decodes the arguments. The strings share memory with args.
func ParseMachineArgs(args []byte) MachineArgs {
	f := wal.ReadFields(args)
	size, set := f.Uint(), f.Byte()
	return MachineArgs{
		Size: size, Continues: set&2 != 0, Contributes: set&4 != 0, Following: f.Uint(), Sequence: f.Uint(),
		Version: uint32(f.Uint()), Instance: f.String(), State: f.String(), From: f.String(), Event: f.String(),
	}
}
