package broker_test

import (
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/annal-project/annal/broker"
	"github.com/annal-project/annal/internal/simfs"
)

func TestInstanceHistoryWithholdsWhatAnUnfinishedErasureCovers(t *testing.T) {
	t.Parallel()
	r := newRig(t, broker.Options{})
	bob := r.as("bob")
	bob.defineSwitch("a")
	bob.operate(flip("a", `{"earlier":1}`))
	r.as("ada").operate(flip("a", `{"secret":1}`))
	bob.operate(flip("a", `{"later":1}`)) // its context repeats the secret
	segment := r.filesHolding("secret")[0]
	r.disk.SetHook(func(op simfs.Op) error {
		if op.Kind == simfs.Rename && filepath.Base(op.Path) == segment {
			return syscall.EIO
		}
		return nil
	})
	_, err := r.as("root").Erase(r.ctx, broker.Erasure{Principal: "ada"})
	wantRefusal(t, err, broker.Internal)

	history, err := bob.InstanceHistory("a", nil, 0)
	r.must(err)
	var shown string
	for _, step := range history.Steps {
		shown += string(step.Entry)
	}
	if len(history.Steps) != 4 || strings.Contains(shown, "secret") || !strings.Contains(shown, "earlier") {
		t.Errorf("the %d steps are %s; want 4, with only those from the erased principal's on emptied", len(history.Steps), shown)
	}
	r.disk.SetHook(nil)
}
