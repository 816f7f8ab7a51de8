package broker

import (
	"cmp"
	"time"

	"github.com/annal-project/annal/store"
)

// checkAgain is by when an end that was submitted has taken effect or lost its race.
const checkAgain = time.Second

// shortestSilence is the nearest that a new record can bring a run's deadline.
func shortestSilence(task store.TaskArgs) time.Duration {
	return time.Duration(min(task.Idle, task.ToolWait)) * time.Millisecond
}

// check ends a run that is overdue or abandoned, and sets its timer again.
func (d *dispatcher) check(run *openRun) {
	b := d.broker
	if b.Err() != nil {
		return
	}
	state, _, err := b.index.Run(run.id)
	channel, channelErr := b.index.Channel(store.RunChannel(run.id))
	err = b.readFailed(cmp.Or(err, channelErr))
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.open[run.id] != run || b.Err() != nil {
		return
	}
	wait := checkAgain
	if err == nil && (b.node == nil || b.node.knowsPeers()) {
		wait = d.enforceDeadlines(run, &state, channel)
	}
	run.timer.Reset(wait)
}

// enforceDeadlines returns how long the run can be left alone.
func (d *dispatcher) enforceDeadlines(run *openRun, state *store.Run, channel store.Channel) time.Duration {
	b := d.broker
	until := func(millis uint64) time.Duration { return time.UnixMilli(int64(millis)).Sub(b.opts.Now()) }
	wait := until(state.Deadline(channel.LastID))
	if run.isOrphan() {
		grace := b.opts.Runs.Grace
		left := time.Until(run.graceEnds)
		if b.node != nil { // no worker could come back while the stream was out of reach
			left = max(left, grace-b.node.steadyFor())
		}
		// A worker without an ID shows that it is back only by writing, and while it
		// waits for a tool it has nothing to write.
		if len(d.mayReturnAs(run)) > 0 || d.mayBeBackElsewhere(run) {
			if left = max(left, grace+until(channel.LastID.Time())); len(state.Pending) > 0 {
				// It may leave again just before the next check, and is then owed a whole grace.
				left, run.graceEnds = grace, time.Now().Add(2*grace)
			}
		}
		how := endAbandoned
		if isMDP(run.handler) && b.node != nil { // its node has gone, and no other connection may have it
			left, how = 0, endDisconnected
		}
		if left <= 0 {
			c := d.server.endCommand(run.id, how, ifOwnedBy)
			c.owner = run.owner
			b.queue.force(c)
			return checkAgain
		}
		if wait > 0 {
			wait = min(wait, left)
		}
	}
	if wait > 0 {
		return min(wait, shortestSilence(state.TaskArgs))
	}
	how := endDeadline
	if state.State == store.Queued {
		how = endUnserved
	}
	b.queue.force(d.server.endCommand(run.id, how, ifOverdue))
	return checkAgain
}
