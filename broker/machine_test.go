package broker_test

import (
	"bytes"
	"fmt"
	"strings"
	"testing"

	"github.com/annal-project/annal/broker"
	"github.com/annal-project/annal/internal/rcptest"
)

func (a actor) operate(ops ...broker.MachineOp) []broker.MachineResult {
	a.rig.t.Helper()
	results, err := a.Operate(a.rig.ctx, ops...)
	a.rig.must(err)
	return results
}

func (a actor) defineSwitch(instances ...string) {
	a.operate(broker.MachineOp{Action: broker.PutMachine, Machine: "switch", Data: []byte(rcptest.Switch)})
	for _, id := range instances {
		a.operate(broker.MachineOp{Action: broker.CreateInstance, Machine: "switch", Instance: id})
	}
}

func flip(instance, payload string) broker.MachineOp {
	return broker.MachineOp{Action: broker.ApplyEvent, Instance: instance, Event: "FLIP", Data: []byte(payload)}
}

func (a actor) wantInstance(id, state, context string) {
	a.rig.t.Helper()
	got, err := a.Instance(id)
	if a.rig.must(err); got.State != state || string(got.Context) != context {
		a.rig.t.Fatalf("%s is %s with %.100s, want %s with %.100s", id, got.State, got.Context, state, context)
	}
}

func TestRestoreAndRepairKeepMachineBatchesWhole(t *testing.T) {
	r := folderRig(t, broker.Options{})
	ada := r.as("ada")
	ada.defineSwitch("a", "b", "c")
	batch := ada.operate(flip("a", ""), flip("b", ""))
	ada.operate(flip("c", ""))
	other, _ := r.restored(r.backUp(), untilID(ada.everything("_machine.switch")[4].ID))
	other.as("ada").wantInstance("b", "on", "{}")
	other.as("ada").wantInstance("c", "off", "{}")

	r.must(r.Close())
	r.spoil(r.storedEntries()[batch[1].Offset-1])
	r.repair(broker.RepairOptions{})
	r.start()
	r.as("ada").wantInstance("a", "off", "{}")
	r.as("ada").wantInstance("c", "on", "{}")
}

func TestRestoreDoesNotBringBackAnErasedContext(t *testing.T) {
	r := folderRig(t, broker.Options{})
	r.as("bob").defineSwitch("a")
	r.as("ada").operate(flip("a", `{"secret":1}`))
	r.as("bob").operate(flip("a", `{"b":1}`))
	cut := r.as("bob").say("chat", "here")
	_, err := r.as("root").Erase(r.ctx, broker.Erasure{Principal: "ada"})
	r.must(err)
	other, _ := r.restored(r.backUp(), untilID(cut.ID))
	other.as("bob").wantInstance("a", "off", "{}")
	for _, folder := range []*rig{r, other} {
		folder.must(folder.Close())
		if _, err := broker.Verify(r.ctx, folder.dir, broker.VerifyOptions{}); err != nil {
			t.Error(err)
		}
	}
}

func TestInstancesOutgrowTheCache(t *testing.T) {
	ada := newRig(t, broker.Options{}).as("ada")
	ada.defineSwitch()
	const count = 140 // 35 MB of contexts
	context := func(i int) []byte { return fmt.Appendf(nil, `{"n":%d,"pad":%q}`, i, strings.Repeat("x", 250<<10)) }
	for i := range count {
		ada.operate(broker.MachineOp{Action: broker.CreateInstance, Machine: "switch", Instance: fmt.Sprint(i), Data: context(i)})
	}
	for i := range count {
		if got := ada.operate(broker.MachineOp{Action: broker.GetInstance, Instance: fmt.Sprint(i)})[0]; !bytes.Equal(got.Context, context(i)) {
			t.Fatalf("instance %d has %.40s", i, got.Context)
		}
	}
}

func TestWatchesCountAsSubscriptions(t *testing.T) {
	ada := newRig(t, broker.Options{MaxSubscriptions: 1}).connect(adminPeer("ada"))
	watch := broker.Watch{Wake: func() {}}
	first, err := ada.Watch(watch)
	ada.rig.must(err)
	_, err = ada.Watch(watch)
	wantRefusal(t, err, broker.Limit)
	first.Close()
	_, err = ada.Watch(watch)
	ada.rig.must(err)
}

// Unbounded, these short events would make a frame larger than the log takes, and stop all writing.
func TestShortEventsOnALargeContextAreBounded(t *testing.T) {
	r := newRig(t, broker.Options{})
	ada, context := r.as("ada"), fmt.Sprintf(`{"pad":%q}`, strings.Repeat("x", 250<<10))
	ada.defineSwitch("a")
	held, queued := make(chan struct{}), make(chan struct{})
	ada.OperateAsync([]broker.MachineOp{flip("a", context)}, func([]broker.MachineResult, error) { close(held); <-queued })
	<-held // so that the rest are decided together
	const count = 1200
	applied, limited := 1, 0
	for range count {
		ada.OperateAsync([]broker.MachineOp{flip("a", "")}, func(_ []broker.MachineResult, err error) {
			if err == nil {
				applied++
			} else if broker.Limit.Is(err) {
				limited++
			}
		})
	}
	close(queued)
	if ada.Settle(); limited == 0 || applied+limited != count+1 {
		t.Fatalf("%d were applied and %d limited: %v", applied, limited, r.Err())
	}
	ada.wantInstance("a", []string{"off", "on"}[applied%2], context)
	ada.operate(flip("a", ""))
}
