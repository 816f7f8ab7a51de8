package webwire

import (
	"errors"
	"slices"
	"strings"

	"github.com/oklog/ulid/v2"

	"github.com/annal-project/annal/broker"
	"github.com/annal-project/annal/protocol/mtw"
	"github.com/annal-project/annal/protocol/webwire"
	"github.com/annal-project/annal/replay"
)

// defaultMethod is for a request from another door whose metadata names none.
const defaultMethod = "call"

// registration is what a ledger keeps of a service that the peer serves.
type registration struct {
	Concurrency int `json:"concurrency"`
	// Draining says that it stays only to answer the requests in hand.
	Draining bool `json:"draining,omitempty"`
}

// sentRequest is the frame in which a responder was given a run.
type sentRequest struct {
	id      uint64
	service string
}

func serviceOf(data []byte) (service string, r registration, err error) {
	params, err := paramsOf(data)
	if err != nil {
		return "", r, err
	}
	service, r.Concurrency = params.Text("service"), params.Count("concurrency", 1)
	if _, _, ok := webwire.SplitMethod(service + "." + defaultMethod); !ok || strings.HasPrefix(service, "annal.") {
		return "", r, errors.New("service: must be a name such as chat.Server, outside the namespace annal")
	}
	return service, r, params.Err()
}

func (r *reader) register(in inbound, data []byte) error {
	service, wanted, err := serviceOf(data)
	if err == nil {
		r.inTurn(func(w *writer) { w.result(in, nil, w.register(service, wanted)) })
	}
	return err
}

func (r *reader) unregister(in inbound, data []byte) error {
	service, _, err := serviceOf(data)
	if err == nil {
		r.inTurn(func(w *writer) { w.result(in, nil, w.drain(service)) })
	}
	return err
}

// register names a keyed peer's worker by its epoch, so that its runs come back to it.
func (w *writer) register(service string, r registration) error {
	wake := func(worker *broker.Worker) {
		w.mayPoll(source{poll: func() { w.assign(worker) }, window: pushWindow, ended: func() bool { return w.workers[service] != worker }})
	}
	worker, err := w.session.Register(broker.WorkerOptions{Handler: broker.Handler{Channel: service}, Concurrency: r.Concurrency, ID: w.journal.Epoch, Wake: wake})
	if err == nil {
		w.workers[service] = worker
		w.forgetAllBut(service, worker.Resumed()) // news of the others' ends went with the worker that this replaces
		w.journal.set(slotService+service, r)
		wake(worker)
	}
	return err
}

func (w *writer) drain(service string) error {
	err := w.session.Drain(broker.Handler{Channel: service})
	if err == nil {
		w.journal.set(slotService+service, registration{Draining: true})
	}
	return err
}

// restoreServices comes before the first frame is read, which may be a response.
func (w *writer) restoreServices() error {
	inHand := map[ulid.ULID]string{}
	err := eachSlot(w.journal, slotService, func(service string, r registration) error {
		if err := w.register(service, r); err != nil {
			w.later(func(w *writer) { w.endService(service, err) })
			return nil
		}
		worker := w.workers[service]
		for _, run := range worker.Resumed() {
			inHand[run] = service
		}
		if r.Draining && len(worker.Resumed()) == 0 {
			worker.Close()
			delete(w.workers, service)
			w.journal.clear(slotService + service)
		} else if r.Draining {
			return w.drain(service)
		}
		return nil
	})
	if err != nil {
		return err
	}
	return eachSlot(w.journal, slotServing, func(name string, run ulid.ULID) error {
		if w.track(sentRequest{parseIDName(name), inHand[run]}, run); inHand[run] == "" {
			w.forget(run)
		}
		return nil
	})
}

// assign sends a responder its requests. One that already has an id is not numbered again.
func (w *writer) assign(worker *broker.Worker) {
	service := worker.Handler().Channel
	work, err := worker.Poll()
	for _, item := range work {
		if item.EndsRun() {
			w.forget(item.Run)
		} else if item.ID == item.Run && w.requests[item.Run].id == 0 {
			id := w.emit(plan{Shape: shapeTask, Name: service, Records: []ulid.ULID{item.Run}}, filling{messages: []*broker.Message{item.Message}})
			w.track(sentRequest{id, service}, item.Run)
		}
	}
	if err != nil {
		w.endService(service, err)
	}
}

func (w *writer) endService(service string, why error) {
	if !w.abandons(why) {
		delete(w.workers, service)
		w.forgetAllBut(service, nil)
		w.journal.clear(slotService + service)
		w.notify("unregistered", ended{service, broker.AsError(why).Reason})
	}
}

func (w *writer) track(request sentRequest, run ulid.ULID) {
	w.requests[run] = request
	w.journal.set(slotServing+idName(request.id), run)
	w.mu.Lock()
	defer w.mu.Unlock()
	w.serving[request.id] = run
}

func (w *writer) forget(run ulid.ULID) {
	request := w.requests[run].id
	delete(w.requests, run)
	w.journal.clear(slotServing + idName(request))
	w.mu.Lock()
	defer w.mu.Unlock()
	delete(w.serving, request)
}

// forgetAllBut forgets a service's runs, other than the sorted ones in kept.
func (w *writer) forgetAllBut(service string, kept []ulid.ULID) {
	for run, request := range w.requests {
		if _, isKept := slices.BinarySearchFunc(kept, run, ulid.ULID.Compare); request.service == service && !isKept {
			w.forget(run)
		}
	}
}

func requestOf(service string, task *broker.Message) webwire.Frame {
	method, _ := mtw.String(replay.Member(task.Metadata, "method")) // checked next
	name := service + "." + method
	if within, _, ok := webwire.SplitMethod(name); !ok || within != service {
		name = service + "." + defaultMethod
	}
	return webwire.Frame{Type: webwire.Request, Method: name, Data: dataFor(task.Payload)}
}

// respond ends a run with the peer's answer. The protocol has no way to refuse one.
func (r *reader) respond(f webwire.Frame, tooLarge error) {
	in := inbound{id: f.ID}
	r.mu.Lock()
	run, found := r.serving[f.RequestID]
	r.mu.Unlock()
	if !found {
		_ = r.session.Refuse("response", "", broker.NotFound.Errorf("no such request"))
		r.later(func(w *writer) { w.done(in) })
		return
	}
	var done func(broker.Receipt, error)
	output := func(out broker.Output) {
		out.Run = run
		r.session.OutputAsync(out, done)
	}
	done = func(_ broker.Receipt, err error) {
		r.later(func(w *writer) {
			switch {
			case w.abandons(err):
			case broker.TooLarge.Is(err) && tooLarge == nil: // the caller is told, instead of waiting out its deadline
				tooLarge = err
				output(outputOf(f, err))
			default:
				w.forget(run)
				w.done(in)
			}
		})
	}
	output(outputOf(f, tooLarge))
}
