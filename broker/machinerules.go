package broker

import (
	"bytes"
	"errors"

	"github.com/annal-project/annal/broker/machine"
	"github.com/annal-project/annal/store"
	"github.com/annal-project/annal/wal"
)

// maxMachineLoad bounds the contexts, definitions and earlier records that one commit handles.
// A short event can involve a large one of each, so the queue's own bound does not cover them.
const maxMachineLoad = 64 << 20

// trial tries one command's operations against a scratch state. Nothing reaches the
// log or the index unless all of them succeed.
type trial struct {
	*decider
	work   *machineWork
	view   *store.MachineView
	drafts []draft
	size   int
}

// draft is a record that the trial will append, and its instance as it leaves it.
type draft struct {
	op       *preparedOp
	args     store.MachineArgs
	body     []byte
	instance store.Instance
	context  []byte
	result   MachineResult
}

func (d *decider) decideMachine(c *command) {
	work := c.machine
	t := trial{decider: d, work: work, view: d.tx.Machines(), drafts: d.machines.drafts}
	defer func() { clear(t.drafts); d.machines.drafts = t.drafts[:0] }()
	sequence, erasure := t.view.Summary()
	d.machines.notice(erasure)
	work.results = make([]MachineResult, len(work.ops))
	for i := range work.ops {
		op := &work.ops[i]
		result, err := t.try(op)
		if err != nil {
			c.record.Kind, c.record.Channel, c.err = machineKinds[op.Action], op.channel, work.inOp(i, err)
			return
		}
		if !work.principal.mayUse(op.channel, readMachine) {
			result.Context = nil
			if op.Action == SnapshotInstance { // a CRC gives away a short secret
				result.Checksum, result.Size = "", 0
			}
		}
		work.results[i] = result
		if t.size += len(result.Context) + len(result.Definition); len(work.ops) > 1 && t.size > work.maxSize {
			c.err = TooLarge.Errorf("the batch's records and results are over the limit of %d bytes", work.maxSize)
			return
		}
	}
	if len(t.drafts) == 0 && work.results[0].Duplicate {
		c.record.Channel, c.receipt = work.ops[0].channel, Receipt{ID: d.recordAt(work.results[0].Offset).ID, Duplicate: true}
	}
	for i := range t.drafts {
		next := c
		if i > 0 {
			next = &command{record: wal.Record{Door: c.record.Door, Principal: c.record.Principal, Source: c.record.Source}}
		}
		args := &t.drafts[i].args
		args.Sequence, args.Continues, args.Following = sequence+uint64(i)+1, i > 0, uint64(len(t.drafts)-1-i)
		t.appendDraft(next, &t.drafts[i])
	}
}

func (t *trial) appendDraft(c *command, draft *draft) {
	r, op := &c.record, draft.op
	r.Kind, r.Channel, r.Key, r.Seq = machineKinds[op.Action], op.channel, op.key, t.tx.Channel(op.channel).Seq+1
	draft.args.Size = uint64(len(draft.payload()))
	r.Args = draft.args.Append(make([]byte, 0, 64))
	r.SetBody(op.salt, draft.body)
	t.append(c)
	if op.Action == CreateInstance || op.Action == ApplyEvent {
		t.machines.keepContext(op.Instance, r.Position, draft.context)
	}
	t.work.io.Writes++
	t.work.io.BytesWritten += uint64(r.Size())
	if !t.machines.commit.wrote {
		t.machines.commit.wrote, t.work.io.Fsyncs = true, 1
	}
}

func (t *trial) try(op *preparedOp) (MachineResult, error) {
	if t.machines.commit.load > maxMachineLoad {
		return MachineResult{}, Limit.Errorf("too many large contexts and definitions are being handled at once; try again")
	}
	switch op.Action {
	case PutMachine:
		return t.define(op)
	case GetMachine:
		m, err := t.machine(op.channel, op.Version)
		return describeMachine(op.channel, op.Version, m), err
	case CreateInstance:
		return t.create(op)
	default:
	}
	next, drafted := t.latest(op)
	right := writeMachine
	if op.Action == GetInstance {
		right = readMachine
	}
	if err := t.work.principal.checkInstance(op.Instance, &next.instance, right); err != nil {
		return MachineResult{}, err
	}
	op.channel = next.instance.Channel
	switch {
	case op.Action == DeleteInstance && next.instance.Deleted:
		result := describeInstance(op.Instance, &next.instance)
		result.Duplicate = true
		return result, nil
	case next.instance.Deleted:
		return MachineResult{}, noSuchInstance(op.Instance)
	case op.Action == DeleteInstance:
		return t.add(next)
	}
	if first, repeated := t.repeated(op); repeated {
		return first, nil
	}
	if !drafted {
		next.context = t.context(op.Instance, next.instance.Last)
	}
	t.machines.commit.load += len(next.context)
	if op.Action == ApplyEvent {
		return t.apply(next)
	}
	if op.Action == SnapshotInstance {
		return t.add(next)
	}
	result := describeInstance(op.Instance, &next.instance)
	if result.Context, result.EventID = next.context, next.result.EventID; !drafted {
		result.EventID = t.outcomeAt(result.Offset).EventID
	}
	return result, nil
}

