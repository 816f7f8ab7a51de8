package wsio

import (
	"bytes"
	"context"
	"errors"
	"io"
	"math/rand/v2"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/coder/websocket"

	"github.com/annal-project/annal/protocol/mtw"
)

var background = context.Background()

type starter func(http.Handler) *httptest.Server

func overTCPAndTLS(t *testing.T, test func(*testing.T, starter)) {
	t.Run("tcp", func(t *testing.T) { t.Parallel(); test(t, httptest.NewServer) })
	t.Run("tls", func(t *testing.T) { t.Parallel(); test(t, httptest.NewTLSServer) })
}

func listen(t *testing.T, start starter, writeTimeout time.Duration) (*httptest.Server, <-chan *Conn) {
	accepted := make(chan *Conn, 1)
	server := start(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if conn, err := Accept(w, r, nil, writeTimeout); err == nil {
			accepted <- conn
		}
	}))
	t.Cleanup(server.Close)
	return server, accepted
}

func pair(t *testing.T, start starter, writeTimeout time.Duration) (server, client *Conn) {
	listener, accepted := listen(t, start, writeTimeout)
	client, _, err := Dial(t.Context(), listener.URL, &websocket.DialOptions{HTTPClient: listener.Client()}, writeTimeout) //nolint:bodyclose // it has none
	must(t, err)
	server = <-accepted
	t.Cleanup(server.Abort)
	t.Cleanup(client.Abort)
	return server, client
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func noise(size int) []byte {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{byte(size)}).Read(data)
	return data
}

func expect(t *testing.T, conn *Conn, want []byte) {
	t.Helper()
	_, got, err := conn.ReadMessage(mtw.MaxFrameBody)
	if err != nil || !bytes.Equal(got, want) {
		t.Fatalf("read %d bytes, %v; want another %d", len(got), err, len(want))
	}
}

// spy records the size of each write that reaches the stream.
type spy struct {
	io.Writer
	sizes []int
}

func (s *spy) Write(p []byte) (int, error) {
	s.sizes = append(s.sizes, len(p))
	return s.Writer.Write(p)
}

func spyOn(conn *Conn) *spy {
	s := &spy{Writer: conn.socket.sender}
	conn.socket.sender = s
	return s
}

func TestMessagesOfEverySizeArriveInOrder(t *testing.T) {
	sizes := []int{0, 1, 4095, 4096, 4097, 3, minUngathered, 200 << 10, 100 << 10, 5, maxGathered, maxGathered + 1, 3 << 20, 7}
	overTCPAndTLS(t, func(t *testing.T, start starter) {
		server, client := pair(t, start, time.Minute)
		for _, ends := range [][2]*Conn{{server, client}, {client, server}} {
			for _, held := range []bool{true, false} {
				sent := make(chan error, 1)
				go func() {
					if held {
						ends[0].Hold()
					}
					var err error
					for _, size := range sizes {
						err = errors.Join(err, ends[0].Write(background, websocket.MessageBinary, noise(size)))
					}
					sent <- errors.Join(err, ends[0].Flush())
				}()
				for _, size := range sizes {
					expect(t, ends[1], noise(size))
				}
				must(t, <-sent)
			}
		}
	})
}

func TestHeldMessagesLeaveTogether(t *testing.T) {
	server, client := pair(t, httptest.NewServer, time.Minute)
	for _, ends := range [][2]*Conn{{server, client}, {client, server}} {
		writes := spyOn(ends[0])
		ends[0].Hold()
		for range 100 {
			must(t, ends[0].Write(background, websocket.MessageText, noise(300)))
		}
		before := len(writes.sizes)
		must(t, ends[0].Flush())
		if before != 0 || len(writes.sizes) != 1 || ends[0].socket.gathered != nil {
			t.Fatalf("writes of %v, %d of them before the flush; buffer kept: %v", writes.sizes, before, ends[0].socket.gathered != nil)
		}
		must(t, ends[0].Write(background, websocket.MessageText, noise(300))) // needs no flush
		for range 101 {
			expect(t, ends[1], noise(300))
		}
	}
}

