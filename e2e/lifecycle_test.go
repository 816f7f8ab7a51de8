package e2e

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"runtime"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/annal-project/annal/internal/wstest"
)

func TestSignalsStopTheServerCleanly(t *testing.T) {
	if runtime.GOOS == "windows" {
		t.Skip("Windows cannot send these signals")
	}
	t.Parallel()
	s := serve(t)
	for i, signal := range []os.Signal{syscall.SIGTERM, os.Interrupt} {
		if i > 0 {
			s.start()
		}
		p := wstest.Dial(t, s.addr, wstest.Text)
		id := p.Send(wstest.Message{Type: "publish", Channel: "room"})
		p.Sync()
		s.signal(signal)
		reason, answers := p.Closed(1001)
		if reason != "server_shutdown" || len(answers) != 1 || answers[0].RefID != id || answers[0].Data().Seq != uint64(i+1) {
			t.Errorf("%v: closed as %q after %v", signal, reason, answers)
		}
		if code := s.wait(); code != 0 {
			t.Errorf("%v: exit code %d", signal, code)
		}
		verify(t, s.data)
	}
}

func TestSecondProcessOnAFolderExits(t *testing.T) {
	t.Parallel()
	s := serve(t)
	code, output := run(t, "serve", "--data", s.data, "--listen", "127.0.0.1:0")
	if code == 0 || !strings.Contains(output, s.data) || !strings.Contains(output, "in use by another process") {
		t.Errorf("exit code %d: %s", code, output)
	}
	wstest.Dial(t, s.addr, wstest.Text).Publish("room", "the first goes on")
}

func TestFlippedBitStopsServeAndVerify(t *testing.T) {
	t.Parallel()
	s := serve(t)
	p := wstest.Dial(t, s.addr, wstest.Text)
	for n := range 20 {
		p.Publish("room", fmt.Sprintf("message %02d", n))
	}
	s.kill()
	verify(t, s.data)

	segments, _ := filepath.Glob(filepath.Join(s.data, "wal", "*.wal"))
	if len(segments) != 1 {
		t.Fatalf("the segments are %v", segments)
	}
	damaged, err := os.ReadFile(segments[0])
	if err != nil {
		t.Fatal(err)
	}
	previous, flipped := bytes.Index(damaged, []byte("message 09")), bytes.Index(damaged, []byte("message 10"))
	damaged[flipped] ^= 1
	if err := os.WriteFile(segments[0], damaged, 0o600); err != nil {
		t.Fatal(err)
	}
	place := regexp.MustCompile(regexp.QuoteMeta(filepath.Base(segments[0])) + ` at offset (\d+)`)
	for _, args := range [][]string{{"verify"}, {"serve", "--listen", "127.0.0.1:0"}} {
		code, output := run(t, append(args, "--data", s.data)...)
		named := place.FindStringSubmatch(output)
		if code == 0 || named == nil {
			t.Fatalf("%s exited with %d: %s", args[0], code, output)
		}
		if offset, _ := strconv.Atoi(named[1]); offset <= previous || offset > flipped {
			t.Errorf("%s names offset %d; the bit is at %d", args[0], offset, flipped)
		}
	}
	if now, err := os.ReadFile(segments[0]); err != nil || !bytes.Equal(now, damaged) {
		t.Errorf("the damaged segment was changed: %v", err)
	}
}
