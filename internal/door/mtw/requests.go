package mtw

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/annal-project/annal/broker"
	"github.com/annal-project/annal/internal/door"
	"github.com/annal-project/annal/protocol/mtw"
)

// request is a message that asks for one of the server's own actions.
type request struct {
	*door.Params
	conn    *conn
	session *broker.Session
	id      string
	channel string
}

// An action reads its parameters, and returns what to run if they are sound. That
// calls done exactly once, with the response's data.
type action func(r *request) (run func(done answerFunc), err error)

type answerFunc func(data []byte, err error)

var actions = map[string]action{
	"history": (*request).history, "channels": (*request).channels, "presence": (*request).presence,
	"edit": (*request).edit, "delete": (*request).delete, "batch": (*request).batch,
	"mark_read": (*request).markRead, "unread": (*request).unread, "inbox": (*request).inbox, "leave": (*request).leave,
	"renew":          (*request).renew,
	"agent.register": (*request).registerAgent, "responder.register": (*request).registerResponder, "unregister": (*request).unregister,
	"run": (*request).showRun, "run.cancel": (*request).cancelRun, "run.resume": (*request).resumeRun,
}

func (c *conn) request(session *broker.Session, e *mtw.Envelope) error {
	var data []byte
	if e.Payload.Kind == mtw.KindJSON && e.Payload.Data[0] == '{' {
		data = e.Payload.Data
	}
	r := &request{Params: door.JSONParams(data), conn: c, session: session, id: e.ID}
	name := r.Text("action")
	r.channel = r.Text("channel")
	act := actions[name]
	if act == nil {
		return session.Refuse("request", r.channel, broker.Unsupported.Errorf(`a request needs a channel, for its responder, or Json data with an "action" that this server has; %.64q is not one`, name))
	}
	run, err := act(r)
	if err = cmp.Or(r.Err(), err); err != nil {
		return session.Refuse(name, r.channel, err)
	}
	id := e.ID
	run(func(data []byte, err error) {
		if err != nil {
			c.answer(errorEnvelope(id, "", err), nil)
			return
		}
		c.respond(id, mtw.Payload{Kind: mtw.KindJSON, Data: data})
	})
	return nil
}

// now is an action's run for a call that returns its result.
func now[T any](call func() (T, error)) func(answerFunc) {
	return func(done answerFunc) {
		if result, err := call(); err != nil {
			done(nil, err)
		} else {
			done(door.Marshal(result))
		}
	}
}

func (r *request) history() (func(answerFunc), error) {
	span := r.Range()
	return func(done answerFunc) {
		page, err := r.session.History(r.channel, span)
		done(page.AppendJSON(nil), err)
	}, nil
}

func (r *request) channels() (func(answerFunc), error) {
	limit := r.Count("limit", 1)
	return now(func() (broker.ChannelPage, error) {
		return r.session.Channels(r.Text("pattern"), r.Text("after"), limit)
	}), nil
}

func (r *request) inbox() (func(answerFunc), error) {
	limit := r.Count("limit", 1)
	return now(func() (broker.InboxPage, error) { return r.session.Inbox(r.Text("pattern"), r.Text("after"), limit) }), nil
}

func (r *request) presence() (func(answerFunc), error) {
	return now(func() (any, error) {
		members, err := r.session.Members(r.channel)
		return map[string]any{"members": members}, err
	}), nil
}

func (r *request) markRead() (func(answerFunc), error) {
	id := r.ID("id")
	return now(func() (broker.Unread, error) { return r.session.MarkRead(context.Background(), r.channel, id) }), nil
}

func (r *request) unread() (func(answerFunc), error) {
	return now(func() (broker.Unread, error) { return r.session.Unread(r.channel) }), nil
}

func (r *request) leave() (func(answerFunc), error) {
	return now(func() (any, error) { return struct{}{}, r.session.Leave(context.Background(), r.channel) }), nil
}

func (r *request) renew() (func(answerFunc), error) {
	return now(func() (renewal, error) { return r.conn.renew(r.session, r.Text("token")) }), nil
}

func (r *request) change() broker.Change {
	return broker.Change{Target: r.NeededID("id"), Publish: broker.Publish{
		Channel: r.channel, ClientID: r.id, IdempotencyKey: r.Text("idempotency_key"), ExpectedSeq: r.Seq("expected_seq"),
	}}
}

func (r *request) store(change broker.Change) func(answerFunc) {
	return func(done answerFunc) {
		r.session.ChangeAsync(change, func(receipt broker.Receipt, err error) { done(door.AppendReceipt(nil, receipt), err) })
	}
}

func (r *request) edit() (func(answerFunc), error) {
	change := r.change()
	change.Metadata = []byte(r.Text("metadata"))
	if r.Text("payload") == "" {
		return nil, errors.New("payload: is missing")
	}
	if err := change.Payload.UnmarshalJSON([]byte(r.Text("payload"))); err != nil {
		return nil, fmt.Errorf("payload: %w", err)
	}
	return r.store(change), nil
}

func (r *request) delete() (func(answerFunc), error) {
	change := r.change()
	change.Delete = true
	if r.Bool("erase", false) {
		return func(done answerFunc) {
			r.session.EraseAsync(broker.Erasure{Channel: r.channel, Message: &change.Target, ExpectedSeq: change.ExpectedSeq}, func(erased broker.Erased, err error) {
				done(jsonPayload(erased).Data, err)
			})
		}, nil
	}
	return r.store(change), nil
}

func (r *request) batch() (func(answerFunc), error) {
	messages, err := door.ParseBatch([]byte(r.Text("messages")))
	return func(done answerFunc) {
		batch := broker.Batch{Messages: messages, IdempotencyKey: r.Text("idempotency_key")}
		r.session.PublishBatchAsync(batch, func(receipts []broker.Receipt, err error) { done(door.AppendReceipts(nil, receipts), err) })
	}, err
}