func TestLargeWriteIsNotGathered(t *testing.T) {
	server, client := pair(t, httptest.NewServer, time.Minute)
	go client.ReadMessage(mtw.MaxFrameBody) //nolint:errcheck // only makes room
	writes := spyOn(server)
	server.Hold()
	must(t, server.Write(background, websocket.MessageBinary, noise(1<<20)))
	if len(writes.sizes) != 2 || slices.Max(writes.sizes) <= maxGathered {
		t.Errorf("writes of %v; want the start and then all the rest", writes.sizes)
	}
}

func TestPingsGetThroughBetweenHolds(t *testing.T) {
	server, client := pair(t, httptest.NewServer, time.Minute)
	opened := server.LastRead()
	server.CloseRead(background)
	ctx, pinged := context.WithCancel(t.Context())
	var group sync.WaitGroup
	defer group.Wait()
	group.Go(func() {
		defer pinged()
		for range 50 {
			if err := server.Ping(t.Context()); err != nil {
				t.Error(err)
			}
		}
	})
	group.Go(func() {
		for n := byte(0); ctx.Err() == nil; n++ {
			server.Hold()
			_ = server.Write(background, websocket.MessageBinary, bytes.Repeat([]byte{n}, 5000))
			_ = server.Flush()
		}
		_ = server.Close(websocket.StatusNormalClosure, "")
	})
	for n := byte(0); ; n++ {
		_, data, err := client.ReadMessage(5000)
		if websocket.CloseStatus(err) == websocket.StatusNormalClosure {
			break
		}
		if err != nil || bytes.Count(data, []byte{n}) != 5000 {
			client.Abort()
			t.Fatalf("message %d: %d bytes, %v", n, len(data), err)
		}
	}
	if !server.LastRead().After(opened) {
		t.Error("pongs did not move LastRead")
	}
}

func TestControlFrameDoesNotWaitForABlockedFlush(t *testing.T) {
	near, far := net.Pipe()
	s := newSocket(near, near, time.Minute)
	defer s.abort()
	s.hold()
	_, _ = s.Write([]byte("data"))
	go func() { _ = s.flush() }()
	got := make([]byte, 8)
	_, err := io.ReadFull(far, got[:1])
	must(t, err)
	_, err = s.Write([]byte("ping")) // the flush is stuck on its second byte
	must(t, err)
	if _, err = io.ReadFull(far, got[1:]); err != nil || string(got) != "dataping" {
		t.Errorf("got %q, %v", got, err)
	}
}

func TestClosingHandshakeWhileBothHold(t *testing.T) {
	server, client := pair(t, httptest.NewServer, time.Minute)
	server.Hold()
	client.Hold()
	must(t, server.Write(background, websocket.MessageText, []byte("last")))
	closed := make(chan error)
	go func() { closed <- server.Close(websocket.StatusGoingAway, "bye") }()
	expect(t, client, []byte("last"))
	if _, _, err := client.ReadMessage(10); websocket.CloseStatus(err) != websocket.StatusGoingAway {
		t.Errorf("read: %v", err)
	}
	must(t, <-closed)
}

func TestStalledPeerFailsTheWrite(t *testing.T) {
	overTCPAndTLS(t, func(t *testing.T, start starter) {
		server, _ := pair(t, start, 50*time.Millisecond)
		_, client := pair(t, start, 50*time.Millisecond)
		for _, conn := range []*Conn{server, client} {
			var err error
			for err == nil {
				err = conn.Write(background, websocket.MessageBinary, make([]byte, 1<<20))
			}
			if !errors.Is(err, os.ErrDeadlineExceeded) || !errors.Is(conn.Flush(), os.ErrDeadlineExceeded) {
				t.Errorf("write: %v; flush: %v", err, conn.Flush())
			}
		}
	})
}

func TestSlowPeerOutlastsTheTimeout(t *testing.T) {
	const timeout, pieces = time.Second, 24
	overTCPAndTLS(t, func(t *testing.T, start starter) {
		server, client := pair(t, start, timeout)
		must(t, server.socket.wire.(*net.TCPConn).SetWriteBuffer(64<<10)) // or the kernel would take most of it at once
		go func() {
			_, r, err := client.Reader(background)
			for ; err == nil; time.Sleep(2 * timeout / pieces) {
				_, err = io.CopyN(io.Discard, r, 256<<10)
			}
		}()
		must(t, server.Write(background, websocket.MessageBinary, make([]byte, pieces*256<<10)))
	})
}
