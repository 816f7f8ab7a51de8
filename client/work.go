package client

import (
	"cmp"
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"maps"
	"net/http"
	"sync"
	"time"

	"github.com/annal-project/annal/protocol/mtw"
)

const (
	defaultConcurrency = 100
	maxConcurrency     = 10_000
	defaultDrain       = 10 * time.Second
)

// WorkerOptions describe a worker. Set one of Agent and Channel.
type WorkerOptions struct {
	Agent   string // take this agent's tasks
	Channel string // answer this channel's requests
	// Concurrency is how many jobs run at once: 100 by default and 10,000 at most.
	Concurrency int
	// ID names the worker across processes: a new one with the same ID ends the old one's Work and inherits its unfinished
	// runs at once. By default it is random, and the runs of a process that died are interrupted after the server's grace.
	ID string
	// RestartResumed runs inherited tasks again from the start, and readers drop their text so far. Without it they are
	// failed, since they may have had effects.
	RestartResumed bool
	// DrainTimeout is how long jobs may go on once Work's context has ended. The default is 10 seconds.
	DrainTimeout time.Duration
}

var (
	errStopping  = errors.New("the worker is stopping")
	errInherited = errors.New("the worker was restarted, and does not repeat a task that may have had effects")
	errRunEnded  = &Error{Code: http.StatusConflict, Reason: "run_ended", Message: "the run ended while the worker was away"}
)

// A worker is one call of Work.
type worker struct {
	client *Client
	opts   WorkerOptions
	id     string
	handle func(context.Context, *Job) error

	slots    chan struct{} // the server frees a cancelled run's place before its handler has returned
	handlers sync.WaitGroup
	jobCtx   context.Context // the parent of each job's context
	stopJobs context.CancelCauseFunc
	sendCtx  context.Context // bounds the sending of a job's end
	giveUp   context.CancelFunc

	// Client.mu guards the rest.
	jobs         int   // how many of Client.jobs are its own
	draining     bool  // Work's context has ended
	unregistered bool  // and the server has sent its last task
	err          error // why it has ended
	changed      signal
}

// Work registers a worker and calls handle, in a goroutine of its own, for each task. Returning nil completes the run;
// an error or a panic fails it, and the requester sees the message. A job carries on across reconnects and restarts of the
// server. Its context is cancelled if the run is ended or taken over by someone else; [context.Cause] says why.
//
// When ctx ends, Work takes no more tasks and waits for those in hand. After DrainTimeout it cancels their contexts, which
// fails their runs. It returns once every handler has: nil if ctx ended, or else the reason that it could not go on.
// A client can have one worker for each name at a time.
func (c *Client) Work(ctx context.Context, opts WorkerOptions, handle func(ctx context.Context, job *Job) error) error {
	switch {
	case (opts.Agent == "") == (opts.Channel == ""):
		return badRequest("give a worker either an Agent or a Channel")
	case opts.Concurrency < 0 || opts.Concurrency > maxConcurrency:
		return badRequest("Concurrency is %d; it must be from 1 to %d, or 0 for the default", opts.Concurrency, maxConcurrency)
	case opts.DrainTimeout < 0:
		return badRequest("DrainTimeout is %v; it cannot be negative", opts.DrainTimeout)
	}
	if err := mtw.ValidateChannel(opts.Agent + opts.Channel); err != nil {
		return badChannel(err)
	}
	opts.Concurrency, opts.DrainTimeout = cmp.Or(opts.Concurrency, defaultConcurrency), cmp.Or(opts.DrainTimeout, defaultDrain)
	w := &worker{client: c, opts: opts, id: cmp.Or(opts.ID, rand.Text()), handle: handle, slots: make(chan struct{}, opts.Concurrency)}
	w.jobCtx, w.stopJobs = context.WithCancelCause(context.WithoutCancel(ctx))
	w.sendCtx, w.giveUp = context.WithCancel(context.Background())
	defer w.handlers.Wait()
	defer w.stopJobs(errStopping)
	defer w.giveUp()

	if err := c.lockStarted(ctx); err != nil {
		return err
	}
	defer c.mu.Unlock()
	name := opts.Agent + opts.Channel
	if old := c.workers[name]; old != nil && old.err == nil {
		return badRequest("this client already has a worker for %q", name)
	}
	c.workers[name] = w
	w.register()
	for w.err == nil && c.await(ctx, &w.changed) == nil {
	}
	w.drain()
	err := w.err
	w.end(errStopping)
	return err
}

