package wsio

import (
	"bufio"
	"bytes"
	"crypto/sha1"
	"encoding/base64"
	"encoding/binary"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/coder/websocket"
)

const (
	opContinuation, opBinary, opPing, opPong = 0, 2, 9, 10

	upgradeRequest = "GET / HTTP/1.1\r\nHost: x\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n" +
		"Sec-WebSocket-Version: 13\r\nSec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\n\r\n"
)

var boundarySizes = []int{0, 1, 31, 32, 33, 125, 126, 127, MaxUngathered, MaxUngathered + 1, 4090, 4096, 65535, 65536, maxGathered - 1, maxGathered}

// rawFrame shares no code with the package.
func rawFrame(first byte, data []byte, masked bool) []byte {
	frame := []byte{first, byte(len(data))}
	if len(data) > 65535 {
		frame = binary.BigEndian.AppendUint64([]byte{first, 127}, uint64(len(data)))
	} else if len(data) > 125 {
		frame = binary.BigEndian.AppendUint16([]byte{first, 126}, uint16(len(data)))
	}
	var key [4]byte
	if masked {
		key, frame[1] = [4]byte{1, 22, 133, 244}, frame[1]|0x80
		frame = append(frame, key[:]...)
	}
	for i, b := range data {
		frame = append(frame, b^key[i%4])
	}
	return frame
}

// rawClient sends early in the same write as its handshake.
func rawClient(t *testing.T, early []byte) (*Conn, net.Conn) {
	listener, accepted := listen(t, httptest.NewServer, 0)
	peer, err := new(net.Dialer).DialContext(t.Context(), "tcp", listener.Listener.Addr().String())
	must(t, err)
	_, err = peer.Write(append([]byte(upgradeRequest), early...))
	must(t, err)
	conn := <-accepted
	t.Cleanup(func() { conn.Abort(); peer.Close() })
	return conn, peer
}

// rawServer sends early in the same write as its answer to the handshake.
func rawServer(t *testing.T, early []byte) (*Conn, net.Conn) {
	peers := make(chan net.Conn, 1)
	listener := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		peer, _, _ := http.NewResponseController(w).Hijack()
		accept := sha1.Sum([]byte(r.Header.Get("Sec-WebSocket-Key") + "258EAFA5-E914-47DA-95CA-C5AB0DC85B11"))
		fmt.Fprintf(peer, "HTTP/1.1 101 OK\r\nConnection: Upgrade\r\nUpgrade: websocket\r\nSec-WebSocket-Accept: %s\r\n\r\n%s", base64.StdEncoding.EncodeToString(accept[:]), early)
		peers <- peer
	}))
	t.Cleanup(listener.Close)
	conn, _, err := Dial(t.Context(), listener.URL, nil, 0) //nolint:bodyclose // it has none
	must(t, err)
	peer := <-peers
	t.Cleanup(func() { conn.Abort(); peer.Close() })
	return conn, peer
}

func onBothSides(t *testing.T, test func(t *testing.T, connect func(*testing.T, []byte) (*Conn, net.Conn), peerMasks bool)) {
	t.Run("server", func(t *testing.T) { test(t, rawClient, true) })
	t.Run("client", func(t *testing.T) { test(t, rawServer, false) })
}

func TestAnyMixOfFramesIsReadHoweverItArrives(t *testing.T) {
	onBothSides(t, func(t *testing.T, connect func(*testing.T, []byte) (*Conn, net.Conn), masked bool) {
		for seed := range uint64(20) {
			rng := rand.New(rand.NewPCG(seed, 1))
			var wire []byte
			var messages [][]byte
			for range 150 {
				size := rng.IntN(400)
				if rng.IntN(25) == 0 {
					size = boundarySizes[rng.IntN(len(boundarySizes))]
				}
				rest, op := noise(size), byte(opBinary)
				for messages = append(messages, rest); rng.IntN(6) == 0; op = opContinuation {
					cut := rng.IntN(len(rest) + 1)
					wire, rest = append(wire, rawFrame(op, rest[:cut], masked)...), rest[cut:]
				}
				if rng.IntN(8) == 0 {
					wire = append(wire, rawFrame(0x80|opPong, noise(rng.IntN(126)), masked)...)
				}
				wire = append(wire, rawFrame(0x80|op, rest, masked)...)
			}
			early := []int{0, 1, 300, 6000}[seed%4]
			conn, peer := connect(t, wire[:early])
			go func() {
				for rest := wire[early:]; len(rest) > 0; {
					n := min(len(rest), 1+rng.IntN(1<<rng.IntN(15)))
					if _, err := peer.Write(rest[:n]); err != nil {
						return
					}
					rest = rest[n:]
				}
			}()
			for _, want := range messages {
				expect(t, conn, want)
			}
		}
	})
}

