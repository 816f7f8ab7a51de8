package broker

import (
	"cmp"
	"time"

	"github.com/annal-project/annal/store"
)

// checkAgain is by when an end that was submitted has taken effect or lost its race.
const checkAgain = time.Second

// check ends a run that is overdue or abandoned, and sets its timer again.
func (d *dispatcher) check(run *openRun) {
	b := d.broker
	state, _, err := b.index.Run(run.id)
	channel, channelErr := b.index.Channel(store.RunChannel(run.id))
	err = b.readFailed(cmp.Or(err, channelErr))
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.open[run.id] != run || b.Err() != nil {
		return
	}
	wait := checkAgain
	if err == nil {
		wait = d.enforceDeadlines(run, &state, channel)
	}
	run.timer.Reset(wait)
}

// enforceDeadlines returns how long the run can be left alone.
func (d *dispatcher) enforceDeadlines(run *openRun, state *store.Run, channel store.Channel) time.Duration {
	b := d.broker
	until := func(millis uint64) time.Duration { return time.UnixMilli(int64(millis)).Sub(b.opts.Now()) }
	wait := until(state.Deadline(channel.LastID))
	if run.worker == nil && run.queued == nil {
		grace := b.opts.Runs.Grace
		left := grace - time.Since(run.orphanedAt)
		// A worker without an ID shows that it is back only by writing, and while it
		// waits for a tool it has nothing to write.
		if len(d.mayReturnAs(run)) > 0 {
			if left = max(left, grace+until(channel.LastID.Time())); len(state.Pending) > 0 {
				left = grace
			}
		}
		if left <= 0 {
			c := d.server.endCommand(run.id, endAbandoned, ifOwnedBy)
			c.owner = run.owner
			b.queue.force(c)
			return checkAgain
		}
		if wait > 0 {
			wait = min(wait, left)
		}
	}
	if wait > 0 {
		// A tool's result brings the deadline nearer, though never nearer than Idle.
		return min(wait, time.Duration(state.Idle)*time.Millisecond)
	}
	how := endDeadline
	if state.State == store.Queued {
		how = endUnserved
	}
	b.queue.force(d.server.endCommand(run.id, how, ifOverdue))
	return checkAgain
}
