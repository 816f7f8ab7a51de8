package broker

import (
	"cmp"
	"context"
	"encoding/json"
	"net/http"
	"strings"

	"github.com/oklog/ulid/v2"

	"github.com/annal-project/annal/protocol/mdp"
	"github.com/annal-project/annal/protocol/mtw"
	"github.com/annal-project/annal/store"
	"github.com/annal-project/annal/wal"
)

// mdpCall is the part of an open run that is never stored. A run without one, as after
// a restart, is sent to nobody.
type mdpCall struct {
	// client is the connection whose catalog it was checked against, and the only one that it may go to.
	client *MDPClient
	// private has only the headers and auth.
	private mdp.Call
	params  map[string]string
	sent    bool // guarded by dispatcher.mu
}

var endDisconnected = ending{store.Interrupted, http.StatusBadGateway, "disconnected", "the MDP client went away before it answered; the call is not sent again"}

// prepareMDP checks a request for a client, whichever door it came through, and takes the
// credentials out of the task. It returns the done to submit it with.
func (s *Session) prepareMDP(t *Task, done func(Receipt, error)) (_ func(Receipt, error), handoff []byte, err error) {
	if err := s.principal.Load().checkWrite(t.Channel); err != nil { // before anything is told of the client
		return done, nil, err
	}
	var call mdp.Call
	if t.Payload.Kind != mtw.KindJSON || t.Payload.Validate() != nil {
		return done, nil, BadRequest.Errorf("a request to an MDP client is a Json object with method and path")
	}
	if err := mdp.DecodeStrictly(t.Payload.Data, &call); err != nil {
		return done, nil, BadRequest.Errorf("%v; a call has method, path, query, body, headers and auth", err)
	}
	if err := call.Check(); err != nil {
		return done, nil, BadRequest.Errorf("%v", err)
	}
	t.Payload.Data = mdp.Encode(call.Public())
	if err := s.broker.catchUp(); err != nil { // the client may have only just registered on another node
		return done, nil, err
	}
	held, handoff, err := s.broker.mdp.route(strings.TrimPrefix(t.Channel, mdpSpace), call)
	if err != nil && !s.hasUsedKey(t.IdempotencyKey) { // a repeat finds its run though the client has gone
		return done, nil, err
	}
	if handoff != nil {
		return done, handoff, nil
	}
	return func(receipt Receipt, err error) {
		if err == nil && !receipt.Duplicate { // on the commit loop, and so before the run's assignment
			s.broker.calls.attach(receipt.ID, held)
		}
		done(receipt, err)
	}, nil, nil
}

func (s *Session) hasUsedKey(key string) bool {
	if key == "" {
		return false
	}
	_, found, err := s.broker.index.Get(store.Keys, []byte(keyDigest(s.peer.Principal.ID, key)))
	return found && err == nil
}

// route returns the call for a client of this node, or else its handoff to another's.
func (r *mdpRegistry) route(id string, call mdp.Call) (held *mdpCall, handoff []byte, err error) {
	r.mu.Lock()
	c := r.clients[id]
	node, listed := r.listedElsewhere(id)
	r.mu.Unlock()
	var described mdp.Client
	switch {
	case c.online():
		described, listed = c.Description(), nil
	case listed != nil:
		described = listed.Client
	default:
		return nil, nil, NotFound.Errorf("no MDP client is connected as %q", id)
	}
	_, params, found := described.Paths.Match(call.Method, call.Path)
	if !found {
		return nil, nil, NotFound.Errorf("the MDP client %q has no path that matches %s %s", id, call.Method, call.Path)
	}
	held = &mdpCall{client: c, private: mdp.Call{Headers: call.Headers, Auth: call.Auth}, params: params}
	if listed == nil {
		return held, nil, nil
	}
	handoff, err = sealHandoff(node, listed, held)
	return nil, handoff, err
}

func (d *dispatcher) attach(id ulid.ULID, call *mdpCall) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if run := d.open[id]; run != nil {
		if run.mdp = call; call == nil || call.client.closed.Load() {
			d.disconnect(run)
		}
	}
}

func (d *dispatcher) disconnect(run *openRun) {
	d.broker.queue.force(d.server.endCommand(run.id, endDisconnected, unlessEnded))
}

