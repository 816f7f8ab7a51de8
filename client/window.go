package client

const (
	maxInFlightBytes = 32 << 20
	// Frames up to this size lend their memory to later ones.
	maxReusedFrame = 2 << 10
)

// A window holds the frames of the publishes from the oldest unanswered one to the newest, in order, so that they can be
// sent again. Whatever else is safe to repeat and must keep its order travels as a publish does: edits, tasks, a worker's
// outputs. Publishes are numbered from 1. Client.mu guards it.
type window struct {
	slots  queue[slot]
	oldest uint64 // the number of the first slot
	bytes  int
	spare  [][]byte
	moved  signal // fires when publishes are answered
	// refused is the first refusal of a PublishAsync that Flush has not reported yet.
	refused error
}

// A slot is empty once its publish is answered.
type slot struct {
	frame   []byte
	pending *Pending
}

// next returns the number that the next publish will get.
func (w *window) next() uint64 { return w.oldest + uint64(w.slots.len) }

func (w *window) slot(number uint64) *slot { return w.slots.at(int(number - w.oldest)) }

func (w *window) hasRoom(size, maxInFlight int) bool {
	return w.slots.len < maxInFlight && w.bytes+size <= maxInFlightBytes
}

// buffer returns memory for a frame of at most size bytes.
func (w *window) buffer(size int) []byte {
	if size > maxReusedFrame {
		return make([]byte, 0, size)
	}
	if last := len(w.spare) - 1; last >= 0 {
		frame := w.spare[last]
		if w.spare = w.spare[:last]; cap(frame) >= size {
			return frame[:0]
		}
	}
	return make([]byte, 0, (size+127)&^127) // rounded up, to fit the next of a similar size
}

func (w *window) add(frame []byte, p *Pending) {
	*w.slots.push() = slot{frame, p}
	w.bytes += len(frame)
}

// settle gives a publish its outcome, unless it has one. The caller fires moved.
func (w *window) settle(number uint64, receipt Receipt, response []byte, err error) {
	if number < w.oldest || number >= w.next() || w.slot(number).pending == nil {
		return
	}
	s := w.slot(number)
	if err != nil && s.pending.async && w.refused == nil {
		w.refused = err
	}
	s.pending.settle(receipt, response, err)
	w.bytes -= len(s.frame)
	if cap(s.frame) <= maxReusedFrame {
		w.spare = append(w.spare, s.frame)
	}
	*s = slot{}
	for w.slots.len > 0 && w.slots.at(0).pending == nil {
		w.slots.drop()
		w.oldest++
	}
}

func (w *window) failAll(err error) {
	for w.slots.len > 0 {
		w.settle(w.oldest, Receipt{}, nil, err)
	}
	w.moved.fire()
}
