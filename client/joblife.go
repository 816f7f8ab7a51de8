package client

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"runtime/debug"
	"strings"

	"github.com/annal-project/annal/protocol/mtw"
)

// maxFailureLen bounds the message of a failed run.
const maxFailureLen = 4 << 10

// run sees a job through to the end of its run, however the handler leaves.
func (j *Job) run(inherited bool) {
	err := errors.New("the worker's handler exited without returning")
	defer func() {
		if value := recover(); value != nil {
			slog.Error("a job's handler panicked", "run", j.ID, "panic", value, "stack", string(debug.Stack()))
			err = fmt.Errorf("the worker panicked: %v", value)
		}
		j.finish(err)
	}()
	err = j.work(inherited)
}

func (j *Job) work(inherited bool) error {
	w := j.worker
	if inherited && !w.opts.RestartResumed {
		return errInherited
	}
	select {
	case w.slots <- struct{}{}:
		defer func() { <-w.slots }()
	case <-j.ctx.Done():
	}
	if err := context.Cause(j.ctx); err != nil {
		return err
	}
	if inherited {
		if _, _, err := w.client.call(j.ctx, action("run.resume", fields{"run": j.ID, "restart": true})); err != nil {
			return err
		}
	}
	return w.handle(j.ctx, j)
}

// finish ends the run. The job is forgotten only then, so that its task, coming again after a reconnect, is known.
func (j *Job) finish(err error) {
	w, c := j.worker, j.worker.client
	if err == nil {
		err = j.complete()
	}
	if cause := context.Cause(j.ctx); err != nil && (errors.Is(err, context.Canceled) || hasReason(err, "out_of_order")) {
		err = cmp.Or(cause, err)
	}
	j.cancel(errJobOver)

	if err != nil {
		j.fail(w.sendCtx, err.Error())
	}

	c.mu.Lock()
	defer c.mu.Unlock()
	delete(c.jobs, j.ID)
	w.jobs--
	w.changed.fire()
}

// complete has an index like any output, so that a run cannot complete with one missing.
func (j *Job) complete() error {
	w, c := j.worker, j.worker.client
	j.writing.Lock()
	err := j.writeChunk(j.partial)
	j.partial = nil
	j.writing.Unlock()
	if err != nil {
		return err
	}
	c.mu.Lock()
	result := j.result
	c.mu.Unlock()
	p, err := j.send(j.ctx, mtw.TypeAgentComplete, result, func() { j.closed = true })
	if err == nil {
		_, err = p.Wait(w.sendCtx)
	}
	return err
}

// fail has no index, so that it is taken even after an output was refused.
func (j *Job) fail(ctx context.Context, message string) {
	c := j.worker.client
	message = strings.ToValidUTF8(message[:min(len(message), maxFailureLen)], "")
	c.mu.Lock()
	failure, lost := mtw.Envelope{Type: mtw.TypeError, RefID: j.ID, Payload: Text(message), Metadata: j.withUsage(nil)}, j.lost
	c.mu.Unlock()
	if !lost {
		_, _, _ = c.call(ctx, failure) // if it is refused the run has ended, and if it is not heard the run will be interrupted
	}
}
