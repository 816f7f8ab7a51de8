package rcp

import (
	"time"

	"github.com/annal-project/annal/protocol/rcp"
)

const (
	// writeStep is how much is gathered before a write, and how much a peer must take within the timeout.
	writeStep = 64 << 10
	// maxKeptBuffer is the largest buffer that an idle connection keeps.
	maxKeptBuffer = 8 << 10
)

type writer struct {
	*conn
	// framing is the mode for events: the one that the latest reply left.
	framing                   rcp.Mode
	pending, message, scratch []byte
	broken                    bool
}

// run goes on after a write has failed, discarding, so that the reader is never left waiting for room.
func (w *writer) run() {
	var replies []*reply
	var watches []*watch
	for last := false; !last; {
		<-w.out.wake
		replies, watches, last = w.out.take(replies[:0], watches[:0])
		for _, r := range replies {
			w.answer(r)
		}
		for _, watch := range watches {
			w.poll(watch)
		}
		w.flush()
		for _, r := range replies {
			if r.watch != nil {
				r.watch.wakeAfter(watchPause)
			}
		}
		w.out.release(replies)
		clear(replies)
		clear(watches)
		if cap(w.pending)+cap(w.message)+cap(w.scratch) > 3*maxKeptBuffer {
			w.pending, w.message, w.scratch = nil, nil, nil
		}
	}
}

func (w *writer) answer(r *reply) {
	if r.encode != nil {
		w.scratch = r.encode(w.scratch[:0])
		r.result = w.scratch
	}
	if w.message = rcp.Response(w.message, r.id, r.result, r.failure); len(w.message) > rcp.MaxPayload {
		w.message = rcp.Response(w.message, r.id, nil, errTooLarge)
	}
	w.send(r.mode, w.message)
	w.framing = r.next
}

func (w *writer) send(mode rcp.Mode, message []byte) {
	if w.pending = mode.Append(w.pending, message); len(w.pending) >= writeStep {
		w.flush()
	}
}

func (w *writer) flush() {
	for rest := w.pending; len(rest) > 0 && !w.broken; {
		_ = w.socket.SetWriteDeadline(time.Now().Add(w.opts.WriteTimeout)) // on a closed socket the write fails too
		n, err := w.socket.Write(rest[:min(len(rest), 2*writeStep)])
		if rest = rest[n:]; err != nil {
			w.broken = true
			w.abort()
		}
	}
	w.pending = w.pending[:0]
}
