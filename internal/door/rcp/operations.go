package rcp

import (
	"github.com/annal-project/annal/broker"
	"github.com/annal-project/annal/protocol/rcp"
)

const defaultLimit = 100

// actions are the operations that the broker can decide in order with its writes.
var actions = map[string]broker.MachineAction{
	"PUT_MACHINE": broker.PutMachine, "GET_MACHINE": broker.GetMachine, "CREATE_INSTANCE": broker.CreateInstance,
	"APPLY_EVENT": broker.ApplyEvent, "DELETE_INSTANCE": broker.DeleteInstance,
	"SNAPSHOT_INSTANCE": broker.SnapshotInstance, "GET_INSTANCE": broker.GetInstance,
}

func parseOp(action broker.MachineAction, p *rcp.Params) broker.MachineOp {
	op := broker.MachineOp{Action: action}
	switch action {
	case broker.PutMachine, broker.GetMachine, broker.CreateInstance:
		op.Machine, op.Version = p.Need("machine").Text("machine"), p.Version("version")
	default:
		op.Instance = p.Need("instance_id").Text("instance_id")
	}
	switch action {
	case broker.PutMachine:
		op.Data = p.Need("definition").Raw("definition")
	case broker.CreateInstance:
		op.Instance, op.Data, op.IdempotencyKey = p.Text("instance_id"), p.Raw("initial_ctx"), p.Text("idempotency_key")
	case broker.ApplyEvent:
		op.Event, op.Data, op.IdempotencyKey = p.Need("event").Text("event"), p.Raw("payload"), p.Text("idempotency_key")
		op.EventID, op.ExpectedState, op.ExpectedOffset = p.Text("event_id"), p.OptionalText("expected_state"), p.Offset("expected_wal_offset")
	case broker.DeleteInstance:
		op.IdempotencyKey = p.Text("idempotency_key")
	default:
	}
	return op
}

// resultOf encodes in the space of buffer.
func resultOf(buffer []byte, action broker.MachineAction, r *broker.MachineResult) []byte {
	o, version := rcp.Object(buffer), uint64(r.Version)
	switch action {
	case broker.PutMachine:
		o = o.Text("machine", r.Machine).Uint("version", version).Text("stored_checksum", r.Checksum).Bool("created", !r.Duplicate)
	case broker.GetMachine:
		o = o.Raw("definition", r.Definition).Text("checksum", r.Checksum)
	case broker.CreateInstance:
		o = o.Text("instance_id", r.Instance).Text("state", r.State).Uint("wal_offset", r.Offset)
	case broker.ApplyEvent:
		o = o.Text("from_state", r.From).Text("to_state", r.State).Uint("wal_offset", r.Offset).Bool("applied", !r.Duplicate).
			Raw("ctx", r.Context).OptionalText("event_id", r.EventID)
	case broker.DeleteInstance:
		o = o.Text("instance_id", r.Instance).Bool("deleted", true).Uint("wal_offset", r.Offset)
	case broker.SnapshotInstance:
		o = o.Text("instance_id", r.Instance).Text("snapshot_id", r.SnapshotID).Uint("wal_offset", r.Offset).
			Uint("size_bytes", uint64(r.Size)).Text("checksum", r.Checksum)
	case broker.GetInstance:
		o = o.Text("machine", r.Machine).Uint("version", version).Text("state", r.State).Raw("ctx", r.Context).
			Uint("last_wal_offset", r.Offset).OptionalText("last_event_id", r.EventID)
	}
	return o.End()
}

// operate does not wait for the fsync. done may be called from the commit loop, so the encoding is left to the writer.
func (c *conn) operate(action broker.MachineAction, p *rcp.Params, done func(outcome)) {
	op := parseOp(action, p)
	if err := c.checked("machine", p); err != nil {
		done(outcome{failure: failureOf(err)})
		return
	}
	c.session.OperateAsync([]broker.MachineOp{op}, func(results []broker.MachineResult, err error) {
		if err != nil {
			done(outcome{failure: failureOf(err)})
			return
		}
		done(outcome{encode: func(buffer []byte) []byte { return resultOf(buffer, action, &results[0]) }})
	})
}

func (c *conn) getMachine(_ *reply, p *rcp.Params) ([]byte, error) {
	op := parseOp(broker.GetMachine, p)
	if err := c.checked("machine", p); err != nil {
		return nil, err
	}
	result, err := c.session.Machine(op.Machine, op.Version)
	return resultOf(nil, op.Action, &result), err
}

func (c *conn) getInstance(_ *reply, p *rcp.Params) ([]byte, error) {
	op := parseOp(broker.GetInstance, p)
	if err := c.checked("instance", p); err != nil {
		return nil, err
	}
	result, err := c.session.Instance(op.Instance)
	return resultOf(nil, op.Action, &result), err
}

func (c *conn) listMachines(*reply, *rcp.Params) ([]byte, error) {
	items, err := c.session.Machines()
	return marshal(map[string]any{"items": items}, err)
}

func (c *conn) listInstances(_ *reply, p *rcp.Params) ([]byte, error) {
	query := broker.InstanceQuery{Machine: p.Text("machine"), State: p.Text("state"), Limit: p.Count("limit", defaultLimit), Offset: p.Count("offset", 0)}
	if err := c.checked("instances", p); err != nil {
		return nil, err
	}
	return marshal(c.session.Instances(query))
}

func (c *conn) walRead(_ *reply, p *rcp.Params) ([]byte, error) {
	from, limit := p.Need("from_offset").Offset("from_offset"), p.Count("limit", defaultLimit)
	if err := c.checked("machine_log", p); err != nil {
		return nil, err
	}
	records, err := c.session.MachineLog(*from, limit)
	var next *uint64
	if len(records) > 0 {
		next = new(records[len(records)-1].Offset + 1)
	}
	return marshal(map[string]any{"records": records, "next_offset": next}, err)
}

func (c *conn) walStats(*reply, *rcp.Params) ([]byte, error) {
	return marshal(c.session.MachineStats())
}

func (c *conn) compact(_ *reply, p *rcp.Params) ([]byte, error) {
	changed := p.Bool("force_snapshot", false)
	if err := c.checked("compact", p); err != nil {
		return nil, err
	}
	return marshal(c.session.CompactMachines(c.opts.Stopping, changed))
}
