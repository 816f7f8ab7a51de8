// Package provider runs the built-in agents: workers inside the server that answer
// tasks by calling a model's API.
//
// A run is a series of turns, each one answer from the model. Every output has the turn's
// number in its metadata. A turn that asks for tools is closed by a single record, whose
// metadata holds the whole reply, so the log has either all of a turn's calls or none:
//
//	agent_chunk      {turn: 1}
//	agent_tool_call  {turn: 1, usage, reply: [text, call a, call b]}
//	agent_tool_call  {turn: 1}
//	agent_chunk      {turn: 2}
//	agent_complete   {turn: 2, usage, total_usage, finish_reason}
//
// Nothing else is kept, so after a restart a run carries on from its records alone.
package provider

import (
	"context"
	"encoding/json"
	"fmt"
	"log/slog"
	"sync"
	"time"

	"github.com/oklog/ulid/v2"

	"github.com/annal-project/annal/broker"
	"github.com/annal-project/annal/protocol/mtw"
)

const (
	// workerID gets an agent its unfinished runs back. It is stored, and frozen.
	workerID      = "builtin"
	reconnectWait = 250 * time.Millisecond
)

// Options describe an agent.
type Options struct {
	Name string
	// Provider is "openai" or "anthropic".
	Provider, BaseURL, Model, APIKey string

	System            string
	AllowSystemPrompt bool
	Tools             []Tool
	// MDPClients are those whose paths are tools too, which the agent runs itself.
	MDPClients []string
	// MaxTokens bounds one turn. Zero leaves it to the provider, if its API allows that.
	MaxTokens, MaxConcurrent, MaxTurns int
}

// Tool is a function that the model may ask the requester to run.
type Tool struct {
	Name, Description string
	// Parameters is a JSON schema.
	Parameters json.RawMessage
}

// Agent is a running agent.
type Agent struct {
	opts   Options
	model  model
	broker *broker.Broker
	logger *slog.Logger

	session *broker.Session // replaced only while no run is in hand
	stop    context.CancelFunc
	stopped chan struct{}
}

// Start registers an agent, which takes up its unfinished runs and then new ones.
func Start(b *broker.Broker, opts Options, logger *slog.Logger) (*Agent, error) {
	a := &Agent{opts: opts, broker: b, logger: logger.With("agent", opts.Name), stopped: make(chan struct{})}
	switch opts.Provider {
	case "openai":
		a.model = newOpenAI(opts)
	case "anthropic":
		a.model = newAnthropic(opts)
	default:
		return nil, fmt.Errorf("no provider is called %q", opts.Provider)
	}
	worker, err := a.register()
	if err != nil {
		return nil, err
	}
	var ctx context.Context
	ctx, a.stop = context.WithCancel(context.Background())
	go a.serve(ctx, worker)
	return a, nil
}

// Stop cuts the requests in progress. A run with part of a turn stored ends as interrupted,
// and any other is left for the next start. The agent stays registered until the broker
// closes, so that no grace period runs out during a slow shutdown.
func (a *Agent) Stop() {
	a.stop()
	<-a.stopped
}

func (a *Agent) handler() broker.Handler { return broker.Handler{Agent: a.opts.Name} }

func (a *Agent) register() (*broker.Worker, error) {
	principal := broker.AgentPrincipal(a.opts.Name)
	principal.IssuedAt = time.Now() // it has no token to replace, so a revocation must not last
	session, err := a.broker.Connect(broker.Peer{Principal: principal, Door: broker.DoorServer})
	if err != nil {
		return nil, err
	}
	id := workerID
	if cluster := a.broker.Cluster(); cluster != nil { // or the nodes' agents would fence each other off
		id += "@" + cluster.Node
	}
	worker, err := session.Register(broker.WorkerOptions{Handler: a.handler(), Concurrency: a.opts.MaxConcurrent, ID: id})
	if err != nil {
		session.Close("refused")
		return nil, err
	}
	a.session = session
	return worker, nil
}

// serve registers again whenever an admin ends the agent's session.
func (a *Agent) serve(ctx context.Context, worker *broker.Worker) {
	defer close(a.stopped)
	for {
		err := a.work(ctx, worker)
		if ctx.Err() != nil {
			_ = a.session.Drain(a.handler()) // fails only if the session has ended already
			return
		}
		a.logger.Warn("agent lost its registration", "error", err)
		a.session.Close("ended")
		for err != nil {
			if sleep(ctx, reconnectWait) != nil || a.broker.Err() != nil {
				return
			}
			worker, err = a.register()
		}
	}
}

// work gives each run a goroutine, and returns once all have left.
func (a *Agent) work(ctx context.Context, worker *broker.Worker) error {
	var (
		runs    sync.Map // of *run, by ULID
		running sync.WaitGroup
	)
	ctx, cancel := context.WithCancel(ctx)
	defer running.Wait()
	defer cancel()
	find := func(id ulid.ULID) *run {
		found, _ := runs.Load(id)
		r, _ := found.(*run)
		return r
	}
	for {
		work, err := worker.Next(ctx)
		if err != nil {
			return err
		}
		for _, item := range work {
			switch r := find(item.Run); {
			case r == nil && item.Type() == mtw.TypeAgentTask:
				runCtx, cancel := context.WithCancelCause(ctx)
				r = newRun(a, item, cancel)
				runs.Store(item.Run, r)
				running.Go(func() {
					defer runs.Delete(item.Run)
					defer cancel(nil)
					r.carryOut(runCtx)
				})
			case r == nil:
			case item.EndsRun():
				r.cancel(errEnded)
			case item.Type() == mtw.TypeAgentToolResult:
				r.results.add(item.Payload.Data)
			}
		}
	}
}

func sleep(ctx context.Context, d time.Duration) error {
	select {
	case <-time.After(d):
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}