func TestFramesThatBreakTheProtocolEndTheConnection(t *testing.T) {
	onBothSides(t, func(t *testing.T, connect func(*testing.T, []byte) (*Conn, net.Conn), masked bool) {
		bad := map[string][]byte{
			"reserved bit":       rawFrame(0xa0|opBinary, []byte("x"), masked),
			"stray continuation": rawFrame(0x80|opContinuation, []byte("x"), masked),
			"unknown type":       rawFrame(0x83, []byte("x"), masked),
			"negative length":    append([]byte{0x80 | opBinary, 0xff}, bytes.Repeat([]byte{0xff}, 12)...),
		}
		if masked {
			bad["unmasked"] = rawFrame(0x80|opBinary, []byte("x"), false)
		}
		for name, frame := range bad {
			conn, _ := connect(t, append(rawFrame(0x80|opBinary, []byte("good"), masked), frame...))
			expect(t, conn, []byte("good"))
			if _, data, err := conn.ReadMessage(100); err == nil {
				t.Errorf("%s: read %q", name, data)
			}
		}
	})
}

func TestTheLibraryReadsWhatIsFramedHere(t *testing.T) {
	server, client := pair(t, httptest.NewServer, 0)
	for _, ends := range [][2]*Conn{{server, client}, {client, server}} {
		for _, size := range boundarySizes {
			written := make(chan error, 1)
			go func() { written <- ends[0].Write(background, websocket.MessageText, noise(size)) }()
			typ, got, err := ends[1].Read(background)
			if must(t, <-written); err != nil || typ != websocket.MessageText || !bytes.Equal(got, noise(size)) {
				t.Fatalf("%d bytes arrived as %d of type %v: %v", size, len(got), typ, err)
			}
		}
	}
}

func TestTryWriteNeitherWaitsNorTearsAMessage(t *testing.T) {
	conn, peer := rawClient(t, nil)
	if conn.socket.direct == nil {
		t.Skip("this platform has no direct socket")
	}
	var want []byte
	for flushed := true; flushed; { // until the peer, which is not reading, has no more room
		var taken bool
		message := noise(3000 + len(want)%7)
		if taken, flushed = conn.TryWrite(websocket.MessageBinary, message); !taken {
			t.Fatal("an idle connection did not take a message")
		}
		want = append(want, rawFrame(0x80|opBinary, message, false)...)
	}
	if taken, _ := conn.TryWrite(websocket.MessageBinary, []byte("too soon")); taken {
		t.Fatal("it took a message while one was unfinished")
	}
	written := make(chan error, 1)
	go func() { written <- conn.Write(background, websocket.MessageBinary, []byte("last")) }()
	want = append(want, rawFrame(0x80|opBinary, []byte("last"), false)...)

	r := bufio.NewReader(peer)
	response, err := http.ReadResponse(r, nil)
	must(t, err)
	defer response.Body.Close()
	got := make([]byte, len(want))
	_, err = io.ReadFull(r, got)
	if must(t, err); !bytes.Equal(got, want) {
		t.Fatal("the bytes that arrived are not the frames that were written")
	}
	must(t, <-written)
}

func TestPongDoesNotWaitForABlockedWrite(t *testing.T) {
	conn, peer := rawServer(t, nil)
	stuck := stuckWriter{make(chan struct{}), make(chan struct{})}
	conn.socket.sender = stuck
	written := make(chan error, 1)
	go func() { written <- conn.Write(background, websocket.MessageBinary, noise(2*MaxUngathered)) }()
	<-stuck.entered
	_, err := peer.Write(append(rawFrame(0x80|opPing, nil, false), rawFrame(0x80|opBinary, []byte("after"), false)...))
	must(t, err)
	expect(t, conn, []byte("after"))
	close(stuck.released)
	must(t, <-written)
}

// stuckWriter closes entered when it is written to, and waits for released.
type stuckWriter struct{ entered, released chan struct{} }

func (w stuckWriter) Write(p []byte) (int, error) {
	select {
	case <-w.entered:
	default:
		close(w.entered)
	}
	<-w.released
	return len(p), nil
}

func TestNoMessageFollowsACloseFrame(t *testing.T) {
	conn, peer := rawClient(t, nil)
	lookalike := bytes.Repeat(rawFrame(closeFrame, nil, false), MaxUngathered) // whichever way the library cuts it
	conn.Hold()
	must(t, conn.Write(background, websocket.MessageBinary, lookalike))
	must(t, conn.Write(background, websocket.MessageBinary, []byte("before")))
	_, err := conn.socket.Write(rawFrame(closeFrame, nil, false)) // as the library answers the peer's
	must(t, err)
	if err := conn.Write(background, websocket.MessageBinary, []byte("after")); err == nil {
		t.Error("Write took a message")
	}
	must(t, conn.Flush())
	if taken, _ := conn.TryWrite(websocket.MessageBinary, []byte("after")); taken {
		t.Error("TryWrite took a message")
	}
	conn.Abort()
	got, err := io.ReadAll(peer)
	if must(t, err); !bytes.HasSuffix(got, append(rawFrame(0x80|opBinary, []byte("before"), false), closeFrame, 0)) {
		t.Fatalf("the stream ends in %q", got[max(len(got)-20, 0):])
	}
}
