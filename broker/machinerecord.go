package broker

import (
	"bytes"
	"strconv"
	"strings"

	"github.com/annal-project/annal/broker/machine"
	"github.com/annal-project/annal/protocol/mtw"
	"github.com/annal-project/annal/replay"
	"github.com/annal-project/annal/store"
	"github.com/annal-project/annal/wal"
)

var emptyContext = []byte("{}")

var entryTypes = map[wal.Kind]string{
	store.KindMachine: "put_machine", store.KindCreate: "create_instance", store.KindTransition: "apply_event",
	store.KindRetire: "delete_instance", store.KindSnapshot: "snapshot",
}

// machineEntry is the payload of a machine's record: a JSON object that lacks its closing brace.
type machineEntry []byte

func (e machineEntry) raw(key string, value []byte) machineEntry {
	return append(append(append(append(e, `,"`...), key...), `":`...), value...)
}

// text leaves out an empty value.
func (e machineEntry) text(key, value string) machineEntry {
	if value == "" {
		return e
	}
	return mtw.AppendString(e.raw(key, nil), value)
}

// beginEntry writes the part of an entry that repeats the record's header.
func beginEntry(dst []byte, kind wal.Kind, channel string, args *store.MachineArgs) machineEntry {
	e := machineEntry(mtw.AppendString(append(dst, `{"type":`...), entryTypes[kind]))
	e = e.text("instance_id", args.Instance).text("machine", machineOf(channel))
	e = strconv.AppendUint(e.raw("version", nil), uint64(args.Version), 10)
	switch kind {
	case store.KindCreate:
		return e.text("initial_state", args.State)
	case store.KindTransition:
		return e.text("event", args.Event).text("from_state", args.From).text("to_state", args.State)
	case store.KindSnapshot:
		return e.text("state", args.State)
	}
	return e
}

func (e machineEntry) content(kind wal.Kind, payload, context []byte) machineEntry {
	switch kind {
	case store.KindCreate:
		return e.raw("initial_ctx", context)
	case store.KindTransition:
		if payload == nil {
			payload = []byte("null")
		}
		return e.raw("payload", payload).raw("ctx", context)
	case store.KindSnapshot:
		return e.raw("ctx", context)
	}
	return e
}

// bodyPrefix is what precedes a JSON payload in a record's body.
var bodyPrefix = replay.Content{Payload: mtw.Payload{Kind: mtw.KindJSON}}.Encode()

func (d *draft) payload() []byte { return d.body[len(bodyPrefix):] }

// encode returns the record's body.
func (d *draft) encode() []byte {
	op, kind := d.op, machineKinds[d.op.Action]
	body := append(make([]byte, 0, len(op.Data)+len(d.context)+256), bodyPrefix...)
	e := beginEntry(body, kind, op.channel, &d.args).content(kind, op.Data, d.context)
	if kind == store.KindMachine {
		e = e.text("definition_hash", machine.Checksum(op.compiled.Normal)).raw("definition", op.Data)
	}
	return append(e.text("snapshot_id", op.snapshotID).text("event_id", op.EventID).text("idempotency_key", op.IdempotencyKey), '}')
}

// entryOf returns a record's payload, or as much of it as an erasure has left.
func entryOf(r *wal.Record) []byte {
	if r.Form == wal.Whole {
		return replay.ParseContent(r.Body).Payload.Data
	}
	args := store.ParseMachineArgs(r.Args)
	return append(beginEntry(nil, r.Kind, r.Channel, &args).content(r.Kind, nil, emptyContext).raw("erased", []byte("true")), '}')
}

type machineReader struct {
	*store.MachineView
	lastErasure uint64
}

func (b *Broker) readMachines() machineReader {
	view := b.index.Machines()
	_, erasure := view.Summary()
	return machineReader{view, erasure}
}

// entryShown is entryOf for readers, to whom an erasure counts from its order, though the bytes may still be there.
func (v machineReader) entryShown(r *wal.Record) []byte {
	if v.lastErasure > r.Position && r.Kind != store.KindMachine && v.Emptied(store.ParseMachineArgs(r.Args).Instance, r) {
		emptied := *r
		emptied.Form = wal.Erased
		return entryOf(&emptied)
	}
	return entryOf(r)
}

// machineResultOf returns the outcome that an instance's record tells of.
func machineResultOf(r *wal.Record) MachineResult {
	args := store.ParseMachineArgs(bytes.Clone(r.Args))
	result := MachineResult{
		Machine: strings.Clone(machineOf(r.Channel)), Instance: args.Instance, Version: args.Version,
		From: args.From, State: args.State, Offset: r.Position, Context: emptyContext,
	}
	for key, value := range mtw.Members(entryOf(r)) {
		switch string(key) {
		case "ctx", "initial_ctx":
			result.Context = bytes.Clone(value)
		case "event_id":
			result.EventID, _ = mtw.String(value) // it was written as a string
		}
	}
	return result
}

func definitionOf(r *wal.Record) (*machine.Machine, error) {
	m, err := machine.Compile(machine.Member(entryOf(r), "definition"))
	if err != nil {
		return nil, Internal.Errorf("the definition at offset %d cannot be read: %v", r.Position, err)
	}
	return m, nil
}

func describeMachine(channel string, version uint32, m *machine.Machine) MachineResult {
	if m == nil {
		return MachineResult{}
	}
	return MachineResult{Machine: machineOf(channel), Version: version, Definition: m.Normal, Checksum: machine.Checksum(m.Normal)}
}

func describeInstance(id string, i *store.Instance) MachineResult {
	return MachineResult{Machine: machineOf(i.Channel), Instance: id, Version: i.Version, State: i.State, Offset: i.Last}
}
