package mtw_test

import (
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/annal-project/annal/internal/simfs"
	"github.com/annal-project/annal/internal/testserver"
	"github.com/annal-project/annal/internal/wstest"
)

// holdSyncs blocks every fsync until release. stuck is closed when the first one waits.
func holdSyncs(t *testing.T, disk *simfs.FS) (stuck <-chan struct{}, release func()) {
	entered, released := make(chan struct{}), make(chan struct{})
	enter := sync.OnceFunc(func() { close(entered) })
	disk.SetHook(func(op simfs.Op) error {
		if op.Kind == simfs.Sync {
			enter()
			<-released
		}
		return nil
	})
	release = sync.OnceFunc(func() { close(released) })
	t.Cleanup(release)
	return entered, release
}

// pingBothWays also shows that nothing else was ready to be sent.
func pingBothWays(t *testing.T, p *wstest.Peer) {
	t.Helper()
	id := p.Send(message{Type: "ping"})
	if e := p.Next(); e.Type != "pong" || e.RefID != id {
		t.Errorf("got %v; want the pong", e)
	}
	if p.Mode != wstest.Text {
		p.SendBinary(wstest.Frame(wstest.FramePing, ""))
		equal(t, "the answer to a ping frame", p.Next().Frame, wstest.FramePong)
	}
}

func TestNothingIsAckedOrDeliveredBeforeTheFsync(t *testing.T) {
	wstest.EachMode(t, func(t *testing.T, mode wstest.Mode) {
		disk := simfs.New()
		s := testserver.StartOn(t, disk)
		p := wstest.Dial(t, s.Addr, mode)
		p.Subscribe("room", `"echo":true`)
		p.Publish("room", "synced") // leaves nothing else to write
		p.Expect("synced")
		stuck, release := holdSyncs(t, disk)
		p.SendRaw(publishing("waiting", "room", "unsynced"))
		<-stuck
		equal(t, "history", stored(t, s, "room"), "synced")
		pingBothWays(t, p)
		release()
		equal(t, "the seq", p.Answer("waiting").Data().Seq, 2)
		p.Expect("unsynced")
	})
}

// Each of these must wait for the disk. A ping sent after it must not.
func TestPingsAreAnsweredWhileTheDiskIsStuck(t *testing.T) {
	t.Parallel()
	for name, waiting := range map[string]message{
		"behind subscribe": {Type: "subscribe", Channel: "room"},
		"behind request":   {Type: "request", Payload: wstest.JSONPayload(`{"action":"channels"}`)},
		"behind connect":   {Type: "connect"},
	} {
		t.Run(name, func(t *testing.T) {
			wstest.EachMode(t, func(t *testing.T, mode wstest.Mode) {
				disk := simfs.New()
				p := wstest.Dial(t, testserver.StartOn(t, disk).Addr, mode, "client_key=tab")
				stuck, release := holdSyncs(t, disk)
				p.SendRaw(publishing("first", "room", "unsynced"))
				<-stuck
				id := p.Send(waiting)
				pingBothWays(t, p)
				release()
				if e := p.Answer(id); e.Type == "error" {
					t.Errorf("got %v", e)
				}
			})
		})
	}
}

func TestDisconnectBehindASlowRequestKeepsItsPlace(t *testing.T) {
	t.Parallel()
	disk := simfs.New()
	s := testserver.StartOn(t, disk)
	p := wstest.Dial(t, s.Addr, wstest.Batch)
	id := p.Connect()
	_, release := holdSyncs(t, disk)
	p.SendRaw(publishing("1", "room", "a"), `{"type":"subscribe","channel":"other"}`, publishing("2", "room", "b"),
		`{"type":"disconnect"}`, publishing("3", "room", "too late"), `{"id":"read","type":"ping"}`)
	p.Answer("read")
	release()
	if _, answers := p.Closed(1000); len(answers) != 3 {
		t.Errorf("the answers are %v", answers)
	}
	disconnectReason(t, s, id)
	equal(t, "history", stored(t, s, "room"), "a b")
}

func TestFailedFsyncRefusesWritesAndKeepsReads(t *testing.T) {
	wstest.EachMode(t, func(t *testing.T, mode wstest.Mode) {
		disk := simfs.New()
		s := testserver.StartOn(t, disk)
		p := wstest.Dial(t, s.Addr, mode)
		p.Publish("room", "kept")
		disk.SetHook(func(op simfs.Op) error { return map[simfs.Kind]error{simfs.Sync: syscall.EIO}[op.Kind] })
		for range 2 {
			refused(t, p.Ask(message{Type: "publish", Channel: "room"}, "error"), 503, "unavailable", syscall.EIO.Error())
			disk.SetHook(nil) // a later good fsync proves nothing
		}
		reader := wstest.Dial(t, s.Addr, mode, "client_key=tab")
		reader.Connect()
		reader.Subscribe("room", `"since":0`)
		reader.Expect("kept")
		equal(t, "history", stored(t, s, "room"), "kept")
	})
}

func TestUnreadableLogClosesTheSubscriber(t *testing.T) {
	wstest.EachMode(t, func(t *testing.T, mode wstest.Mode) {
		disk := simfs.New()
		s := testserver.StartOn(t, disk)
		p := wstest.Dial(t, s.Addr, mode)
		cursor := p.Subscribe("room").Cursor
		p.Drop()
		post(t, s, "room", "on disk")
		s.Restart()
		disk.SetHook(func(op simfs.Op) error { return map[simfs.Kind]error{simfs.Read: syscall.EIO}[op.Kind] })
		p = wstest.Dial(t, s.Addr, mode)
		id := p.Connect()
		p.Subscribe("room", `"history":1`)
		reason, before := p.Closed(1011)
		if reason != "error" || len(before) != 1 || strings.Contains(string(before[0].Raw), s.Config.Data) {
			t.Fatalf("closed as %q after %v", reason, before)
		}
		refused(t, before[0], 500, "internal", syscall.EIO.Error())

		disk.SetHook(nil)
		equal(t, "the logged reason", disconnectReason(t, s, id), "error")
		p = wstest.Dial(t, s.Addr, mode)
		p.Subscribe("room", after(cursor))
		p.Expect("on disk")
	})
}
