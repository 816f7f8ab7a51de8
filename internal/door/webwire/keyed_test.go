package webwire_test

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/coder/websocket"

	"github.com/annal-project/annal/config"
	"github.com/annal-project/annal/internal/simfs"
	"github.com/annal-project/annal/internal/testserver"
	"github.com/annal-project/annal/internal/webwiretest"
	"github.com/annal-project/annal/internal/wstest"
)

func smallSegments(cfg *config.Config) { cfg.Storage.SegmentSize = 64 << 10 }

func restartWithoutIndex(t *testing.T, s *testserver.Server) {
	s.Stop()
	if err := os.Remove(filepath.Join(s.Config.Data, "index.db")); err != nil {
		t.Fatal(err)
	}
	s.Restart()
}

func wantHeartbeat(t *testing.T, p *webwiretest.Peer, want string) {
	t.Helper()
	if got := p.Any(); got != want {
		t.Fatalf("got %q; want the heartbeat %q", got, want)
	}
}

func TestPromisesHoldThroughCutsAndPowerFailures(t *testing.T) {
	for seed := range uint64(3) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			t.Parallel()
			disk, rng := simfs.New(), rand.New(rand.NewPCG(seed, 0))
			s := testserver.StartOn(t, disk, smallSegments)
			webwiretest.Exercise(t, s.Addr, seed, func() {
				if rng.IntN(3) > 0 {
					disk.SetHook(failSync)
					s.Stop()
					disk = disk.Crash(rng)
					s.FS = disk
				}
				restartWithoutIndex(t, s)
			})
		})
	}
}

func TestAReconnectContinuesBothCounters(t *testing.T) {
	t.Parallel()
	s := testserver.Start(t)
	p := dial(t, s.Addr, "client_key=k")
	wantHeartbeat(t, p, "0 0")
	p.Ask(`2 1 annal.Channels.subscribe {"channel":"news"}`, "3 1 1 …")
	published := p.Ask(publishing(3, "room", "three"), "3 2 3 …")
	post(t, s, "news", "seen")
	pushed := p.Want(`1 3 annal.Peer.message …"seen"…`)
	p.Send("0 1")
	page := p.Ask(`2 4 annal.Channels.history {"channel":"room"}`, `3 4 4 …"three"…`)
	p.Drop()
	restartWithoutIndex(t, s)
	post(t, s, "news", "missed")

	p = dial(t, s.Addr, "client_key=k")
	wantHeartbeat(t, p, "0 1") // 2 has not come
	for _, frame := range []string{published, pushed, page, `1 5 annal.Peer.message …"missed"…`} {
		p.Want(frame)
	}
	p.Send(publishing(3, "room", "three"))
	p.Ask(publishing(2, "room", "two"), "3 6 2 …")
	wantHeartbeat(t, p, "0 4")
	wantStored(t, s, "room", "three two")

	dial(t, s.Addr, "client_key=k&user=other").Ask(publishing(1, "b", "x"), "3 1 1 …")
	successor := dial(t, s.Addr, "client_key=k&last_id=6")
	successor.Ask(publishing(5, "room", "five"), "3 7 5 …")
	successor.Send("0 8")
	successor.Closed(websocket.StatusProtocolError, "…acknowledged 8…")
	for _, query := range []string{"client_key=k&last_id=5", "client_key=k&last_id=8", "client_key=unknown&last_id=1"} {
		dial(t, s.Addr, query).Closed(4009, "reset: …")
	}
}

func TestNothingIsSentOrAcknowledgedBeforeItIsDurable(t *testing.T) {
	t.Parallel()
	for _, query := range []string{"client_key=k", ""} {
		disk := simfs.New()
		s := testserver.StartOn(t, disk)
		p := dial(t, s.Addr, query)
		p.Send("0 0")
		p.Ask(publishing(1, "room", "synced"), "3 1 1 …")
		wantHeartbeat(t, p, "0 1")
		disk.SetHook(failSync)
		p.Send(`2 2 annal.Channels.history {"channel":"room"}`)
		if query != "" { // even a read's answer needs a durable id
			if _, data, err := p.Read(t.Context()); websocket.CloseStatus(err) != websocket.StatusInternalError {
				t.Errorf("got %q, %v; want only the close", data, err)
			}
		} else {
			p.Send(publishing(3, "room", "lost"), "-1")
			for _, want := range []string{`3 2 2 {"Ok"`, "4 3 3 InternalError unavailable", "-1"} {
				if got := p.Any(); !strings.HasPrefix(got, want) {
					t.Errorf("got %q; want %s", got, want)
				}
			}
		}
	}
}

func failSync(op simfs.Op) error {
	if op.Kind == simfs.Sync {
		return syscall.EIO
	}
	return nil
}