// eachCallTo needs d.mu.
func (d *dispatcher) eachCallTo(c *MDPClient, visit func(*openRun)) {
	h := d.handlers[c.handler()]
	if h == nil {
		return
	}
	consider := func(run *openRun) {
		if run.mdp != nil && run.mdp.client == c {
			visit(run)
		}
	}
	for e := h.queue.Front(); e != nil; e = e.Next() {
		consider(e.Value.(*openRun))
	}
	for _, run := range h.orphans {
		consider(run)
	}
	for _, run := range h.elsewhere {
		consider(run)
	}
	for _, w := range h.workers {
		for _, run := range w.runs {
			consider(run)
		}
	}
}

func (d *dispatcher) endCallsTo(c *MDPClient) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.eachCallTo(c, d.disconnect)
}

// endEarlierMDPCalls ends the calls that were open when the broker last stopped.
func (d *dispatcher) endEarlierMDPCalls() {
	d.mu.Lock()
	defer d.mu.Unlock()
	for _, run := range d.open {
		if isMDP(run.handler) {
			d.disconnect(run)
		}
	}
}

// held returns an open call to this client that has been sent, or with send one that had not.
func (c *MDPClient) held(id ulid.ULID, send bool) *mdpCall {
	d := c.session.broker.calls
	d.mu.Lock()
	defer d.mu.Unlock()
	run := d.open[id]
	if run == nil || run.mdp == nil || run.mdp.client != c || run.mdp.sent == send {
		return nil
	}
	run.mdp.sent = true
	return run.mdp
}

// Poll returns the next callClient message, or nil, without waiting. Each is returned once.
// An error means that the registration has ended.
func (c *MDPClient) Poll() (*mdp.Message, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for !c.closed.Load() {
		if len(c.polled) == 0 {
			var err error
			if c.polled, err = c.worker.Poll(); len(c.polled) == 0 {
				return nil, err
			}
		}
		work := c.polled[0]
		c.polled[0], c.polled = Work{}, c.polled[1:]
		m := &mdp.Message{Type: mdp.CallClient, RequestID: work.Run.String(), ClientID: c.id}
		if work.Kind != store.KindTask || json.Unmarshal(work.Payload.Data, &m.Call) != nil { // or erased, and so cancelled
			continue
		}
		if err := c.session.Err(); err != nil {
			return nil, err
		}
		if call := c.held(work.Run, true); call != nil {
			m.Headers, m.Auth, m.Params = call.private.Headers, call.private.Auth, call.params
			return m, nil
		}
	}
	return nil, nil
}

// Busy reports whether the client has been sent a call that is still open.
func (c *MDPClient) Busy() (busy bool) {
	d := c.session.broker.calls
	d.mu.Lock()
	defer d.mu.Unlock()
	d.eachCallTo(c, func(run *openRun) { busy = busy || run.mdp.sent })
	return busy
}

// mdpFailure is the payload that ends a call with the client's own error.
type mdpFailure struct {
	Code    int             `json:"code"`
	Reason  string          `json:"reason"`
	Message string          `json:"message"`
	Details json.RawMessage `json:"details,omitempty"`
}

// Answer ends a call that this client was sent, and returns once that is durable. A result
// that cannot be stored fails the call.
func (c *MDPClient) Answer(ctx context.Context, requestID string, result mdp.Result) error {
	id, _ := ulid.ParseStrict(requestID) // no run has the zero ID
	call := c.held(id, false)
	if call == nil {
		_, err := c.session.admit(1)
		return c.session.Refuse("response", c.handler().Channel, cmp.Or(err, NotFound.Errorf("this connection has no such open call")))
	}
	out := Output{Run: id, Type: mtw.TypeResponse}
	data := result.Data
	if !result.OK {
		cause := cmp.Or(result.Error, new(mdp.Error))
		out.Type = mtw.TypeError
		data = mdp.Encode(mdpFailure{http.StatusBadGateway, cmp.Or(cause.Code, mdp.HandlerError), cmp.Or(cause.Message, "the client failed"), cause.Details})
	}
	if len(data) > 0 {
		out.Payload = mtw.Payload{Kind: mtw.KindJSON, Data: data}
		if out.Payload.Validate() == nil {
			out.Payload.Data = mdp.Withhold(data, append(call.private.Secrets(), c.opts.Secrets...)...)
		}
	}
	_, err := c.session.Output(ctx, out)
	if err != nil && (TooLarge.Is(err) || BadRequest.Is(err)) {
		out.Type, out.Payload = mtw.TypeError, errorPayload(http.StatusBadGateway, "transport_error", "the result cannot be stored: "+AsError(err).Message)
		_, err = c.session.Output(ctx, out)
	}
	return err
}

