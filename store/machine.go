package store

import (
	"encoding/binary"
	"fmt"
	"strconv"
	"strings"

	"github.com/annal-project/annal/internal/pack"
	"github.com/annal-project/annal/wal"
)

// The first part of a key in [Machines]. A machine's records never expire, and so nor does
// an erasure's order that follows one: these entries need no carrying.
const (
	summaryKey  = "s" // Number is the last sequence, and Data the latest erasure's position
	versionKey  = "v" // channel, version: Position is the definition's
	versionsKey = "n" // channel: Number is how many versions it has
	// A writer is a principal between two erasures of it.
	erasedKey  = "p" // principal: Position is its latest erasure's
	erasureKey = "e" // position: Number is the erasure before, and Data the prefix of its writer's keys
	writerKey  = "w" // principal, its latest erasure then, instance: Position is its first contribution
)

// Instance is what the index knows of an instance. Its context is in the record at Last.
type Instance struct {
	Channel, State string
	Version        uint32
	// First and Last are the positions of its creation and of its latest change.
	First, Last uint64
	// CreatedAt and UpdatedAt are in Unix milliseconds.
	CreatedAt, UpdatedAt uint64
	// Snapshot is what Last was at its latest snapshot, or 0.
	Snapshot uint64
	Deleted  bool

	writer string // the last to contribute
}

// Advance moves the instance past one of its records.
func (i *Instance) Advance(kind wal.Kind, channel string, args MachineArgs, position, millis uint64) {
	if i.First == 0 { // not only at a creation, which a repair may have lost
		i.Channel, i.Version, i.First, i.CreatedAt = channel, args.Version, position, millis
	}
	if kind == KindSnapshot && i.Last > 0 {
		i.Snapshot = i.Last
	} else {
		i.State, i.Last, i.UpdatedAt, i.Deleted = args.State, position, millis, kind == KindRetire
	}
}

func (i *Instance) append(dst []byte) []byte {
	dst = pack.AppendUints(dst, uint64(i.Version), i.First, i.Last, i.CreatedAt, i.UpdatedAt, i.Snapshot)
	return wal.AppendField(wal.AppendField(wal.AppendField(append(dst, pack.Flags(i.Deleted)), i.Channel), i.State), i.writer)
}

func parseInstance(data []byte) Instance {
	f := wal.ReadFields(data)
	return Instance{
		Version: uint32(f.Uint()), First: f.Uint(), Last: f.Uint(), CreatedAt: f.Uint(), UpdatedAt: f.Uint(), Snapshot: f.Uint(),
		Deleted: f.Byte() != 0, Channel: f.String(), State: f.String(), writer: f.String(),
	}
}

// MachineView reads the state of machines, as a transaction or as readers see it.
// A failed lookup reads as absent, and is reported by [Tx.Err] or by Err.
type MachineView struct {
	tx    *Tx
	store *Store
	key   []byte
	Err   error
}

// Machines returns the readers' view.
func (s *Store) Machines() *MachineView { return &MachineView{store: s} }

// Machines returns the writer's view.
func (tx *Tx) Machines() *MachineView {
	tx.machines.tx = tx
	return &tx.machines
}

func (v *MachineView) get(table Table, parts ...string) (Entry, bool) {
	if v.key = AppendKey(v.key[:0], parts...); v.tx != nil {
		return v.tx.Get(table, v.key, 0)
	}
	e, found, err := v.store.Get(table, v.key)
	if err != nil {
		v.Err = err
	}
	return e, found
}

func decimal(n uint64) string { return strconv.FormatUint(n, 10) }

// sortable keeps versions in order as keys.
func sortable(version uint32) string { return fmt.Sprintf("%010d", version) }

// Summary returns the sequence of the last record of any machine, and the position of the
// latest erasure of a principal that followed the first.
func (v *MachineView) Summary() (sequence, erasure uint64) {
	e, _ := v.get(Machines, summaryKey)
	erasure, _ = binary.Uvarint(e.Data)
	return e.Number, erasure
}

// Definition returns the position of a version's definition, or 0.
func (v *MachineView) Definition(channel string, version uint32) uint64 {
	e, _ := v.get(Machines, versionKey, channel, sortable(version))
	return e.Position
}

// Versions returns how many versions a machine has.
func (v *MachineView) Versions(channel string) uint64 {
	e, _ := v.get(Machines, versionsKey, channel)
	return e.Number
}

