package broker

import (
	"cmp"
	"context"
	"crypto/rand"
	"fmt"
	"slices"
	"strings"

	"github.com/annal-project/annal/broker/machine"
	"github.com/annal-project/annal/store"
	"github.com/annal-project/annal/wal"
)

// MaxMachineOps bounds the operations that are decided together.
const MaxMachineOps = 100

// MachineAction says what a [MachineOp] does.
type MachineAction uint8

// The actions, with the fields of a [MachineOp] that each reads.
const (
	PutMachine       MachineAction = iota + 1 // Machine, Version, Data: the definition
	GetMachine                                // Machine, Version
	CreateInstance                            // Machine, Version; optional Instance, IdempotencyKey, Data: the context
	ApplyEvent                                // Instance, Event; optional Data: the payload, and all that follow it
	DeleteInstance                            // Instance
	SnapshotInstance                          // Instance
	GetInstance                               // Instance
)

var machineKinds = map[MachineAction]wal.Kind{
	PutMachine: store.KindMachine, CreateInstance: store.KindCreate, ApplyEvent: store.KindTransition,
	DeleteInstance: store.KindRetire, SnapshotInstance: store.KindSnapshot, GetMachine: store.KindRead, GetInstance: store.KindRead,
}

// MachineOp is one operation on a state machine or an instance of one.
type MachineOp struct {
	Action          MachineAction
	Machine         string
	Version         uint32
	Instance, Event string
	// Data is JSON. It must not change until the operation is answered.
	Data []byte
	// IdempotencyKey makes a repeat on the same instance within 24 hours a duplicate, whoever sends it.
	IdempotencyKey string
	EventID        string
	ExpectedState  *string
	// ExpectedOffset, if set, must be the position of the instance's latest change.
	ExpectedOffset *uint64
}

// MachineResult is the outcome of a [MachineOp]. Its slices must not be changed.
type MachineResult struct {
	Machine, Instance string
	Version           uint32
	// State is the instance's afterwards, and From the one that an event found.
	From, State string
	// Offset is the log position of the change, or for a read or snapshot that of the latest.
	Offset uint64
	// Context is nil for a principal that may not read the machine.
	Context []byte
	EventID string
	// Definition is in normal form. Checksum covers it, or a snapshot's Size bytes.
	Definition []byte
	Checksum   string
	Size       int
	SnapshotID string
	// Duplicate says that it had been done before, and that this is the first outcome.
	Duplicate bool
}

// machineWork is the part of a command that decideMachine reads, and its results.
type machineWork struct {
	ops                  []preparedOp
	principal            *Principal
	maxSize, maxVersions int
	size                 int

	results []MachineResult
	io      MachineIO
}

// preparedOp has all the work done that needs no state, and all the entropy drawn.
type preparedOp struct {
	MachineOp
	channel    string
	key        string // digest of IdempotencyKey
	salt       [16]byte
	patch      machine.Patch
	compiled   *machine.Machine
	snapshotID string
}

// Operate decides operations in order, each seeing those before, and returns once they are
// durable. They take effect together or not at all, across a crash too.
func (s *Session) Operate(ctx context.Context, ops ...MachineOp) ([]MachineResult, error) {
	return await(ctx, func(done func([]MachineResult, error)) { s.OperateAsync(ops, done) })
}

// OperateAsync is to Operate as [Session.PublishAsync] is to Publish.
func (s *Session) OperateAsync(ops []MachineOp, done func([]MachineResult, error)) {
	work, err := s.prepareOps(ops)
	if err != nil {
		done(nil, s.Refuse("machine", "", err))
		return
	}
	if slices.ContainsFunc(ops, func(op MachineOp) bool { return machineKinds[op.Action] == store.KindRead }) {
		s.note(store.KindRead, "", details{"action": "machine"})
	}
	c := s.command(store.KindTransition, "") // decide sets the real kind
	c.machine = work
	s.submit(c, func(_ Receipt, err error) {
		if err != nil {
			done(nil, err)
			return
		}
		s.broker.machineIO.add(work.io)
		done(work.results, nil)
	})
}

