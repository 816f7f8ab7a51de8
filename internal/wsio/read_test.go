package wsio

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"runtime"
	"testing"
	"time"

	"github.com/coder/websocket"

	"github.com/annal-project/annal/protocol/mtw"
)

func TestOversizedMessageIsSkipped(t *testing.T) {
	server, client := pair(t, httptest.NewServer, time.Minute)
	for _, limit := range []int{10, 4096, 1 << 20} {
		go func() {
			for _, size := range []int{limit + 1, limit, 3 * limit, 1} {
				_ = client.Write(background, websocket.MessageText, noise(size))
			}
		}()
		for _, sizes := range [][2]int{{limit + 1, limit}, {3 * limit, 1}} {
			typ, prefix, err := server.ReadMessage(limit)
			if !errors.Is(err, mtw.ErrTooLarge) || typ != websocket.MessageText || !bytes.Equal(prefix, noise(sizes[0])[:min(sizes[0], 4096)]) {
				t.Fatalf("%d bytes under a limit of %d: %v, %d bytes, %v", sizes[0], limit, typ, len(prefix), err)
			}
			if _, data, err := server.ReadMessage(limit); err != nil || !bytes.Equal(data, noise(sizes[1])) {
				t.Fatalf("%d bytes under a limit of %d: %d bytes, %v", sizes[1], limit, len(data), err)
			}
		}
	}
}

func TestEndlessMessageClosesTheConnection(t *testing.T) {
	server, client := pair(t, httptest.NewServer, time.Minute)
	go func() {
		// A frame by hand, with a mask of zeros, since masking this much is slow under the race detector.
		header := append(binary.BigEndian.AppendUint64([]byte{0x82, 0xff}, maxSkipped+1), 0, 0, 0, 0)
		_, _ = client.socket.Write(header)
		_, _ = client.socket.Write(make([]byte, maxSkipped+1))
	}()
	told := make(chan error)
	go func() {
		_, _, err := client.ReadMessage(10)
		told <- err
	}()
	if _, _, err := server.ReadMessage(10); !errors.Is(err, websocket.ErrMessageTooBig) || errors.Is(err, mtw.ErrTooLarge) {
		t.Errorf("the server's read: %v", err)
	}
	if closed, _ := errors.AsType[websocket.CloseError](<-told); closed.Code != 1009 || closed.Reason != "too_large" {
		t.Errorf("the client was told %v", closed)
	}
}

func TestCutMessageIsAnError(t *testing.T) {
	for name, wire := range map[string]string{
		"after a header":   "\x82\x0a",
		"inside a frame":   "\x82\x0aabc",
		"after a fragment": "\x02\x03abc",
	} {
		server, client := pair(t, httptest.NewServer, time.Minute)
		_, err := server.socket.Write([]byte(wire))
		must(t, err)
		server.Abort()
		if _, data, err := client.ReadMessage(100); !errors.Is(err, io.ErrUnexpectedEOF) {
			t.Errorf("cut %s: got %q, %v", name, data, err)
		}
	}
}

func TestIdleConnectionsAreSmall(t *testing.T) {
	const count = 100
	listener, accepted := listen(t, httptest.NewServer, time.Minute)
	inUse := func() int {
		var stats runtime.MemStats
		runtime.GC()
		runtime.GC() // the second empties the pools
		runtime.ReadMemStats(&stats)
		return int(stats.HeapAlloc)
	}
	before, big := inUse(), noise(100<<10)
	for range count {
		options := &websocket.DialOptions{HTTPHeader: http.Header{"Cookie": {string(bytes.Repeat([]byte("c"), 50<<10))}}}
		client, _, err := Dial(t.Context(), listener.URL, options, time.Minute) //nolint:bodyclose // it has none
		must(t, err)
		server := <-accepted
		defer server.Abort()
		go func() {
			for {
				_, data, err := server.ReadMessage(1 << 20)
				if err != nil {
					return
				}
				server.Hold()
				_ = server.Write(background, websocket.MessageBinary, data)
				_ = server.Flush()
			}
		}()
		must(t, client.Write(background, websocket.MessageBinary, big))
		expect(t, client, big)
		// Keep the socket open, but not the client's side of the memory.
		file, err := client.socket.sender.(*deadlineWriter).conn.(*net.TCPConn).File()
		if err != nil {
			t.Skip(err)
		}
		defer file.Close()
		_ = client.CloseNow()
	}
	each := (inUse() - before) / count
	if t.Logf("%d bytes of heap for each idle connection", each); each > 20<<10 {
		t.Fail()
	}
}
