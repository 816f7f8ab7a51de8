package mtw

import (
	"context"
	"slices"
	"strconv"

	"github.com/oklog/ulid/v2"

	"github.com/annal-project/annal/broker"
	"github.com/annal-project/annal/internal/door"
	"github.com/annal-project/annal/protocol/mtw"
	"github.com/annal-project/annal/replay"
)

// startRun handles an agent_task, and a request for a channel's responder.
func (c *conn) startRun(session *broker.Session, e *mtw.Envelope) error {
	options := door.JSONParams(e.Metadata)
	task := options.TaskOptions()
	task.Payload, task.ClientID, task.Follow = e.Payload, e.ID, !options.Bool("detach", false)
	task.Metadata = without(e.Metadata, "timeout", "idempotency_key", "detach")
	isRequest := e.Type == mtw.TypeRequest
	if isRequest {
		task.Channel = e.Channel
	} else if task.Agent, task.Chat = options.Text("agent"), e.Channel; task.Agent == "" {
		return session.Refuse("task", e.Channel, broker.BadRequest.Errorf("a task names its agent in metadata.agent"))
	}
	if err := options.Err(); err != nil {
		return session.Refuse("task", e.Channel, err)
	}
	id, follow := e.ID, task.Follow
	session.StartAsync(task, func(receipt broker.Receipt, err error) {
		if err != nil {
			c.answer(errorEnvelope(id, "", err), nil)
			return
		}
		var ack *mtw.Envelope
		if !isRequest || !follow { // upstream's client would take an ack for a request's answer
			ack = &mtw.Envelope{Type: mtw.TypeAck, RefID: id, Payload: jsonPayload(map[string]any{"run": receipt.ID, "duplicate": receipt.Duplicate})}
		}
		c.answer(ack, func(w *writer) {
			if follow {
				w.follow(session, receipt, id)
			}
		})
	})
	return nil
}

func (w *writer) follow(session *broker.Session, task broker.Receipt, refID string) {
	sub, err := session.Follow(task.ID, refID, w.conn.out.wake)
	if err != nil {
		w.send(errorEnvelope(refID, "", err))
		return
	}
	if sub.Durable() {
		w.proof.track(sub)
	}
	w.conn.out.wake(sub)
}

// forward sends a run's record to its requester, under the id that it gave the task.
func (w *writer) forward(m *broker.Message, refID string) {
	if m.OpensStream() { // the first answer settles upstream's request, so it must not be a chunk
		header := map[string]any{"run": m.Run(), "stream": true}
		w.send(&mtw.Envelope{Type: mtw.TypeResponse, RefID: refID, Payload: jsonPayload(header)})
	}
	w.sendAddressed(m, replay.Address{Channel: m.Channel, RefID: refID})
}

func (w *writer) sendAddressed(m *broker.Message, to replay.Address) {
	start := w.begin()
	w.buffer = m.AppendAddressed(w.buffer, to)
	w.end(start)
}

// without returns a JSON object less some of its members.
func without(object []byte, keys ...string) (rest []byte) {
	for key, value := range mtw.Members(object) {
		if !slices.Contains(keys, string(key)) {
			rest = mtw.AppendMember(rest, key, value)
		}
	}
	return rest
}

// output handles what a worker says about a run.
func (c *conn) output(session *broker.Session, e *mtw.Envelope) error {
	run, err := ulid.ParseStrict(e.RefID)
	if err != nil {
		return session.Refuse(string(e.Type), "", broker.BadRequest.Errorf("%s is a worker's answer, and its ref_id must be the id of the task", e.Type))
	}
	out := broker.Output{Run: run, Type: e.Type, Payload: e.Payload, Metadata: e.Metadata, ClientID: e.ID, UnsafeValidated: true}
	for key, value := range mtw.Members(e.Metadata) {
		switch string(key) {
		case "index":
			if out.Index, err = mtw.Uint(value); err != nil || out.Index == 0 {
				return session.Refuse(string(e.Type), "", broker.BadRequest.Errorf("index: must be a whole number, at least 1"))
			}
		case "stream":
			out.Header = string(value) == "true"
		}
	}
	id := e.ID
	session.OutputAsync(out, func(receipt broker.Receipt, err error) {
		if err != nil {
			c.answer(errorEnvelope(id, broker.RunChannel(run), err), nil)
			return
		}
		c.out.push(reply{owed: true, acked: id != "", refID: id, receipt: receipt})
	})
	return nil
}

