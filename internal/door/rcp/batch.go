package rcp

import (
	"context"
	"fmt"
	"slices"
	"sync"

	"github.com/annal-project/annal/broker"
	"github.com/annal-project/annal/protocol/mtw"
	"github.com/annal-project/annal/protocol/rcp"
)

// maxBatchResults leaves room in a frame for every item to be a write's result without its context.
const maxBatchResults = rcp.MaxPayload - 1<<20

var (
	batchWrites = []string{"CREATE_INSTANCE", "APPLY_EVENT", "DELETE_INSTANCE"}
	atomicReads = []string{"GET_INSTANCE", "GET_MACHINE"}
)

type item struct {
	op     string
	params rcp.Params
}

func (c *conn) batch(_ *reply, p *rcp.Params) ([]byte, error) {
	mode, listed := p.Text("mode"), p.Need("ops").List("ops", broker.MaxMachineOps)
	if err := c.checked("batch", p); err != nil {
		return nil, err
	}
	atomic := mode == "atomic"
	if !atomic && mode != "" && mode != "best_effort" { // a misspelling must not cost the atomicity
		return nil, c.refuse("batch", broker.BadRequest.Errorf("mode must be atomic or best_effort"))
	}
	items := make([]item, len(listed))
	for i, raw := range listed {
		if err := items[i].parse(raw, atomic); err != nil {
			return nil, c.refuse("batch", fmt.Errorf("ops[%d]: %w", i, err))
		}
	}
	switch {
	case len(items) == 0:
		return batchResult(nil), c.session.Inquire("batch")
	case atomic:
		return c.atomicBatch(items)
	}
	return batchResult(c.bestEffort(items)), nil
}

func (it *item) parse(raw []byte, atomic bool) (err error) {
	fields := rcp.ParseParams(raw)
	it.op, it.params, err = fields.Operation()
	switch {
	case err != nil, slices.Contains(batchWrites, it.op), slices.Contains(atomicReads, it.op):
		return err
	case reads[it.op] == nil:
		return fmt.Errorf("%.64q cannot be part of a batch", it.op)
	case atomic:
		return fmt.Errorf("%s cannot be part of an atomic batch", it.op)
	}
	return nil
}

func (c *conn) atomicBatch(items []item) ([]byte, error) {
	ops := make([]broker.MachineOp, len(items))
	for i := range items {
		if ops[i] = parseOp(actions[items[i].op], &items[i].params); items[i].params.Err() != nil {
			return nil, c.refuse("batch", fmt.Errorf("ops[%d]: %w", i, items[i].params.Err()))
		}
	}
	results, err := c.session.Operate(context.Background(), ops...)
	if failure := failureOf(err); failure != nil {
		if !failure.Code.Retryable() { // the reason in its details still says which refusal it was
			failure.Code = rcp.BadRequest
		}
		return nil, failure
	}
	outcomes := make([]outcome, len(ops))
	for i := range outcomes {
		outcomes[i].result = resultOf(nil, ops[i].Action, &results[i])
	}
	return batchResult(outcomes), nil
}

// bestEffort lets the writes share fsyncs. A read waits for those before it.
func (c *conn) bestEffort(items []item) []outcome {
	outcomes, room := make([]outcome, len(items)), maxBatchResults
	var writes sync.WaitGroup
	for i := range items {
		it := &items[i]
		if read := reads[it.op]; read != nil {
			result, err := read(c, nil, &it.params)
			if outcomes[i].failure = failureOf(err); err == nil && len(result) > room {
				outcomes[i].failure = errTooLarge
			} else if err == nil {
				outcomes[i].result, room = result, room-len(result)
			}
			continue
		}
		writes.Add(1)
		c.operate(actions[it.op], &it.params, func(o outcome) {
			outcomes[i] = o
			writes.Done()
		})
	}
	writes.Wait()
	for i := range outcomes {
		if o := &outcomes[i]; o.encode != nil {
			if o.result = o.encode(nil); len(o.result) > room { // a write is never told that it failed
				o.result = withoutContext(o.result)
			}
			room -= len(o.result)
		}
	}
	return outcomes
}

func withoutContext(result []byte) []byte {
	var o rcp.Object
	for key, value := range mtw.Members(result) {
		if string(key) != "ctx" {
			o = o.Raw(string(key), value)
		}
	}
	return o.End()
}

func batchResult(outcomes []outcome) []byte {
	list := []byte{'['}
	for i, o := range outcomes {
		if i > 0 {
			list = append(list, ',')
		}
		status, result, failure := "ok", o.result, null
		if o.failure != nil {
			status, result, failure = "error", null, o.failure.JSON()
		}
		list = append(list, rcp.Object{}.Text("status", status).Raw("result", result).Raw("error", failure).End()...)
	}
	return rcp.Object{}.Raw("results", append(list, ']')).End()
}