func (s *Session) prepareOps(ops []MachineOp) (*machineWork, error) {
	principal, err := s.admit(max(len(ops), 1))
	if err != nil {
		return nil, err
	}
	if len(ops) == 0 || len(ops) > MaxMachineOps {
		return nil, BadRequest.Errorf("a batch has 1 to %d operations", MaxMachineOps)
	}
	opts := &s.broker.opts
	work := &machineWork{ops: make([]preparedOp, len(ops)), principal: principal, maxSize: opts.MaxMessageSize, maxVersions: opts.MaxMachineVersions}
	for i, op := range ops {
		work.ops[i].MachineOp, work.size = op, work.size+len(op.Data)
		if err := work.ops[i].prepare(principal, len(ops) == 1); err != nil {
			return nil, work.inOp(i, err)
		}
	}
	if s.broker.node != nil {
		work.size += work.encodedOverhead()
	}
	return work, nil
}

func (w *machineWork) inOp(index int, err error) error {
	refusal := *AsError(err)
	if len(w.ops) > 1 {
		refusal.Message = fmt.Sprintf("ops[%d]: %s", index, refusal.Message)
	}
	return &refusal
}

func (op *preparedOp) prepare(principal *Principal, alone bool) (err error) {
	if len(op.IdempotencyKey) > maxTokenLen || len(op.EventID) > maxTokenLen {
		return BadRequest.Errorf("an idempotency key or event id is at most %d bytes", maxTokenLen)
	}
	_, _ = rand.Read(op.salt[:]) // never fails
	switch op.Action {
	case PutMachine:
		if !alone {
			return BadRequest.Errorf("a machine cannot be defined in a batch")
		}
		if op.channel, err = principal.checkMachine(op.Machine, defineMachine); err == nil {
			op.Data, err = machine.CheckValue("the definition", op.Data)
		}
		if err == nil {
			op.compiled, err = machine.Compile(op.Data)
		}
		return err
	case GetMachine:
		op.channel, err = principal.checkMachine(op.Machine, readMachine)
		return err
	case CreateInstance:
		if op.channel, err = principal.checkMachine(op.Machine, writeMachine); err == nil {
			err = op.prepareData("create", "the context")
		}
		if err == nil && op.Data != nil && !machine.IsObject(op.Data) {
			err = BadRequest.Errorf("the context must be a JSON object")
		}
		if op.Instance == "" {
			op.Instance = newUUID()
		}
	case ApplyEvent:
		op.Machine = "" // it is the instance's, and no part of the key
		err = cmp.Or(machine.CheckName("an event's name", op.Event), op.prepareData("apply", "the payload"))
	case SnapshotInstance:
		op.snapshotID = "snap-" + newUUID()
	case DeleteInstance, GetInstance:
	default:
		return BadRequest.Errorf("unknown action %d", op.Action)
	}
	return cmp.Or(err, checkInstanceID(op.Instance))
}

func checkInstanceID(id string) error {
	if err := machine.CheckName("an instance's id", id); err != nil {
		return AsError(err)
	}
	return nil
}

func (op *preparedOp) prepareData(action, what string) (err error) {
	if op.IdempotencyKey != "" { // no principal has such a name, so these never meet the keys of messages
		op.key = keyDigest(strings.Join([]string{"", action, op.Machine, op.Instance}, "\x00"), op.IdempotencyKey)
	}
	if len(op.Data) == 0 {
		op.Data = nil
	} else if op.Data, err = machine.CheckValue(what, op.Data); err == nil {
		op.patch = machine.NewPatch(op.Data)
	}
	return err
}

// newUUID returns one of version 4.
func newUUID() string {
	var id [16]byte
	_, _ = rand.Read(id[:]) // never fails
	id[6], id[8] = id[6]&0x0f|0x40, id[8]&0x3f|0x80
	return fmt.Sprintf("%x-%x-%x-%x-%x", id[:4], id[4:6], id[6:8], id[8:10], id[10:])
}