// drain waits until the worker has no jobs and can get none. Like the worker's other methods, it needs Client.mu.
func (w *worker) drain() {
	w.draining = true
	w.unregister()
	ctx, cancel := context.WithTimeout(context.Background(), w.opts.DrainTimeout+closeTimeout) // the extra is to send failures
	defer cancel()
	defer time.AfterFunc(w.opts.DrainTimeout, func() { w.stopJobs(errStopping) }).Stop()
	for w.err == nil && (w.jobs > 0 || !w.unregistered && w.client.conn != nil) && w.client.await(ctx, &w.changed) == nil {
	}
}

func (w *worker) request(name string, data fields, handle answerHandler) {
	if w.client.conn == nil || w.err != nil {
		return
	}
	if w.opts.Agent != "" {
		data["agent"] = w.opts.Agent
	} else {
		data["channel"] = w.opts.Channel
	}
	w.client.conn.request(action(name, data), handle)
}

// register is needed on each connection, even while draining, to get the runs in hand back.
func (w *worker) register() {
	name, concurrency := "agent.register", w.opts.Concurrency
	if w.opts.Agent == "" {
		name = "responder.register"
	}
	if w.draining {
		concurrency = 1
		defer w.unregister()
	}
	w.unregistered = false
	inHand := maps.Clone(w.client.jobs) // taken now, since a new task may come ahead of the answer
	w.request(name, fields{"worker_id": w.id, "concurrency": concurrency}, func(answer *mtw.Envelope, refusal error) {
		w.registered(inHand, answer, refusal)
	})
}

func (w *worker) unregister() {
	w.request("unregister", fields{}, func(*mtw.Envelope, error) {
		w.unregistered = true
		w.changed.fire()
	})
}

func (w *worker) registered(inHand map[string]*Job, answer *mtw.Envelope, refusal error) {
	var resumed []string
	if refusal == nil {
		if err := json.Unmarshal(member(answer.Payload.Data, "resumed"), &resumed); err != nil {
			refusal = unreadable(err)
		}
	}
	if refusal != nil {
		w.end(refusal)
		return
	}
	for _, id := range resumed {
		delete(inHand, id)
	}
	for _, job := range inHand {
		if job.worker == w {
			job.lose(errRunEnded)
		}
	}
}

// end stops the worker and its jobs at once. It stays in Client.workers, to turn down a task that is on its way.
func (w *worker) end(why error) {
	if w.err == nil {
		w.err = why
	}
	w.stopJobs(why)
	w.giveUp()
	w.changed.fire()
}

// accept starts a job, unless the task is one in hand that has come again.
func (w *worker) accept(task Message) {
	c := w.client
	if c.jobs[task.ID] != nil {
		return
	}
	job := &Job{ID: task.ID, Message: task, worker: w, outputs: uintMember(task.Metadata, "outputs")}
	if w.err != nil {
		go job.fail(c.lifetime, errStopping.Error())
		return
	}
	job.ctx, job.cancel = context.WithCancelCause(w.jobCtx)
	// No other process can have had a random ID, so such a task was lost on its way here and has not begun.
	inherited := boolMember(task.Metadata, "resumed") && (w.opts.ID != "" || job.outputs > 0)
	c.jobs[job.ID] = job
	w.jobs++
	w.handlers.Go(func() { job.run(inherited) })
}

// receiveWork passes on a task, a tool's result, or the end of a run by someone else. It takes Client.mu.
func (c *Client) receiveWork(run string, m Message) {
	event := newRunEvent(&m)
	c.mu.Lock()
	defer c.mu.Unlock()
	switch job := c.jobs[run]; {
	case event.Type == RunTask:
		if w := c.workers[cmp.Or(m.Channel, stringMember(m.Metadata, "agent"))]; w != nil {
			w.accept(m)
		}
	case job == nil:
	case event.Type == RunEnd:
		job.lose(cmp.Or[error](event.Err, errRunEnded))
	case event.ToolResult != nil:
		if waiting := job.calls[event.ToolResult.ID]; waiting != nil {
			delete(job.calls, event.ToolResult.ID) // it comes again with each reconnect
			waiting <- *event.ToolResult
		}
	}
}