// Instance returns an instance, even a deleted one.
func (v *MachineView) Instance(id string) (Instance, bool) {
	e, found := v.get(Instances, id)
	return parseInstance(e.Data), found
}

// Reaches reports whether the erasure ordered at one position covers an instance's record at
// another: whether the erased principal had put anything into that context by then.
func (v *MachineView) Reaches(order uint64, instance string, record uint64) bool {
	reaches, _ := v.reaches(order, instance, record)
	return reaches
}

func (v *MachineView) reaches(order uint64, instance string, record uint64) (reaches bool, earlier uint64) {
	erasure, found := v.get(Machines, erasureKey, decimal(order))
	if !found || record >= order {
		return false, 0
	}
	first, found := v.get(Machines, string(erasure.Data), instance)
	return found && first.Position <= record, erasure.Number
}

// Emptied reports whether an erasure has been ordered that covers the context in an
// instance's record, whether or not the bytes have gone yet.
func (v *MachineView) Emptied(instance string, r *wal.Record) bool {
	author, _ := v.get(Machines, erasedKey, r.Principal)
	emptied := author.Position > r.Position
	for _, order := v.Summary(); order > r.Position && !emptied; {
		emptied, order = v.reaches(order, instance, r.Position)
	}
	return emptied
}

func (v *MachineView) writer(principal string) string {
	erased, _ := v.get(Machines, erasedKey, principal)
	return writerKey + "\x00" + principal + "\x00" + decimal(erased.Position)
}

func (tx *Tx) putMachine(table Table, by *wal.Record, e Entry, parts ...string) {
	tx.key, e.Position = AppendKey(tx.key[:0], parts...), by.Position
	tx.put(table, tx.key, e)
}

func (tx *Tx) putSummary(by *wal.Record, sequence, erasure uint64) {
	tx.putMachine(Machines, by, Entry{Number: sequence, Data: binary.AppendUvarint(nil, erasure)}, summaryKey)
}

func (tx *Tx) applyMachine(r *wal.Record) {
	v, args := tx.Machines(), ParseMachineArgs(r.Args)
	_, erasure := v.Summary()
	tx.putSummary(r, args.Sequence, erasure)
	if r.Kind == KindMachine {
		tx.putMachine(Machines, r, Entry{Number: uint64(args.Version)}, versionKey, r.Channel, sortable(args.Version))
		tx.putMachine(Machines, r, Entry{Number: v.Versions(r.Channel) + 1}, versionsKey, r.Channel)
		return
	}
	instance, _ := v.Instance(args.Instance)
	if erasure > instance.Last {
		instance.writer = ""
	}
	if args.Contributes && instance.writer != r.Principal {
		writer := v.writer(r.Principal)
		if _, known := v.get(Machines, writer, args.Instance); !known {
			tx.putMachine(Machines, r, Entry{}, writer, args.Instance)
		}
		instance.writer = r.Principal
	}
	instance.Advance(r.Kind, r.Channel, args, r.Position, r.ID.Time())
	tx.putMachine(Instances, r, Entry{Data: instance.append(make([]byte, 0, 96))}, args.Instance)
}

func (tx *Tx) applyMachineErasure(r *wal.Record) {
	v, principal := tx.Machines(), ParseEraseArgs(r.Args).Principal
	if sequence, earlier := v.Summary(); sequence > 0 && principal != "" {
		tx.putMachine(Machines, r, Entry{Number: earlier, Data: []byte(v.writer(principal))}, erasureKey, decimal(r.Position))
		tx.putMachine(Machines, r, Entry{}, erasedKey, principal)
		tx.putSummary(r, sequence, r.Position)
	}
}

// EachVersion passes visit every version of every machine, in order. visit is bound as in [Store.Range].
func (s *Store) EachVersion(visit func(channel string, version uint32)) error {
	return s.Range(Machines, AppendKey(nil, versionKey), nil, func(key string, e Entry) bool {
		visit(strings.Split(key, "\x00")[1], uint32(e.Number))
		return true
	})
}

// EachInstance passes visit up to limit instances whose ids sort after the given one, and
// returns the id to go on after, or "" at the end. visit is bound as in [Store.Range].
func (s *Store) EachInstance(after string, limit int, visit func(id string, instance Instance)) (next string, err error) {
	err = s.Range(Instances, nil, []byte(after+"\x01"), func(key string, e Entry) bool {
		id := LastKeyPart(key)
		visit(id, parseInstance(e.Data))
		if limit--; limit == 0 {
			next = id
		}
		return limit > 0
	})
	return next, err
}
