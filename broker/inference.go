package broker

import (
	"cmp"
	"slices"
	"strings"
	"time"

	"github.com/oklog/ulid/v2"

	"github.com/annal-project/annal/protocol/mist"
	"github.com/annal-project/annal/store"
	"github.com/annal-project/annal/wal"
)

// Inference is a run that was started for a MIST request.
type Inference struct {
	Request, Run ulid.ULID
	Requester    string
}

// Inferences returns those begun since a time that are open or completed, from among the newest 100,000 runs.
func (b *Broker) Inferences(since time.Time) (found []Inference, err error) {
	examined := 0
	err = b.index.EachRun(b.index.Last(), func(run *store.Run) bool {
		if examined++; examined > maxRunsExamined || run.ID.Timestamp().Before(since) {
			return false
		}
		if !run.Cause.IsZero() && (run.State == store.Completed || !run.State.Final()) {
			found = append(found, Inference{Request: run.Cause, Run: run.ID, Requester: strings.Clone(run.Requester)})
		}
		return true
	})
	return found, b.readFailed(err)
}

// findInferences extends an erasure over MIST inferences. Each is a request, a run whose Cause
// is that request, and a reply that has it as its target. The run repeats the content of the
// other two, so to erase one is to erase all three. The links are in headers, which an
// erasure that is cut short still finds.
func (m *maintainer) findInferences(e *erasure, take func(run *store.Run, whole bool)) error {
	requests, responses := mist.Channel(mist.TypeInferRequest), mist.Channel(mist.TypeInferResponse)
	// Naming the request covers its edits and its reply too.
	takeWithCause := func(run *store.Run) {
		take(run, true)
		e.chatMessages[run.Cause], e.first = true, min(e.first, wal.Position(run.Cause))
	}
	id, ofRun := store.RunOf(e.order.Channel)
	switch channel := e.order.Channel; {
	case ofRun:
		run, held, err := m.index.Run(id)
		if held && !run.Cause.IsZero() {
			takeWithCause(&run)
		}
		return err
	case e.Principal != "": // a worker's words are in the reply, which is the asker's record
		return m.index.EachRun(e.order.ID, func(run *store.Run) bool {
			if !run.Cause.IsZero() && run.Worker == e.Principal && run.State == store.Completed {
				e.chatMessages[run.Cause] = true
			}
			return true
		})
	case channel != requests && channel != responses:
		return nil
	case e.Message.IsZero():
		return m.index.EachRun(e.order.ID, func(run *store.Run) bool {
			if !run.Cause.IsZero() && (channel == requests || run.State == store.Completed) {
				takeWithCause(run)
			}
			return true
		})
	}
	message, err := m.log.Get(wal.Position(e.Message))
	if err != nil || message.Door != DoorMIST {
		return err
	}
	request := cmp.Or(store.ParseMessageArgs(message.Args).TargetID, e.Message)
	e.chatMessages[request], e.droppedRuns = true, true
	return m.index.EachRun(m.index.Last(), func(run *store.Run) bool {
		if run.Cause == request {
			takeWithCause(run)
		}
		return run.ID.Compare(request) > 0
	})
}

// causeStands keeps a run or a reply from bringing back what was erased after the door had
// read it. Erasing any part of an inference erases its request, so only that is looked at.
func (d *decider) causeStands(c *command) bool {
	if c.cause > 0 {
		c.err = d.checkCause(c.cause)
	}
	return c.err == nil
}

func (d *decider) checkCause(position uint64) error {
	request, err := d.log.Get(position)
	if err == nil && request.Form == wal.Erased {
		return NotFound.Errorf("request %s was erased", request.ID)
	}
	// An erasure is pending until its last byte has gone, and may already have passed the log's end.
	var pending []uint64
	err = cmp.Or(err, d.index.Range(store.Erasures, nil, nil, func(_ string, e store.Entry) bool {
		pending = append(pending, wal.Position(e.ID))
		return true
	}))
	if err != nil {
		return Internal.Errorf("storage operation failed: %v", rootCause(err))
	}
	reaches := func(order *wal.Record) bool { return d.mayErase(order, &request) }
	if slices.ContainsFunc(d.records, reaches) || slices.ContainsFunc(pending, func(at uint64) bool { return reaches(d.recordAt(at)) }) {
		return Limit.Errorf("an erasure that may cover request %s is under way; try again", request.ID)
	}
	return nil
}

// mayErase errs towards yes, which only delays an inference until the erasure has finished.
func (d *decider) mayErase(order, request *wal.Record) bool {
	if order.Kind != store.KindErase || order.Position < request.Position {
		return false
	}
	if id, ofRun := store.RunOf(order.Channel); ofRun {
		run, _ := d.tx.Run(id)
		return run.Cause == request.ID
	}
	args := store.ParseEraseArgs(order.Args)
	if !args.Message.IsZero() {
		return args.Message == request.ID
	}
	return args.Principal != "" || order.Channel == request.Channel || order.Channel == mist.Channel(mist.TypeInferResponse)
}
