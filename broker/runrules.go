package broker

import (
	"slices"

	"github.com/annal-project/annal/store"
	"github.com/annal-project/annal/wal"
)

const (
	// A run's output stops at these, but for the record that ends it.
	maxRunBytes   = 64 << 20
	maxRunRecords = 1 << 20
	// maxPendingTools bounds a run's unanswered tool calls.
	maxPendingTools = 128
)

// runRule says what a command on a run depends on. All but the first two are the server's
// own, and do nothing if the run has moved on.
type runRule uint8

const (
	byRequester runRule = iota
	byWorker
	unlessEnded
	ifOwnedBy // command.owner
	ifOverdue
)

// decideRun is the one place that orders a run's records, which is why a run has
// exactly one final state and one writer at a time.
func (d *decider) decideRun(c *command) {
	if d.repeats(c) {
		return
	}
	r, args := &c.record, store.ParseRunArgs(c.record.Args)
	id, _ := store.RunOf(r.Channel)
	run, found := d.tx.Run(id)
	if !found || c.runRule == byWorker && r.Principal != run.Worker {
		c.err = noSuchRun(id)
		return
	}
	channel := d.tx.Channel(r.Channel)
	switch c.runRule {
	case byWorker:
		if args.Index > 0 && args.Index <= run.Outputs && (r.Source == run.Owner || run.State.Final()) {
			c.receipt.Duplicate = true
			return
		}
		c.err = checkOutput(&run, r.Source, args)
		args.Index, args.Streamed = run.Outputs+1, args.Streamed || run.Outputs > 0
		if c.err == nil && r.Kind != store.KindEnd {
			c.err = checkMoreOutput(&run, channel, r.Kind, args)
		}
	case byRequester:
		if c.err = checkOpen(&run); c.err == nil && !slices.Contains(run.Pending, args.ToolID) {
			c.err = NotPending.Errorf("the run has no unanswered tool call with that id")
		} else if c.err == nil && run.PendingAt[slices.Index(run.Pending, args.ToolID)] == 0 && r.Principal != run.Worker {
			c.err = NotPending.Errorf("the run's worker answers that tool call itself")
		}
	default:
		if run.State.Final() || c.runRule == ifOwnedBy && run.Owner != c.owner || c.runRule == ifOverdue && d.now() < run.Deadline(channel.LastID) {
			return
		}
	}
	if c.err != nil {
		return
	}
	if r.Kind == store.KindAssign && args.State == store.Running {
		if args.Attempt = run.Attempt; run.State == store.Queued || args.Restart {
			args.Attempt++
		}
	}
	args.Request = run.Request
	r.Seq, r.Args = channel.Seq+1, args.Append(nil)
	d.append(c)
}

func checkOpen(run *store.Run) error {
	if run.State.Final() {
		return RunEnded.Errorf("run %s has ended as %s", run.ID, run.State)
	}
	return nil
}

func checkOutput(run *store.Run, source string, args store.RunArgs) error {
	switch err := checkOpen(run); {
	case err != nil:
		return err
	case source != run.Owner:
		return errFenced
	case args.Index > run.Outputs+1:
		return OutOfOrder.Errorf("the run's next output has index %d, not %d", run.Outputs+1, args.Index)
	}
	return nil
}

var errFenced = Fenced.Errorf("another connection has taken over")

func checkMoreOutput(run *store.Run, channel store.Channel, kind wal.Kind, args store.RunArgs) error {
	switch {
	case channel.Bytes+args.Size > maxRunBytes || channel.Seq >= maxRunRecords:
		return TooLarge.Errorf("a run holds at most %d bytes and %d records; it can only be ended now", maxRunBytes, maxRunRecords)
	case kind == store.KindHeader && (!run.Request || run.Outputs > 0):
		return BadRequest.Errorf("a stream's header can only be the first answer to a request")
	case kind != store.KindToolCall:
	case run.Request:
		return BadRequest.Errorf("only an agent can call tools")
	case slices.Contains(run.Pending, args.ToolID):
		return BadRequest.Errorf("a tool call with that id is already waiting for its result")
	case len(run.Pending) >= maxPendingTools:
		return Limit.Errorf("a run may have %d unanswered tool calls", maxPendingTools)
	}
	return nil
}