// Invocation is a call to an MDP client.
type Invocation struct {
	ClientID string
	Call     mdp.Call
	// Parent and IdempotencyKey are as in [Task].
	Parent         ulid.ULID
	IdempotencyKey string
}

// Invoke starts a request on the client's channel and waits for its end. The client's own
// failure is a result; an error means that it gave no answer. If ctx ends first, the run goes on.
func (s *Session) Invoke(ctx context.Context, in Invocation) (mdp.Result, error) {
	for _, raw := range []json.RawMessage{in.Call.Query, in.Call.Body} {
		if len(raw) > 0 && !json.Valid(raw) {
			return mdp.Result{}, s.Refuse("task", mdpSpace+in.ClientID, BadRequest.Errorf("query and body must be JSON"))
		}
	}
	if err := s.keep(); err != nil { // which Follow would find only once the call had been made
		return mdp.Result{}, s.Refuse("task", mdpSpace+in.ClientID, err)
	}
	if err := ctx.Err(); err != nil {
		return mdp.Result{}, err
	}
	receipt, err := s.Start(ctx, Task{
		Handler: Handler{Channel: mdpSpace + in.ClientID}, Payload: mtw.Payload{Kind: mtw.KindJSON, Data: mdp.Encode(in.Call)},
		Parent: in.Parent, IdempotencyKey: in.IdempotencyKey,
	})
	if err != nil {
		return mdp.Result{}, err
	}
	sub, err := s.Follow(receipt.ID, "", nil)
	if err != nil {
		return mdp.Result{}, err
	}
	defer sub.drop()
	for {
		delivery, err := sub.Next(ctx)
		if err != nil {
			return mdp.Result{}, err
		}
		for _, m := range delivery.Messages {
			if m.EndsRun() {
				return resultOf(m)
			}
		}
	}
}

func resultOf(end *Message) (mdp.Result, error) {
	args := store.ParseRunArgs(end.Args)
	var failure mdpFailure
	switch {
	case end.Deleted:
		return mdp.Result{}, NotFound.Errorf("run %s has been erased", end.Run())
	case args.State == store.Completed:
		return mdp.Result{OK: true, Data: append(json.RawMessage(nil), end.Payload.Data...)}, nil
	case json.Unmarshal(end.Payload.Data, &failure) != nil:
		return mdp.Result{}, Internal.Errorf("run %s ended as %s", end.Run(), args.State)
	case args.Reason != "": // the server ended it
		return mdp.Result{}, &Error{Code: failure.Code, Reason: failure.Reason, Message: failure.Message}
	}
	return mdp.Result{Error: &mdp.Error{Code: failure.Reason, Message: failure.Message, Details: failure.Details}}, nil
}

// checkToolRun refuses a built-in agent's call for a run that has ended. An erasure ends a run
// before it looks for these calls, so none can begin that it would miss.
func (d *decider) checkToolRun(task *wal.Record) error {
	if !strings.HasPrefix(task.Principal, agentPrincipal) {
		return nil
	}
	id := store.ParseTaskArgs(task.Args).Parent
	if id.IsZero() {
		return nil
	}
	parent, found := d.tx.Run(id)
	if !found {
		return noSuchRun(id)
	}
	return checkOpen(&parent)
}

// findToolRuns extends an erasure of whole runs to the calls that a built-in agent made for
// them, which hold copies of its tools' arguments and results.
func (m *maintainer) findToolRuns(ctx context.Context, e *erasure) error {
	oldest := m.index.Last()
	for channel, whole := range e.runs {
		if id, _ := store.RunOf(channel); whole && id.Compare(oldest) < 0 {
			oldest = id
		}
	}
	var open []ulid.ULID
	err := m.index.EachRun(m.index.Last(), func(run *store.Run) bool {
		if strings.HasPrefix(run.Requester, agentPrincipal) && e.runs[store.RunChannel(run.Parent)] {
			if e.runs[store.RunChannel(run.ID)] = true; !run.State.Final() {
				open = append(open, run.ID)
			}
		}
		return run.ID.Compare(oldest) > 0
	})
	if err != nil || open == nil {
		return err
	}
	for _, id := range open {
		_ = m.queue.put(m.session.endCommand(id, endCancelled, unlessEnded), true)
	}
	_, err = m.session.submitAndWait(ctx, m.session.barrier())
	return err
}
