package broker_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/annal-project/annal/broker"
)

func (a actor) ledger(key string) *broker.Ledger {
	a.rig.t.Helper()
	l, err := a.OpenLedger(a.rig.ctx, key)
	a.rig.must(err)
	return l
}

func wantSlots(t *testing.T, l *broker.Ledger, want string) {
	t.Helper()
	got := ""
	for _, slot := range l.Slots() {
		got += fmt.Sprintf("%s=%s;", slot, l.Get(slot))
	}
	if got != want {
		t.Errorf("the ledger holds %q; want %q", got, want)
	}
}

func TestALedgerOutlivesItsRecordsAndLapsesAsAWhole(t *testing.T) {
	t.Parallel()
	r := newRig(t, broker.Options{ActivityAge: time.Minute})
	l := r.as("ada").ledger("k")
	l.Set("old", []byte("1"))
	l.Set("gone", []byte("2"))
	r.must(l.Commit(r.ctx))
	l.Set("gone", nil)
	r.must(l.Commit(r.ctx))
	r.clock.advance(20 * time.Hour)
	l.Set("new", []byte("3"))
	r.must(l.Commit(r.ctx))

	r.clock.advance(20 * time.Hour)
	r.must(r.Sweep(r.ctx))
	r.rebuild()
	wantSlots(t, r.as("ada").ledger("k"), "new=3;old=1;")
	wantSlots(t, r.as("ada").ledger("other"), "")
	wantSlots(t, r.as("bob").ledger("k"), "")

	r.clock.advance(4 * time.Hour)
	l = r.as("ada").ledger("k")
	wantSlots(t, l, "")
	l.Set("afresh", []byte("4"))
	r.must(l.Commit(r.ctx))
	wantSlots(t, r.as("ada").ledger("k"), "afresh=4;")
}

func TestARepeatFindsItsRunThoughNobodyServesItNow(t *testing.T) {
	t.Parallel()
	r := newRig(t, broker.Options{})
	ada, task := r.as("ada"), broker.Task{Handler: broker.Handler{Channel: "Echo"}, IdempotencyKey: "once"}
	start := func() (receipt broker.Receipt, err error) {
		ada.StartIfServed(task, func(got broker.Receipt, refusal error) { receipt, err = got, refusal })
		ada.Settle()
		return receipt, err
	}
	if _, err := start(); !broker.NotFound.Is(err) {
		t.Fatalf("got %v; want not_found", err)
	}
	first, err := ada.Start(r.ctx, task)
	r.must(err)
	if repeat, err := start(); err != nil || repeat.ID != first.ID {
		t.Errorf("got %+v, %v; want the run %s", repeat, err, first.ID)
	}
}

func TestALedgersWritesCountAgainstTheRateLimit(t *testing.T) {
	t.Parallel()
	r := newRig(t, broker.Options{PrincipalLimits: broker.PrincipalLimits{Rate: 1, Burst: 2}})
	s, err := r.Attach(userPeer("ada"))
	r.must(err)
	l := actor{s, r}.ledger("k")
	for range 10 { // only the first of these writes
		l.Set("slot", []byte("same"))
		r.must(l.Commit(r.ctx))
	}
	for i := 0; i < 100 && err == nil; i++ {
		l.Set("slot", fmt.Append(nil, i))
		err = l.Commit(r.ctx)
	}
	wantRefusal(t, err, broker.Limit)
}
