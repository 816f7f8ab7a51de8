package broker

import (
	"sync"

	"github.com/annal-project/annal/wal"
)

// typicalHeader is about what a message takes beyond its payload.
const typicalHeader = 64

// trimmed says that about so many bytes expired in the positions after one and through another.
type trimmed struct{ after, through, bytes uint64 }

// othersTrims is what other nodes' retention has left to free here, by each segment's first position.
// Only the node that asks for a trim reads its records, so the rest share it out by position.
type othersTrims struct {
	mu    sync.Mutex
	bytes map[uint64]int64
}

func (o *othersTrims) note(log *wal.Log, trims []trimmed) {
	if len(trims) == 0 {
		return
	}
	segments := log.Segments()
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.bytes == nil {
		o.bytes = map[uint64]int64{}
	}
	for _, trim := range trims {
		for _, s := range segments {
			if first, last := max(s.First, trim.after+1), min(s.Last, trim.through); first <= last {
				o.bytes[s.First] += 1 + int64(float64(trim.bytes)*float64(last-first+1)/float64(trim.through-trim.after))
			}
		}
	}
}

func (o *othersTrims) take() (bytes map[uint64]int64) {
	o.mu.Lock()
	defer o.mu.Unlock()
	bytes, o.bytes = o.bytes, nil
	return bytes
}
