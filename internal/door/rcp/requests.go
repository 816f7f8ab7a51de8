package rcp

import (
	"cmp"
	"errors"

	"github.com/annal-project/annal/broker"
	"github.com/annal-project/annal/internal/door"
	"github.com/annal-project/annal/protocol/rcp"
)

// handler serves an operation that is answered before the next is read.
type handler func(*conn, *reply, *rcp.Params) ([]byte, error)

// greetings need no credentials.
var greetings = map[string]handler{"HELLO": (*conn).hello, "AUTH": (*conn).auth, "PING": (*conn).ping, "BYE": (*conn).bye}

// reads may be part of a batch.
var reads = map[string]handler{
	"PING": (*conn).ping, "INFO": (*conn).info, "GET_MACHINE": (*conn).getMachine, "LIST_MACHINES": (*conn).listMachines,
	"GET_INSTANCE": (*conn).getInstance, "LIST_INSTANCES": (*conn).listInstances,
	"WAL_READ": (*conn).walRead, "WAL_STATS": (*conn).walStats,
}

var others = map[string]handler{
	"BATCH": (*conn).batch, "COMPACT": (*conn).compact,
	"WATCH_INSTANCE": (*conn).watchInstance, "WATCH_ALL": (*conn).watchAll, "UNWATCH": (*conn).unwatch,
}

var (
	null        = []byte("null")
	errTooLarge = &rcp.Error{Code: rcp.BadRequest, Message: "the result does not fit in a frame", Reason: string(broker.TooLarge)}
)

// handle fails only for a message that cannot be answered.
func (c *conn) handle(message []byte) error {
	request, err := rcp.DecodeRequest(message)
	if errors.Is(err, rcp.ErrMalformed) {
		return err
	}
	r := &reply{id: request.ID, mode: c.mode, next: c.mode, size: len(message)}
	c.out.reserve(r)
	serve := greetings[request.Op]
	var denied error
	if c.session == nil {
		denied = c.admitWithoutToken()
	}
	switch {
	case denied != nil && (serve == nil || err != nil):
		err = c.refuse("", denied)
	case err != nil:
		err = c.refuse("request", err)
	case serve != nil:
	case reads[request.Op] != nil:
		serve = reads[request.Op]
	case others[request.Op] != nil:
		serve = others[request.Op]
	case actions[request.Op] != 0:
		c.operate(actions[request.Op], &request.Params, func(o outcome) { c.out.fill(r, o) })
		return nil
	default:
		err = c.refuse("request", broker.BadRequest.Errorf("unknown op %.64q", request.Op))
	}
	var result []byte
	if err == nil {
		result, err = serve(c, r, &request.Params)
	}
	c.out.fill(r, outcome{result: result, failure: failureOf(err)})
	return nil
}

// refuse logs a refusal of the door's own, or for a stranger counts it.
func (c *conn) refuse(action string, err error) error {
	if c.session == nil {
		c.opts.Broker.CountRefusal(err)
		return err
	}
	return c.session.Refuse(action, "", err)
}

// checked refuses the first fault in the parameters read so far.
func (c *conn) checked(action string, p *rcp.Params) error {
	if err := p.Err(); err != nil {
		return c.refuse(action, err)
	}
	return nil
}

// codes has every reason that is not a BAD_REQUEST.
var codes = map[broker.Reason]rcp.Code{
	broker.Unauthorized: rcp.Unauthorized, broker.Forbidden: rcp.Unauthorized, broker.TokenExpired: rcp.Unauthorized,
	broker.Revoked: rcp.Unauthorized, broker.Kicked: rcp.Unauthorized, broker.NotFound: rcp.NotFound,
	broker.MachineNotFound: rcp.MachineNotFound, broker.VersionExists: rcp.VersionExists, broker.VersionLimit: rcp.VersionLimit,
	broker.InstanceNotFound: rcp.InstanceNotFound, broker.InstanceExists: rcp.InstanceExists,
	broker.InvalidTransition: rcp.InvalidTransition, broker.GuardFailed: rcp.GuardFailed, broker.StateConflict: rcp.Conflict,
	broker.Unavailable: rcp.WALIOError, broker.OutcomeUnknown: rcp.WALIOError, broker.Internal: rcp.InternalError, broker.Limit: rcp.RateLimited,
}

func failureOf(err error) *rcp.Error {
	if err == nil {
		return nil
	}
	if failure, ok := errors.AsType[*rcp.Error](err); ok {
		return failure
	}
	refusal := broker.AsError(err)
	return &rcp.Error{Code: cmp.Or(codes[broker.Reason(refusal.Reason)], rcp.BadRequest), Message: refusal.Message, Reason: refusal.Reason}
}

func marshal[T any](value T, err error) ([]byte, error) {
	if err != nil {
		return nil, err
	}
	return door.Marshal(value)
}
