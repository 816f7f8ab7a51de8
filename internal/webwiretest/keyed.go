package webwiretest

import (
	"context"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/coder/websocket"

	"github.com/annal-project/annal/internal/wsio"
)

// cuttingProxy forwards to addr, and cuts each connection after a random number of bytes in
// one direction or the other. It returns its own address.
func cuttingProxy(t *testing.T, addr string, rng *rand.Rand) string {
	listener, err := new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = listener.Close() })
	forward := func(to, from net.Conn, bytes int64) {
		_, _ = io.CopyN(to, from, bytes)
		_, _ = to.Close(), from.Close()
	}
	go func() {
		for near, err := listener.Accept(); err == nil; near, err = listener.Accept() {
			if far, err := new(net.Dialer).DialContext(t.Context(), "tcp", addr); err != nil {
				_ = near.Close()
			} else {
				go forward(far, near, 200+rng.Int64N(4000))
				go forward(near, far, 200+rng.Int64N(12000))
			}
		}
	}()
	return listener.Addr().String()
}

// passing are the ways to end after which a peer reconnects: a cut, a shutdown, a failed disk, a takeover.
var passing = []websocket.StatusCode{-1, websocket.StatusGoingAway, websocket.StatusInternalError, 4008}

// keyed is a peer that keeps the protocol's promises as awkwardly as it may: it repeats and
// reorders its frames, acknowledges seldom, and does not always say what it last received.
type keyed struct {
	addr, key string
	rng       *rand.Rand
	// handle is given each of the server's frames once, as its four fields.
	handle func(kind, id, target, data string) error

	// sent and received are by id, less one. Of sent, it never repeats what has been acknowledged.
	sent, received []string
	written, acked int
	// told is the highest id that it may have acknowledged.
	told int

	connections, repeats int
}

// send queues a frame and returns its id.
func (k *keyed) send(kind, rest string) string {
	id := strconv.Itoa(len(k.sent) + 1)
	k.sent = append(k.sent, kind+" "+id+" "+rest)
	return id
}

// run reconnects until ctx ends, or the server breaks a promise.
func (k *keyed) run(ctx context.Context) error {
	for ctx.Err() == nil {
		url := "ws://" + k.addr + "/webwire?client_key=" + k.key
		if k.rng.IntN(3) > 0 {
			k.told += k.rng.IntN(len(k.received) - k.told + 1)
			url += "&last_id=" + strconv.Itoa(k.told)
		}
		// The library alone would pass off a message that was cut short as whole.
		conn, _, err := wsio.Dial(ctx, url, nil, 0) //nolint:bodyclose // the library does
		if err != nil {
			time.Sleep(2 * time.Millisecond) // the server is restarting
			continue
		}
		k.connections++
		err = k.converse(ctx, conn)
		if _ = conn.CloseNow(); err != nil {
			return fmt.Errorf("%s: %w", k.key, err)
		}
	}
	return nil
}

func (k *keyed) converse(ctx context.Context, conn *wsio.Conn) error {
	write := func(frame string) { _ = conn.Write(ctx, websocket.MessageText, []byte(frame)) } // the read fails too
	k.written = k.acked
	for last := 0; ; {
		for _, i := range k.rng.Perm(len(k.sent) - k.written) {
			if write(k.sent[k.written+i]); k.rng.IntN(10) == 0 {
				write(k.sent[k.written+i])
			}
		}
		if k.written = len(k.sent); k.rng.IntN(12) == 0 {
			k.told = len(k.received)
			write("0 " + strconv.Itoa(k.told))
		}
		_, data, err := conn.Read(ctx)
		if code := websocket.CloseStatus(err); !slices.Contains(passing, code) {
			return err
		} else if err != nil || string(data) == "-1" {
			return nil
		}
		if last, err = k.receive(string(data), last); err != nil {
			return fmt.Errorf("%w, in the frame %q", err, data)
		}
	}
}

// receive is given and returns the id of this connection's last frame, or 0.
func (k *keyed) receive(frame string, last int) (int, error) {
	fields := append(strings.SplitN(frame, " ", 4), "", "", "")
	id, err := strconv.Atoi(fields[1])
	switch {
	case err != nil:
	case fields[0] == "0" && (id < k.acked || id > len(k.sent)):
		err = fmt.Errorf("the heartbeat is outside %d to %d", k.acked, len(k.sent))
	case fields[0] == "0":
		k.acked = id
		return last, nil
	case last > 0 && id != last+1, last == 0 && id > k.told+1:
		err = fmt.Errorf("an id was skipped after %d, with %d acknowledged", last, k.told)
	case id <= len(k.received):
		if k.repeats++; frame != k.received[id-1] {
			err = fmt.Errorf("that id was %q before", k.received[id-1])
		}
	default:
		k.received = append(k.received, frame)
		err = k.handle(fields[0], fields[1], fields[2], fields[3])
	}
	return id, err
}
