package broker

import (
	"cmp"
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

// checkCause keeps a run or a reply from bringing back what was erased after the door had
// read it. Erasing any part of an inference erases its request, so only that is looked at.
// What is left of the request differs between nodes, so decide is told only when it was whole.
func (b *Broker) checkCause(c *command, cause ulid.ULID) error {
	c.causeCheckedAt = wal.Position(b.index.Last())
	// These come first: an erasure is listed until its last byte has gone.
	unfinished, err := b.unfinishedErasures()
	request, readErr := b.log.Get(wal.Position(cause))
	if err = cmp.Or(err, readErr); err != nil {
		return err
	}
	if request.Form == wal.Erased {
		return NotFound.Errorf("request %s was erased", request.ID)
	}
	for _, id := range unfinished {
		order, err := b.log.Get(wal.Position(id))
		if err != nil {
			return err
		}
		if b.mayErase(&order, &request) {
			return errErasing
		}
	}
	return nil
}

var errErasing = Limit.Errorf("an erasure that may cover the request is under way; try again")

func (d *decider) causeStands(c *command) bool {
	if c.causeCheckedAt > 0 {
		if last, _ := d.tx.Get(store.Cursors, []byte(store.LastErasureKey), d.now()); wal.Position(last.ID) > c.causeCheckedAt {
			c.err = errErasing
		}
	}
	return c.err == nil
}

// mayErase errs towards yes, which only delays an inference until the erasure has finished.
func (b *Broker) mayErase(order, request *wal.Record) bool {
	if order.Kind != store.KindErase || order.Position < request.Position {
		return false
	}
	if id, ofRun := store.RunOf(order.Channel); ofRun {
		run, _, err := b.index.Run(id)
		return err != nil || run.Cause == request.ID
	}
	args := store.ParseEraseArgs(order.Args)
	if !args.Message.IsZero() {
		return args.Message == request.ID
	}
	return args.Principal != "" || order.Channel == request.Channel || order.Channel == mist.Channel(mist.TypeInferResponse)
}
