package wsio

import (
	"net/http/httptest"
	"testing"
	"time"
)

func TestSilenceIsDeathOnlyWhileThePeerIsBeingRead(t *testing.T) {
	t.Parallel()
	server, _ := pair(t, httptest.NewServer, 0)
	const excuses = 3
	checks, dead := 0, make(chan int)
	defer server.Watch(Liveness{
		PingAfter: time.Millisecond, PongWait: 50 * time.Millisecond,
		Busy: func() bool { checks++; return checks <= excuses },
		Dead: func() { dead <- checks },
	})()
	if got := <-dead; got != excuses+1 {
		t.Errorf("the peer was found dead at check %d; want %d", got, excuses+1)
	}
}