func TestWhatIsSentAgainObeysErasure(t *testing.T) {
	t.Parallel()
	const secret = "a secret"
	disk := simfs.New()
	s := testserver.StartOn(t, disk, smallSegments)
	p := dial(t, s.Addr, "client_key=k")
	id := post(t, s, "room", secret)
	p.Ask(`2 1 annal.Channels.subscribe {"channel":"room","history":1}`, "3 1 1 …")
	p.Want("1 2 …" + secret + "…")
	p.Ask(`2 2 annal.Channels.history {"channel":"room"}`, "3 3 2 …"+secret+"…")
	p.Ask(`2 3 annal.Channels.history {"channel":"room","after":"`+secret+`"}`, "4 4 3 ValidationError bad_cursor: …")
	p.Drop()
	wstest.Decode[struct{}](t, wstest.Do(t, "DELETE", s.URL+"/v1/channels/room?erase=true", ""), http.StatusOK)
	for name, data := range disk.Files() {
		if bytes.Contains(data, []byte(secret)) {
			t.Errorf("%s holds the secret", name)
		}
	}
	p = dial(t, s.Addr, "client_key=k&last_id=1")
	p.Want(`1 2 annal.Peer.withheld {"id":"` + id + `"}`)
	p.Want(`3 3 2 {"Ok":{"has_more":false,"messages":[]}}`)
	p.Want("4 4 3 ValidationError bad_cursor")
}

func TestAPageThatEditsHaveOvergrownIsNotSentAgain(t *testing.T) {
	t.Parallel()
	s := testserver.Start(t)
	ids := []string{post(t, s, "room", "a"), post(t, s, "room", "b"), post(t, s, "room", "c"), post(t, s, "room", "d")}
	p := dial(t, s.Addr, "client_key=k")
	p.Ask(`2 1 annal.Channels.history {"channel":"room"}`, `3 1 1 {"Ok"…`)
	p.Drop()
	for _, id := range ids {
		wstest.Do(t, "PATCH", s.URL+"/v1/channels/room/messages/"+id, strings.Repeat("x", 9<<20))
	}
	dial(t, s.Addr, "client_key=k").Want("4 1 1 InternalError too_large: …")
}

func TestAResponderThatHasUnregisteredStillAnswersAfterACut(t *testing.T) {
	t.Parallel()
	s := testserver.Start(t)
	responder, caller := dial(t, s.Addr, "client_key=k"), dial(t, s.Addr, "")
	responder.Ask(`2 1 annal.Services.register {"service":"Math"}`, `3 1 1 {"Ok":null}`)
	caller.Send("2 1 Math.add [2,3]")
	responder.Want("2 2 Math.add [2,3]")
	responder.Ask(`2 2 annal.Services.unregister {"service":"Math"}`, `3 3 2 {"Ok":null}`)
	responder.Drop()
	dial(t, s.Addr, "client_key=k&last_id=3").Send("3 3 2 5")
	caller.Want("3 1 1 5")
	caller.Ask("2 2 Math.add", "4 2 2 ServiceNotFound")
}

func TestAPeerThatNeverAcknowledgesIsBounded(t *testing.T) {
	t.Parallel()
	const window, step, backlog, messages = 1024, 256, 16 << 10, 2000
	s := testserver.StartOn(t, simfs.New())
	publisher := dial(t, s.Addr, "client_key=publisher")
	var sending sync.WaitGroup
	sending.Go(func() {
		for id := range messages {
			publisher.Send(publishing(id+1, "room", "x"))
		}
	})
	for range messages {
		publisher.Want(`3 …{"Ok"…`)
	}
	sending.Wait()

	p := dial(t, s.Addr, "client_key=k")
	p.Ask(`2 1 annal.Channels.subscribe {"channel":"room","since":0}`, "3 1 1 …")
	received := 1
	for ; received < window; received++ {
		p.Next()
	}
	// Pushes have stopped once two answers come with none between them.
	for request, answers := 2, 0; answers < 2; request++ {
		p.Send(fmt.Sprintf("2 %d nobody.home", request))
		for answers, received = answers+1, received+1; p.Next()[0] == '1'; received++ {
			answers = 0
		}
	}
	if received > window+step+3 {
		t.Errorf("%d frames came without an acknowledgement", received)
	}
	p.Ask(fmt.Sprint("0 ", received), fmt.Sprintf("1 %d annal.Peer.message …", received+1))

	page := func(id int) string {
		return fmt.Sprintf(`2 %d annal.Channels.history {"channel":"room","limit":1000}`, id)
	}
	id := messages + 1
	for weight := messages; weight < backlog; weight, id = weight+1000, id+1 {
		publisher.Ask(page(id), "3 …")
	}
	publisher.Send(page(id))
	publisher.Closed(websocket.StatusTryAgainLater, "window_full")
	dial(t, s.Addr, fmt.Sprint("client_key=publisher&last_id=", id-1)).Ask(page(id), fmt.Sprintf("3 %d %d …", id, id))
}

func TestGapsAreBounded(t *testing.T) {
	t.Parallel()
	s := testserver.Start(t)
	p := dial(t, s.Addr, "client_key=k")
	for gap := range 257 {
		p.Send(fmt.Sprintf("1 %d nobody.home", 2*gap+2))
	}
	p.Closed(websocket.StatusPolicyViolation, "too_many_gaps")
}
