package mtw_test

import (
	"bufio"
	"bytes"
	"fmt"
	"io"
	"net"
	"net/http"
	"testing"
	"time"

	"github.com/annal-project/annal/config"
	"github.com/annal-project/annal/internal/testserver"
)

func TestPeerThatDribblesAMessageIsClosed(t *testing.T) {
	server := testserver.Start(t, func(c *config.Config) {
		c.Timeouts.Ping, c.Timeouts.Pong = config.Duration(200*time.Millisecond), config.Duration(200*time.Millisecond)
	})
	socket, err := net.Dial("tcp", server.Addr)
	if err != nil {
		t.Fatal(err)
	}
	defer socket.Close()
	_ = socket.SetDeadline(time.Now().Add(time.Minute))
	fmt.Fprintf(socket, "GET /ws HTTP/1.1\r\nHost: %s\r\nUpgrade: websocket\r\nConnection: Upgrade\r\n"+
		"Sec-WebSocket-Version: 13\r\nSec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\n\r\n", server.Addr)
	reader := bufio.NewReader(socket)
	response, err := http.ReadResponse(reader, nil)
	if err != nil || response.StatusCode != http.StatusSwitchingProtocols {
		t.Fatalf("upgrade: %v, %v", response, err)
	}
	defer response.Body.Close()
	go func() { // never silent, and never done
		pace := time.NewTicker(5 * time.Millisecond)
		defer pace.Stop()
		for next := []byte("\x81\xfe\xff\xff\x00\x00\x00\x00"); ; next = []byte(" ") {
			if _, err := socket.Write(next); err != nil {
				return
			}
			<-pace.C
		}
	}()
	received, _ := io.ReadAll(reader) // it may end in a reset, as the peer is still sending
	if closeFrame := "\x88\x09\x0f\xa0timeout"; !bytes.HasSuffix(received, []byte(closeFrame)) {
		t.Fatalf("got %q, want the close frame for 4000", received)
	}
}
