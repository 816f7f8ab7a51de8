package replay

import (
	"math/rand/v2"
	"testing"

	"github.com/annal-project/annal/wal"
)

func TestTailStaysWithinItsBytesAndKeepsTheNewest(t *testing.T) {
	live, rng, body := new(tail), rand.New(rand.NewPCG(1, 1)), make([]byte, 1<<20)
	var position uint64
	for i := range 20_000 {
		// Positions skip the records that nobody was waiting for.
		position += []uint64{1, 1, 1, 3, 100, tailSlots / 3}[rng.IntN(3+i/5000)]
		live.add(&wal.Record{Position: position, Body: body[:rng.IntN(1<<rng.IntN(21))]}, true)
		if live.get(position) == nil || live.get(position+tailSlots) != nil {
			t.Fatalf("position %d is missing, or answers for another", position)
		}
		if i%97 > 0 {
			continue
		}
		held := 0
		for slot := range live.slots {
			if m := live.slots[slot].Load(); m != nil {
				held += m.Size()
			}
		}
		if held > tailBytes || held != live.bytes {
			t.Fatalf("at position %d the tail holds %d bytes and counts %d; the limit is %d", position, held, live.bytes, tailBytes)
		}
	}
}
