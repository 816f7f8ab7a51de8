package webwire

import (
	"math/rand/v2"
	"testing"
)

func TestIDSetAgreesWithAMap(t *testing.T) {
	const ids = 60
	rng := rand.New(rand.NewPCG(1, 1))
	set, model := newIDSet(), map[uint64]bool{0: true}
	for range 10 * ids {
		id := rng.Uint64N(ids)
		if added := set.add(id); added == model[id] {
			t.Fatalf("adding %d to %v gave %v", id, set, added)
		}
		model[id] = true
		floor, gaps := uint64(0), 0
		for id := uint64(1); id < ids; id++ {
			if model[id] && !model[id-1] {
				gaps++
			} else if model[id] && gaps == 0 {
				floor = id
			}
		}
		if set.floor() != floor || set.gaps() != gaps {
			t.Fatalf("%v should have the floor %d and %d gaps", set, floor, gaps)
		}
	}
}
