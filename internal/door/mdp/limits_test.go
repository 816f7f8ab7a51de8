package mdp_test

import (
	"net/http"
	"testing"

	"github.com/annal-project/annal/config"
	"github.com/annal-project/annal/internal/door/mdp/mdptest"
	"github.com/annal-project/annal/internal/wstest"
)

func TestLoopSessionsAreBounded(t *testing.T) {
	t.Parallel()
	const most = 20
	s := start(t, func(cfg *config.Config) { cfg.Limits.MaxConnections = most })
	var last *mdptest.Client
	for range most {
		last = s.dial(mdptest.Loop)
	}
	last.Sync()
	connect := func() int { return wstest.Do(t, "POST", s.URL+"/mdp/http-loop/connect", "{}").Status }
	if status := connect(); status != http.StatusTooManyRequests {
		t.Errorf("one more got %d", status)
	}
	last.Close()
	wstest.Eventually(t, "its place is free", func() bool { return connect() == http.StatusOK })
}