func (c *conn) toolResult(session *broker.Session, e *mtw.Envelope) error {
	run, err := session.FindRun(e.RefID)
	if err != nil {
		return session.Refuse("tool_result", "", err)
	}
	session.AnswerAsync(broker.ToolResult{
		Run: run, Payload: e.Payload, ClientID: e.ID,
		IdempotencyKey: door.JSONParams(e.Metadata).Text("idempotency_key"), Metadata: without(e.Metadata, "idempotency_key"),
	}, c.acknowledge(e))
	return nil
}

func (r *request) registerAgent() (func(answerFunc), error) {
	return r.register(broker.Handler{Agent: r.Text("agent")}), nil
}

func (r *request) registerResponder() (func(answerFunc), error) {
	return r.register(broker.Handler{Channel: r.channel}), nil
}

func (r *request) register(handler broker.Handler) func(answerFunc) {
	c := r.conn
	wake := func(worker *broker.Worker) { c.out.push(reply{then: func(w *writer) { w.assign(worker) }}) }
	opts := broker.WorkerOptions{Handler: handler, Concurrency: r.Count("concurrency", 1), ID: r.Text("worker_id"), Wake: wake}
	return func(done answerFunc) {
		worker, err := r.session.Register(opts)
		if err != nil {
			done(nil, err)
			return
		}
		done(door.Marshal(map[string]any{"registered": handler.Agent + handler.Channel, "resumed": append([]ulid.ULID{}, worker.Resumed()...)}))
		wake(worker)
	}
}

// assign sends a worker what is waiting for it.
func (w *writer) assign(worker *broker.Worker) {
	if w.conn.closing.Load() != nil {
		return
	}
	handler := worker.Handler()
	work, err := worker.Poll()
	for _, item := range work {
		to := replay.Address{RefID: item.Run.String()}
		if item.ID == item.Run {
			to = replay.Address{Channel: handler.Channel}
		}
		if item.Resumed {
			to.Metadata = `,"resumed":true,"outputs":` + strconv.FormatUint(item.Outputs, 10)
		}
		w.sendAddressed(item.Message, to)
	}
	if err != nil && !worker.Superseded() && w.conn.session.Load().Err() == nil {
		ended := errorEnvelope("", "", err)
		ended.Metadata = jsonPayload(map[string]string{"event": "unregistered", "name": handler.Agent + handler.Channel}).Data
		w.send(ended)
	}
}

// unregister lets a worker finish its runs and take no more.
func (r *request) unregister() (func(answerFunc), error) {
	return now(func() (any, error) {
		return struct{}{}, r.session.Drain(broker.Handler{Agent: r.Text("agent"), Channel: r.channel})
	}), nil
}

func (r *request) resumeRun() (func(answerFunc), error) {
	run, restart := r.NeededID("run"), r.Bool("restart", false)
	return now(func() (any, error) { return struct{}{}, r.session.Resume(context.Background(), run, restart) }), nil
}

func (r *request) cancelRun() (func(answerFunc), error) {
	run, err := r.findRun()
	return func(done answerFunc) { done(encodeRun(r.session.Cancel(context.Background(), run))) }, err
}

func (r *request) showRun() (func(answerFunc), error) {
	run, err := r.findRun()
	return func(done answerFunc) { done(encodeRun(r.session.Run(run))) }, err
}

// encodeRun leaves out a run's payloads if they and its text would not fit one frame.
func encodeRun(run broker.RunInfo, err error) ([]byte, error) {
	const envelopeRoom = 8 * maxEchoedLen
	if err != nil {
		return nil, err
	}
	data, err := door.Marshal(run)
	if len(data) <= mtw.MaxFrameBody-envelopeRoom {
		return data, err
	}
	run.PendingTools, run.Result, run.Error, run.Truncated = nil, nil, nil, true
	return door.Marshal(run)
}

func (r *request) findRun() (ulid.ULID, error) {
	r.session.Settle() // the task may be just ahead of this
	return r.session.FindRun(r.Text("run"))
}
