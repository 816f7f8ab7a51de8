package webwire

import (
	"net/http"

	"github.com/oklog/ulid/v2"

	"github.com/annal-project/annal/broker"
	"github.com/annal-project/annal/protocol/mtw"
	"github.com/annal-project/annal/protocol/webwire"
	"github.com/annal-project/annal/replay"
)

// call starts a run for the responders of the channel that is named like the service.
func (r *reader) call(in inbound, service, method string, data []byte) {
	task := broker.Task{
		Handler: broker.Handler{Channel: service}, Payload: payloadFor(data),
		Metadata: marshal(map[string]string{"method": method}), IdempotencyKey: r.onceKey(in),
	}
	r.session.StartIfServed(task, func(run broker.Receipt, err error) {
		r.later(func(w *writer) {
			if w.abandons(err) {
				return
			}
			if w.done(in); in.isRequest && err != nil {
				w.emit(failed(in.id, codeOfCall(err), err))
			} else if in.isRequest {
				w.follow(in.id, run.ID)
			}
		})
	})
}

func codeOfCall(err error) webwire.Code {
	switch {
	case broker.NotFound.Is(err):
		return webwire.ServiceNotFound
	case isFailure(err), broker.Limit.Is(err):
		return webwire.InternalError
	}
	return webwire.ValidationError
}

// payloadFor keeps a frame's data byte for byte.
func payloadFor(data []byte) mtw.Payload {
	switch {
	case len(data) == 0:
		return mtw.Payload{}
	case mtw.ValidateJSON(data) == nil:
		return mtw.Payload{Kind: mtw.KindJSON, Data: data}
	}
	return mtw.Payload{Kind: mtw.KindBinary, Data: data}
}

// dataFor undoes payloadFor, and makes another door's text the JSON that generated code expects.
func dataFor(p mtw.Payload) []byte {
	if p.Kind == mtw.KindText {
		return mtw.AppendString(nil, string(p.Data))
	}
	return p.Data
}

// follow answers a request when its run ends.
func (w *writer) follow(request uint64, run ulid.ULID) {
	wake := func(sub *broker.Subscription) {
		w.mayPoll(source{poll: func() { w.pollCall(request, sub) }, window: maxBacklog, ended: sub.Ended})
	}
	sub, err := w.session.Follow(run, "", wake)
	if err != nil {
		w.failCall(request, err)
		return
	}
	w.journal.set(slotCall+idName(request), run)
	wake(sub)
}

func (w *writer) restoreCalls() error {
	return eachSlot(w.journal, slotCall, func(name string, run ulid.ULID) error {
		w.follow(parseIDName(name), run)
		return w.err
	})
}

func (w *writer) pollCall(request uint64, sub *broker.Subscription) {
	d, err := sub.Poll(nil)
	switch last := len(d.Messages) - 1; {
	case err != nil:
		w.failCall(request, err)
	case last >= 0 && d.Messages[last].EndsRun():
		w.journal.clear(slotCall + idName(request))
		w.emit(plan{Shape: shapeAnswer, Request: request, Records: []ulid.ULID{d.Messages[last].ID}}, filling{messages: d.Messages[last:]})
	case len(d.Notices) > 0: // a run's only gap is the whole of it
		w.failCall(request, broker.NotFound.Errorf("the run has expired"))
	}
}

func (w *writer) failCall(request uint64, err error) {
	if !w.abandons(err) {
		w.journal.clear(slotCall + idName(request))
		w.emit(failed(request, webwire.InternalError, err))
	}
}

// answerOf makes the one frame that webwire has for however a run ended.
func answerOf(session *broker.Session, request uint64, end *broker.Message) webwire.Frame {
	switch payload := end.Payload; {
	case end.Type() == mtw.TypeError:
		reason, _ := mtw.String(replay.Member(payload.Data, "reason")) // a responder need not give either
		cause, _ := mtw.String(replay.Member(payload.Data, "message"))
		if code, other := webwire.ParseError([]byte(reason)); other == "" {
			return errorResponse(request, code, "", cause)
		} else if reason == "no_worker" {
			return errorResponse(request, webwire.ServiceNotFound, "", "")
		}
		return errorResponse(request, webwire.InternalError, reason, cause)
	case end.Type() == mtw.TypeStreamEnd && (payload.Kind == mtw.KindNone || payload.Kind == mtw.KindText):
		return streamedAnswer(session, request, end)
	case payload.Kind == mtw.KindNone: // generated code decodes every response
		return response(request, []byte("null"))
	default:
		return response(request, dataFor(payload))
	}
}

func streamedAnswer(session *broker.Session, request uint64, end *broker.Message) webwire.Frame {
	id, _ := ulid.Parse(end.Run()) // it ends a run
	run, err := session.Run(id)
	if err == nil && run.Truncated {
		err = broker.TooLarge.Errorf("the streamed answer is too long for one response; subscribe to %s", end.Channel)
	}
	if err != nil {
		refusal := broker.AsError(err)
		return errorResponse(request, webwire.InternalError, refusal.Reason, refusal.Message)
	}
	return response(request, marshal(run.Text))
}

// outputOf is what a responder's frame says about its run.
func outputOf(f webwire.Frame, tooLarge error) broker.Output {
	code, text := webwire.InternalError, ""
	switch {
	case tooLarge != nil:
		text = "the responder's answer was refused: " + broker.AsError(tooLarge).Message
	case f.Type == webwire.ErrorResponse:
		code, text = webwire.ParseError(f.Data)
	default:
		return broker.Output{Type: mtw.TypeResponse, Payload: payloadFor(f.Data)}
	}
	status := map[webwire.Code]int{
		webwire.ServiceNotFound: http.StatusNotFound, webwire.MethodNotFound: http.StatusNotFound,
		webwire.ValidationError: http.StatusBadRequest, webwire.InternalError: http.StatusInternalServerError,
	}[code]
	refusal := marshal(broker.Error{Code: status, Reason: string(code), Message: text})
	return broker.Output{Type: mtw.TypeError, Payload: mtw.Payload{Kind: mtw.KindJSON, Data: refusal}}
}
