package provider

import (
	"context"
	"encoding/json"
	"sync"
	"sync/atomic"

	"github.com/oklog/ulid/v2"

	"github.com/annal-project/annal/broker"
)

// maxUnstored is how far a run's output may be ahead of the disk. Beyond it, the
// provider's stream is not read.
const maxUnstored = 256

// marks are an output's metadata. They are stored, and frozen.
type marks struct {
	Turn  int   `json:"turn,omitempty"`
	Usage usage `json:"usage,omitzero"`
	// Reply closes a turn that asks for tools.
	Reply        []part `json:"reply,omitempty"`
	TotalUsage   usage  `json:"total_usage,omitzero"`
	FinishReason string `json:"finish_reason,omitempty"`
}

func (m marks) encode() []byte {
	data, _ := json.Marshal(m) // strings and numbers
	return data
}

// writer pipelines one run's outputs. They are numbered, so that none is stored after
// one that was refused.
type writer struct {
	session *broker.Session
	run     ulid.ULID
	outputs uint64
	// abort is called on a refusal.
	abort context.CancelCauseFunc

	window  chan struct{}
	pending sync.WaitGroup
	refusal atomic.Pointer[error]
}

func (w *writer) write(out broker.Output, m marks) {
	w.outputs++
	out.Run, out.Index, out.Metadata = w.run, w.outputs, m.encode()
	w.window <- struct{}{}
	w.pending.Add(1)
	w.session.OutputAsync(out, func(_ broker.Receipt, err error) {
		if err != nil && w.refusal.CompareAndSwap(nil, &err) {
			w.abort(err)
		}
		<-w.window
		w.pending.Done()
	})
}

// settle waits for all that was written, and returns the first refusal.
func (w *writer) settle() error {
	w.pending.Wait()
	if err := w.refusal.Load(); err != nil {
		return *err
	}
	return nil
}

// end has no number, since it may follow a refusal.
func (w *writer) end(out broker.Output, m marks) error {
	out.Run, out.Metadata = w.run, m.encode()
	_, err := w.session.Output(context.Background(), out)
	return err
}
