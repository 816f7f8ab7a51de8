package e2e

import (
	"testing"

	"github.com/annal-project/annal/internal/webwiretest"
)

func TestWebwireKeepsItsPromisesAcrossKills(t *testing.T) {
	s := serve(t)
	webwiretest.Exercise(t, s.addr, 1, func() {
		s.kill()
		s.start()
	})
	s.kill()
	verify(t, s.data)
}
