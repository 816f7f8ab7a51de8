package e2e

import (
	"fmt"
	"regexp"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/annal-project/annal/internal/rcptest"
	"github.com/annal-project/annal/internal/wstest"
)

var rcpAddress = regexp.MustCompile(`msg=ready .* rcp=(\S+) `)

// Each writer moves two instances in one atomic batch, and after a kill resends the batch
// that was not answered. So the two agree in every life, and each step is taken once.
func TestKillDuringAtomicRCPBatches(t *testing.T) {
	t.Parallel()
	s := serve(t, "ANNAL_RCP_LISTEN=127.0.0.1:0")
	dial := func() *rcptest.Client { return rcptest.Dial(t, rcpAddress.FindStringSubmatch(s.stderr.String())[1]) }
	acked := make([]uint64, 4)
	for w := range acked {
		dial().Define("switch", fmt.Sprint("a", w), fmt.Sprint("b", w))
	}
	const step = `{"op":"APPLY_EVENT","params":{"instance_id":"%s%d","event":"FLIP","payload":{"n":%d},"idempotency_key":"%[3]d"}}`
	for range 3 {
		var writers sync.WaitGroup
		var answered atomic.Int64
		for w := range acked {
			c := dial()
			writers.Go(func() {
				for n := max(acked[w], 1); ; n++ { // the first repeats one that was answered
					reply, err := c.Try("BATCH", `{"mode":"atomic","ops":[%s,%s]}`, fmt.Sprintf(step, "a", w, n), fmt.Sprintf(step, "b", w, n))
					if err != nil {
						return
					}
					if reply.Code() != "" {
						t.Errorf("got %s", reply)
						return
					}
					acked[w] = n
					answered.Add(1)
				}
			})
		}
		wstest.Eventually(t, "batches are flowing", func() bool { return answered.Load() > 200 })
		s.kill()
		writers.Wait()
		s.start()
		c, records := dial(), uint64(1)
		for w, least := range acked {
			a, b := c.Get(fmt.Sprint("a", w)), c.Get(fmt.Sprint("b", w))
			n := a.Object("ctx").Uint("n")
			if n < least || n > least+1 || (a.Text("state") == "on") != (n%2 == 1) {
				t.Fatalf("step %d was answered, and the instance is %s", least, a)
			}
			rcptest.Want(t, b, "state", a.Text("state"), "ctx", a.Text("ctx"))
			records += 2 + 2*n
		}
		rcptest.Want(t, c.Do("WAL_STATS", "{}"), "entry_count", fmt.Sprint(records))
	}
	s.kill()
	verify(t, s.data)
}
