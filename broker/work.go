package broker

import (
	"cmp"
	"context"

	"github.com/oklog/ulid/v2"

	"github.com/annal-project/annal/store"
	"github.com/annal-project/annal/wal"
)

const (
	// workBytes is where one poll of a worker ends.
	workBytes = 256 << 10
	// maxInbox ends a worker that has stopped reading news of other workers' runs.
	maxInbox = 2 << 20
)

// Work is a message for a worker: a task, a tool's result, or the end of a run by someone else.
type Work struct {
	*Message
	Run ulid.ULID
	// Resumed says that it may have been sent before. A resumed task comes with the
	// number of Outputs that are stored, and is followed by its tool results.
	Resumed bool
	Outputs uint64
}

// errand is a stretch of a run's channel to pick a worker's messages from. Holding
// positions, an inbox stays small whatever the payloads.
type errand struct {
	run            ulid.ULID
	after, through uint64
	task, resumed  bool
	// unread stands for whatever follows the worker's last output, up to through.
	unread bool
}

// send needs dispatcher.mu.
func (w *Worker) send(e errand) {
	if e.unread {
		e.through, e.resumed = w.session.broker.calls.observed, true
	}
	if w.inbox = append(w.inbox, e); len(w.inbox) == maxInbox {
		go w.end(Limit.Errorf("the worker has stopped reading"))
	}
	w.alarm.ring()
}

// Poll returns some of what is waiting, without waiting itself. If there is more, it calls
// Wake. An error means that the registration has ended.
func (w *Worker) Poll() (work []Work, err error) {
	w.alarm.reset()
	s := w.session
	if err := cmp.Or(s.Err(), s.principal.Load().checkServe(w.opts.Handler)); err != nil {
		w.end(err)
	}
	for size := 0; size < workBytes; {
		e, found, err := w.takeErrand()
		if err != nil || !found {
			return work, err
		}
		taken := len(work)
		if work, err = w.run(e, work); err != nil {
			err = s.broker.readFailed(err)
			w.end(err)
			return nil, err
		}
		for _, item := range work[taken:] {
			size += item.Size()
		}
	}
	w.alarm.ring()
	return work, nil
}

func (w *Worker) takeErrand() (e errand, found bool, err error) {
	d := w.session.broker.calls
	d.mu.Lock()
	defer d.mu.Unlock()
	if rest := w.rest; rest != nil && w.err == nil {
		w.rest = nil
		return *rest, true, nil
	}
	for len(w.inbox) > 0 {
		e, w.inbox = w.inbox[0], w.inbox[1:]
		run := w.runs[e.run]
		if e.task && run == nil {
			continue // it has ended or moved, so it must not be started
		}
		if e.task {
			run.resumed = true
		}
		return e, true, nil
	}
	if w.inbox = nil; w.err == nil {
		d.dispatch(w.opts.Handler)
	}
	return e, false, w.err
}

func (w *Worker) run(e errand, work []Work) ([]Work, error) {
	b := w.session.broker
	var state store.Run
	if e.resumed {
		var err error
		if state, _, err = b.index.Run(e.run); err != nil {
			return nil, err
		}
	} else if e.task {
		e.through = wal.Position(e.run)
	}
	if e.unread {
		e.after = wal.Position(state.LastOutput)
	}
	size := 0
	err := b.reader.Each(store.RunChannel(e.run), e.after, e.through, func(m *Message) bool {
		if m.Kind == store.KindTask && e.task || m.Kind == store.KindEnd || m.Kind == store.KindToolResult && m.Position > state.TextAfter {
			work = append(work, Work{Message: m, Run: e.run, Resumed: e.resumed, Outputs: state.Outputs})
			size += m.Size()
		}
		if size >= workBytes {
			w.rest = &errand{run: e.run, after: m.Position, through: e.through, resumed: e.resumed}
		}
		return size < workBytes
	})
	return work, err
}

// Next waits for work. It is for workers without Wake.
func (w *Worker) Next(ctx context.Context) ([]Work, error) {
	for {
		if err := w.alarm.wait(ctx, w.session.broker); err != nil {
			return nil, err
		}
		if work, err := w.Poll(); err != nil || len(work) > 0 {
			return work, err
		}
	}
}
