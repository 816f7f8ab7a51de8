package provider

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"time"

	"github.com/annal-project/annal/broker"
	"github.com/annal-project/annal/protocol/mtw"
)

const reasonInterrupted = "interrupted"

var (
	errEnded = errors.New("someone else ended the run")
	errCut   = &broker.Error{Code: http.StatusBadGateway, Reason: reasonInterrupted, Message: "the agent was stopped in mid-answer"}
)

// run is one task being answered. Only results and cancel are for other goroutines.
type run struct {
	agent   *Agent
	task    broker.Work
	results *results
	cancel  context.CancelCauseFunc
	out     *writer

	*conversation
	// callIDs are the ids in use, and sent has when each call was put in the log.
	callIDs map[string]bool
	sent    map[string]time.Time
	// paths are those of the turn's tools that are MDP paths, by name.
	paths map[string]pathTool
	// turn is the one after the last that was closed. spoken says that it has output.
	turn   int
	spoken bool
	// spent covers the closed turns, and current the rest.
	spent, current usage
}

func newRun(a *Agent, task broker.Work, cancel context.CancelCauseFunc) *run {
	return &run{
		agent: a, task: task, results: newResults(), cancel: cancel, callIDs: map[string]bool{}, sent: map[string]time.Time{}, turn: 1,
		out: &writer{session: a.session, run: task.Run, outputs: task.Outputs, abort: cancel, window: make(chan struct{}, maxUnstored)},
	}
}

// carryOut ends the run, unless the agent is stopped at a point that it can go on from.
func (r *run) carryOut(ctx context.Context) {
	finish, err := r.converse(ctx)
	err = cmp.Or(r.out.settle(), err)
	switch {
	case errors.Is(context.Cause(ctx), errEnded) || broker.RunEnded.Is(err):
		return
	case errors.Is(err, context.Canceled) && !r.spoken:
		return
	case errors.Is(err, context.Canceled):
		err = errCut
	}
	ending := broker.Output{Type: mtw.TypeAgentComplete}
	m := marks{Turn: r.turn, Usage: r.current, TotalUsage: r.spent.plus(r.current), FinishReason: finish}
	if err != nil {
		failure := broker.AsError(err)
		data, _ := json.Marshal(failure) // strings and a number
		ending = broker.Output{Type: mtw.TypeError, Payload: mtw.Payload{Kind: mtw.KindJSON, Data: data}, Interrupted: failure.Reason == reasonInterrupted}
		m.FinishReason = ""
		// The message may quote the prompt, so it goes only where erasure reaches.
		r.agent.logger.Warn("run did not complete", "run", r.task.Run, "reason", failure.Reason)
	}
	if err := r.out.end(ending, m); err != nil && !broker.RunEnded.Is(err) {
		r.agent.logger.Warn("could not end a run", "run", r.task.Run, "error", err)
	}
}

func (r *run) converse(ctx context.Context) (finish string, err error) {
	if r.conversation, err = openingOf(r.task.Content, &r.agent.opts); err != nil {
		return "", err
	}
	if err := r.recall(ctx); err != nil {
		return "", err
	}
	for {
		if err := r.awaitTools(ctx); err != nil {
			return "", err
		}
		if err := r.offerTools(); err != nil {
			return "", err
		}
		d, err := r.ask(ctx)
		if r.current = d.usage; err != nil {
			return "", err
		}
		reply := d.message()
		switch calls := reply.calls(); {
		case len(calls) == 0, d.finish == finishLength, d.finish == finishFiltered: // a call that was cut short may look whole
			return cmp.Or(d.finish, finishStop), nil
		case r.turn >= r.agent.opts.MaxTurns:
			message := fmt.Sprintf("the model still asked for tools in turn %d, the last that max_turns allows", r.turn)
			return "", &broker.Error{Code: http.StatusLoopDetected, Reason: "max_turns", Message: message}
		case len(calls) > maxCallsInTurn:
			return "", providerFailed(fmt.Sprintf("the model asked for %d tools at once; the limit is %d", len(calls), maxCallsInTurn))
		}
		r.vet(reply.calls())
		r.closeTurn(reply)
	}
}

func (r *run) say(text string, m marks) {
	r.spoken = true
	r.out.write(broker.Output{Type: mtw.TypeAgentChunk, Payload: mtw.Payload{Kind: mtw.KindText, Data: []byte(text)}}, m)
}

func (r *run) send(call *part, m marks) {
	r.sent[call.ID] = time.Now()
	r.out.write(broker.Output{Type: mtw.TypeAgentToolCall, Payload: callPayload(call), Served: call.Target != nil}, m)
}

// unsent lists the last reply's calls that are not yet in the log.
func (r *run) unsent() (calls []*part) {
	for _, call := range r.messages[len(r.messages)-1].calls() {
		if call.Rejected == "" && r.sent[call.ID].IsZero() {
			calls = append(calls, call)
		}
	}
	return calls
}

// closeTurn stores a reply with its first call, or with an empty chunk if all were rejected.
func (r *run) closeTurn(reply message) {
	m := marks{Turn: r.turn, Usage: r.current, Reply: reply.parts}
	r.messages = append(r.messages, reply)
	if calls := r.unsent(); len(calls) > 0 {
		r.send(calls[0], m)
	} else {
		r.say("", m)
	}
	r.advance(m)
}

func (r *run) advance(closing marks) {
	r.turn, r.spoken, r.spent, r.current = closing.Turn+1, false, r.spent.plus(closing.Usage), usage{}
}

// awaitTools returns once the last reply is durable and each of its calls has a result.
func (r *run) awaitTools(ctx context.Context) error {
	for _, call := range r.unsent() {
		r.send(call, marks{Turn: r.turn - 1})
	}
	if err := r.out.settle(); err != nil {
		return err
	}
	for _, call := range r.messages[len(r.messages)-1].calls() { // in the model's order, since they have effects
		if err := r.serve(ctx, call); err != nil {
			return err
		}
	}
	for _, m := range r.messages {
		for _, call := range m.calls() {
			if err := r.results.fill(ctx, call); err != nil {
				return err
			}
		}
	}
	return nil
}