// latest begins a draft from an instance as the trial has left it, or else as it is stored.
func (t *trial) latest(op *preparedOp) (next draft, drafted bool) {
	for i := len(t.drafts) - 1; i >= 0 && !drafted; i-- {
		if drafted = t.drafts[i].op.Instance == op.Instance; drafted {
			next = t.drafts[i]
		}
	}
	if !drafted {
		next.instance, _ = t.view.Instance(op.Instance)
	}
	next.op, next.args = op, store.MachineArgs{Version: next.instance.Version, Instance: op.Instance, State: next.instance.State}
	return next, drafted
}

// repeated returns the first outcome under an operation's idempotency key.
func (t *trial) repeated(op *preparedOp) (first MachineResult, found bool) {
	if op.key == "" {
		return first, false
	}
	for i := 0; i < len(t.drafts) && !found; i++ {
		first, found = t.drafts[i].result, t.drafts[i].op.key == op.key
	}
	if !found {
		var e store.Entry
		if e, found = t.tx.Get(store.Keys, []byte(op.key), t.now()); found {
			first = t.outcomeAt(wal.Position(e.ID))
		}
	}
	first.Duplicate = true
	return first, found
}

// outcomeAt counts the whole record as load, since its payload may dwarf its context.
func (t *trial) outcomeAt(position uint64) MachineResult {
	r := t.recordAt(position)
	t.machines.commit.load += int(store.ParseMachineArgs(r.Args).Size)
	result := machineResultOf(r)
	if t.view.Emptied(result.Instance, r) {
		result.Context = emptyContext
	}
	return result
}

func (t *trial) define(op *preparedOp) (MachineResult, error) {
	result := describeMachine(op.channel, op.Version, op.compiled)
	if result.Offset = t.view.Definition(op.channel, op.Version); result.Offset > 0 {
		stored, err := t.machine(op.channel, op.Version)
		if err == nil && !bytes.Equal(stored.Normal, op.compiled.Normal) {
			err = VersionExists.Errorf("version %d of machine %q has a different definition; use a new version", op.Version, op.Machine)
		}
		result.Duplicate = true
		return result, err
	}
	if limit := t.work.maxVersions; limit > 0 && t.view.Versions(op.channel) >= uint64(limit) {
		return result, VersionLimit.Errorf("a machine may have %d versions", limit)
	}
	added, err := t.add(draft{op: op, args: store.MachineArgs{Version: op.Version}})
	result.Offset = added.Offset
	return result, err
}

func (t *trial) create(op *preparedOp) (MachineResult, error) {
	if first, repeated := t.repeated(op); repeated {
		return first, nil
	}
	next, _ := t.latest(op)
	if next.instance.First > 0 {
		return MachineResult{}, InstanceExists.Errorf("the id %q is taken", op.Instance)
	}
	m, err := t.machine(op.channel, op.Version)
	if err != nil {
		return MachineResult{}, err
	}
	next.args.Version, next.args.State, next.args.Contributes = op.Version, m.Initial, !op.patch.Empty()
	if next.context, err = op.patch.Apply(emptyContext); err != nil {
		return MachineResult{}, err
	}
	return t.add(next)
}

func (t *trial) apply(next draft) (MachineResult, error) {
	op, instance := next.op, &next.instance
	switch {
	case op.ExpectedState != nil && *op.ExpectedState != instance.State:
		return MachineResult{}, StateConflict.Errorf("the instance is in state %q, not the expected %.64q", instance.State, *op.ExpectedState)
	case op.ExpectedOffset != nil && *op.ExpectedOffset != instance.Last:
		return MachineResult{}, StateConflict.Errorf("the instance is at offset %d, not the expected %d", instance.Last, *op.ExpectedOffset)
	}
	m, err := t.machine(instance.Channel, instance.Version)
	if err != nil {
		return MachineResult{}, err
	}
	t.machines.commit.load += m.Depth * len(next.context)
	next.args.From, next.args.Event, next.args.Contributes = instance.State, op.Event, !op.patch.Empty()
	switch next.args.State, err = m.Next(instance.State, op.Event, next.context); {
	case errors.Is(err, machine.ErrGuardFailed):
		return MachineResult{}, GuardFailed.Errorf("no guard holds for event %q in state %q", op.Event, instance.State)
	case err != nil:
		return MachineResult{}, InvalidTransition.Errorf("there is no transition for event %q in state %q", op.Event, instance.State)
	}
	if next.context, err = op.patch.Apply(next.context); err != nil {
		return MachineResult{}, err
	}
	return t.add(next)
}

// add completes a draft and makes it part of the scratch state.
func (t *trial) add(next draft) (MachineResult, error) {
	op := next.op
	next.body = next.encode()
	payload := next.payload()
	if len(payload) > t.work.maxSize {
		return MachineResult{}, TooLarge.Errorf("the record would be %d bytes and the limit is %d", len(payload), t.work.maxSize)
	}
	t.size, t.machines.commit.load = t.size+len(payload), t.machines.commit.load+len(payload)
	next.instance.Advance(machineKinds[op.Action], op.channel, next.args, t.nextPosition()+uint64(len(t.drafts)), t.now())
	next.result = describeInstance(op.Instance, &next.instance)
	next.result.From, next.result.Context, next.result.EventID = next.args.From, next.context, op.EventID
	if op.Action == SnapshotInstance {
		next.result.SnapshotID, next.result.Size, next.result.Checksum = op.snapshotID, len(payload), machine.Checksum(payload)
	}
	t.drafts = append(t.drafts, next)
	return next.result, nil
}
