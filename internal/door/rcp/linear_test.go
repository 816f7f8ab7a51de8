package rcp_test

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/anishathalye/porcupine"

	"github.com/annal-project/annal/internal/rcptest"
)

// lamps is two instances. value is the payload that each was last given.
type lamps [2]struct {
	on    bool
	value int
}

// step is a read of one lamp, or flips of some in one atomic batch, if the first is as expected.
type step struct {
	lamps    []int
	read     bool
	expectOn bool
	value    int
}

type seen struct {
	refused, on bool
	value       int
}

var lampModel = porcupine.Model{
	Init: func() any { return lamps{} },
	Step: func(state, input, output any) (bool, any) {
		l, in, out := state.(lamps), input.(step), output.(seen)
		first := l[in.lamps[0]]
		if in.read {
			return out == seen{on: first.on, value: first.value}, l
		}
		if first.on != in.expectOn {
			return out.refused, l
		}
		for _, i := range in.lamps {
			l[i].on, l[i].value = !l[i].on, in.value
		}
		return !out.refused, l
	},
}

func (in step) run(c *rcptest.Client) (seen, error) {
	if in.read {
		reply, err := c.Try("GET_INSTANCE", `{"instance_id":"%d"}`, in.lamps[0])
		result := reply.Object("result")
		return seen{reply.Code() != "", result.Text("state") == "on", int(result.Object("ctx").Uint("n"))}, err
	}
	flip := func(lamp int) string {
		return fmt.Sprintf(`"instance_id":"%d","event":"FLIP","payload":{"n":%d}`, lamp, in.value)
	}
	op, params := "APPLY_EVENT", fmt.Sprintf(`{%s,"expected_state":%q}`, flip(in.lamps[0]), map[bool]string{true: "on", false: "off"}[in.expectOn])
	if len(in.lamps) > 1 { // the one that can fail comes last
		op, params = "BATCH", fmt.Sprintf(`{"mode":"atomic","ops":[{"op":"APPLY_EVENT","params":{%s}},{"op":"APPLY_EVENT","params":%s}]}`, flip(in.lamps[1]), params)
	}
	reply, err := c.Try(op, "%s", params)
	return seen{refused: reply.Code() != ""}, err
}

func TestHistoriesAreLinearizable(t *testing.T) {
	s := start(t)
	s.dial().Define("switch", "0", "1")
	var clock atomic.Int64
	var clients sync.WaitGroup
	histories := make([][]porcupine.Operation, 6)
	for id := range histories {
		c, random := s.dial(), rand.New(rand.NewPCG(1, uint64(id)))
		clients.Go(func() {
			for i := range 100 {
				in := step{lamps: random.Perm(2)[:1+random.IntN(2)], read: random.IntN(3) == 0, expectOn: random.IntN(2) == 0, value: 1 + id*1000 + i}
				called := clock.Add(1)
				out, err := in.run(c)
				if err != nil {
					t.Error(err)
					return
				}
				histories[id] = append(histories[id], porcupine.Operation{ClientId: id, Input: in, Call: called, Output: out, Return: clock.Add(1)})
			}
		})
	}
	clients.Wait()
	history := slices.Concat(histories...)
	if !porcupine.CheckOperations(lampModel, history) {
		t.Fatal("the history is not linearizable")
	}
	stale := porcupine.Operation{Input: step{lamps: []int{0}, read: true}, Call: clock.Add(1), Output: seen{}, Return: clock.Add(1)}
	if porcupine.CheckOperations(lampModel, append(history, stale)) {
		t.Error("the model accepts a stale read")
	}
}

func TestConcurrentRetriesApplyOnce(t *testing.T) {
	s := start(t)
	s.dial().Define("switch", "lamp")
	var applied atomic.Int64
	var clients sync.WaitGroup
	for range 8 {
		c := s.dial()
		clients.Go(func() {
			for key := range 21 {
				if reply, _ := c.Try("APPLY_EVENT", `{"instance_id":"lamp","event":"FLIP","idempotency_key":"%d"}`, key); reply.Object("result").Text("applied") == "true" {
					applied.Add(1)
				}
			}
		})
	}
	clients.Wait()
	if want(t, s.dial().Get("lamp"), "state", "on"); applied.Load() != 21 {
		t.Errorf("21 keys were applied %d times", applied.Load())
	}
}
