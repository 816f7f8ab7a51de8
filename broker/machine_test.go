package broker_test

import (
	"bytes"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/annal-project/annal/broker"
	"github.com/annal-project/annal/internal/rcptest"
	"github.com/annal-project/annal/internal/simfs"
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
	t.Parallel()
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
	t.Parallel()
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
	t.Parallel()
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
	t.Parallel()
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
	t.Parallel()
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

func TestShortOperationsOnLargeDefinitionsAndRecordsAreBounded(t *testing.T) {
	t.Parallel()
	r := newRig(t, broker.Options{})
	ada, pad := r.as("ada"), fmt.Sprintf("%q", strings.Repeat("x", 250<<10))
	var creates []broker.MachineOp
	for version := range uint32(20) {
		ada.operate(broker.MachineOp{Action: broker.PutMachine, Machine: "big", Version: version, Data: []byte(`{"states":["s"],"initial":"s","transitions":[],"meta":` + pad + `}`)})
		creates = append(creates, broker.MachineOp{Action: broker.CreateInstance, Machine: "big", Version: version})
	}
	_, err := ada.Operate(r.ctx, creates...)
	wantRefusal(t, err, broker.Limit)
	ada.operate(creates[:10]...)

	ada.defineSwitch("a")
	keyed := flip("a", pad) // not an object, so the context stays empty
	keyed.IdempotencyKey = "k"
	ada.operate(keyed)
	keyed.Data = nil
	for _, op := range []broker.MachineOp{keyed, {Action: broker.GetInstance, Instance: "a"}} {
		held, queued := make(chan struct{}), make(chan struct{})
		ada.OperateAsync([]broker.MachineOp{op}, func([]broker.MachineResult, error) { close(held); <-queued })
		<-held // so that the rest are decided together
		for range 3 {
			ada.OperateAsync(slices.Repeat([]broker.MachineOp{op}, broker.MaxMachineOps), func(_ []broker.MachineResult, last error) { err = last })
		}
		close(queued)
		ada.Settle()
		wantRefusal(t, err, broker.Limit)
	}
}

func TestASnapshotTellsAWriterNothingOfTheContext(t *testing.T) {
	t.Parallel()
	r := newRig(t, broker.Options{})
	r.as("ada").defineSwitch("a")
	snapshot := broker.MachineOp{Action: broker.SnapshotInstance, Instance: "a"}
	writer := r.connect(broker.Peer{Principal: broker.Principal{ID: "bob", Publish: []string{"machine.switch"}}})
	if got := writer.operate(snapshot)[0]; got.Checksum != "" || got.Size != 0 || got.Context != nil {
		t.Errorf("a writer got %+v", got)
	}
	if got := r.as("ada").operate(snapshot)[0]; got.Checksum == "" || got.Size == 0 {
		t.Errorf("a reader got %+v", got)
	}
}

func TestARepeatDoesNotShowAContextWhoseErasureIsOrdered(t *testing.T) {
	t.Parallel()
	r := newRig(t, broker.Options{})
	bob, root, keyed := r.as("bob"), r.as("root"), flip("a", `{"secret":1}`)
	bob.defineSwitch("a")
	keyed.IdempotencyKey = "k"
	r.as("ada").operate(keyed)
	erased := make(chan error, 1)
	root.EraseAsync(broker.Erasure{Principal: "ada"}, func(_ broker.Erased, err error) { erased <- err })
	if got := bob.operate(keyed)[0]; !got.Duplicate || string(got.Context) != "{}" {
		t.Errorf("got %s, duplicate %v", got.Context, got.Duplicate)
	}
	r.must(<-erased)
}

func TestDeepGuardsOnALargeContextAreBounded(t *testing.T) {
	t.Parallel()
	r := newRig(t, broker.Options{MaxMessageSize: 8 << 20})
	ada := r.as("ada")
	definition := `{"states":["s"],"initial":"s","transitions":[{"from":"s","to":"s","event":"FLIP","guard":"ctx` + strings.Repeat(".a", 60) + `"}]}`
	context := strings.Repeat(`{"a":`, 60) + `"` + strings.Repeat("x", 250<<10) + `"` + strings.Repeat("}", 60)
	ada.operate(broker.MachineOp{Action: broker.PutMachine, Machine: "deep", Data: []byte(definition)})
	ada.operate(broker.MachineOp{Action: broker.CreateInstance, Machine: "deep", Instance: "a", Data: []byte(context)})
	_, err := ada.Operate(r.ctx, slices.Repeat([]broker.MachineOp{flip("a", "")}, 8)...)
	wantRefusal(t, err, broker.Limit)
	ada.operate(flip("a", ""))
}

func TestLogAndWatchWithholdWhatAnUnfinishedErasureCovers(t *testing.T) {
	t.Parallel()
	r := newRig(t, broker.Options{})
	bob := r.as("bob")
	r.as("ada").defineSwitch()
	bob.operate(broker.MachineOp{Action: broker.CreateInstance, Machine: "switch", Instance: "a"}, flip("a", `{"earlier":1}`))
	r.as("ada").operate(flip("a", `{"secret":1}`))
	bob.operate(flip("a", `{"later":1}`)) // its context repeats the secret
	segment := r.filesHolding("secret")[0]
	r.disk.SetHook(func(op simfs.Op) error {
		if op.Kind == simfs.Rename && filepath.Base(op.Path) == segment {
			return syscall.EIO
		}
		return nil
	})
	defer r.disk.SetHook(nil)
	_, err := r.as("root").Erase(r.ctx, broker.Erasure{Principal: "ada"})
	wantRefusal(t, err, broker.Internal)

	entries, err := bob.MachineLog(0, 10)
	r.must(err)
	watcher, err := bob.Watch(broker.Watch{From: new(uint64(0)), Wake: func() {}})
	r.must(err)
	transitions, _, err := watcher.Poll()
	r.must(err)
	logged := strings.Join(pluck(entries, func(e broker.MachineEntry) string { return string(e.Entry) }), "")
	watched := strings.Join(pluck(transitions, func(t broker.Transition) string { return string(t.Payload) + string(t.Context) }), "")
	if len(transitions) != 3 || strings.Contains(logged+watched, "secret") || !strings.Contains(watched, "earlier") || !strings.Contains(logged, `"definition"`) {
		t.Errorf("the log has %s, and the watch %s", logged, watched)
	}
}
