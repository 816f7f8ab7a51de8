package webwire

import (
	"errors"
	"strconv"

	"github.com/coder/websocket"

	"github.com/annal-project/annal/broker"
	"github.com/annal-project/annal/protocol/mtw"
	"github.com/annal-project/annal/protocol/webwire"
)

type reader struct {
	*conn
	// taken has a keyed peer's ids, those still in flight included.
	taken idSet
	epoch string
}

// inbound is a frame that was taken. Exactly one job must pass it to [writer.done].
type inbound struct {
	id        uint64
	isRequest bool
}

func (r *reader) run() {
	for {
		r.busy.Store(false)
		kind, data, err := r.ws.ReadMessage(mtw.MaxFrameBody)
		r.busy.Store(true)
		if err != nil && (data == nil || !errors.Is(err, mtw.ErrTooLarge)) {
			if websocket.CloseStatus(err) >= 0 {
				r.finish(closeNormal)
			}
			r.finish(closeLost)
			r.ws.Abort()
			return
		}
		r.binary.Store(kind == websocket.MessageBinary)
		r.handle(data, err)
	}
}

// handle takes one frame, or with tooLarge set the start of one.
func (r *reader) handle(data []byte, tooLarge error) {
	f, err := webwire.Parse(data)
	switch {
	case err != nil: // no answer could name it
		r.door.opts.Broker.CountRefusal(err)
		r.fail(err)
	case f.Type == webwire.Disconnect:
		r.finish(closeNormal)
	case f.Type == webwire.Heartbeat:
		r.heartbeats.Store(true)
		r.acked.Store(max(r.acked.Load(), f.ID))
		r.wake()
	case !r.take(f.ID):
	case f.Type == webwire.Response, f.Type == webwire.ErrorResponse:
		r.respond(f, tooLarge)
	default:
		r.invoke(f, tooLarge)
	}
}

// take reports whether a frame is to be acted on, and if so holds a token for it.
func (r *reader) take(id uint64) bool {
	if r.backlog.Load() >= maxBacklog {
		r.inTurn(func(w *writer) { // which has seen the latest heartbeat
			if w.journal.backlog >= maxBacklog {
				w.finish(closeWindowFull)
			}
		})
	}
	select {
	case r.inFlight <- struct{}{}:
	case <-r.stopped:
		return false
	}
	// With the token held first, a writer that is closing either waits for this frame or is seen here.
	switch gaps := r.taken.gaps(); {
	case r.closing.Load() != nil:
	case !r.keyed():
		return true
	case !r.taken.add(id):
		r.session.NoteRepeat(id)
	case r.taken.gaps() > max(gaps, maxGaps):
		r.finish(closeGaps)
	default:
		return true
	}
	if <-r.inFlight; r.closing.Load() != nil {
		r.wake()
	}
	return false
}

// onceKey is the idempotency key of a keyed peer's frame.
func (r *reader) onceKey(in inbound) string {
	if !r.keyed() {
		return ""
	}
	return "webwire:" + r.epoch + ":" + strconv.FormatUint(in.id, 10)
}

func (r *reader) invoke(f webwire.Frame, tooLarge error) {
	in := inbound{f.ID, f.Type == webwire.Request}
	service, method, named := webwire.SplitMethod(f.Method)
	own, isOurs := ownMethods[service]
	switch {
	case !named:
		r.reject(in, webwire.ServiceNotFound, broker.NotFound.Errorf("not a method's name"))
	case tooLarge != nil:
		r.reject(in, webwire.ValidationError, tooLarge)
	case !isOurs:
		r.call(in, service, method, f.Data)
	case own[method] == nil:
		r.reject(in, webwire.MethodNotFound, broker.NotFound.Errorf("no such method"))
	default:
		if err := own[method](r, in, f.Data); err != nil {
			r.reject(in, webwire.ValidationError, err)
		}
	}
}

// reject answers a frame that never reached the broker.
func (r *reader) reject(in inbound, code webwire.Code, err error) {
	p, f := failed(in.id, code, r.session.Refuse("request", "", err))
	r.later(func(w *writer) { w.answer(in, p, f) })
}
