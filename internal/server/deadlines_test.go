package server_test

import (
	"bufio"
	"errors"
	"io"
	"net"
	"net/http"
	"os"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/annal-project/annal/config"
	"github.com/annal-project/annal/internal/testserver"
	"github.com/annal-project/annal/internal/wstest"
)

func impatient(c *config.Config) {
	c.Timeouts.Auth, c.Timeouts.Write = config.Duration(time.Second), config.Duration(time.Second)
}

func dialTCP(t *testing.T, addr string) net.Conn {
	t.Helper()
	conn, err := net.Dial("tcp", addr)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = conn.Close() })
	_ = conn.SetDeadline(time.Now().Add(wstest.Patience))
	return conn
}

func TestSlowStrangersAreDropped(t *testing.T) {
	t.Parallel()
	plain := testserver.Start(t, testserver.WithAuth, impatient)
	secure := testserver.Start(t, testserver.WithAuth, impatient, func(c *config.Config) { c.TLS = testserver.NewCertificate(t) })
	const withBody, probe = " HTTP/1.1\r\nHost: a\r\nContent-Length: 100000\r\n", "GET /healthz HTTP/1.1\r\nHost: a\r\n\r\n"
	var peers sync.WaitGroup
	for name, peer := range map[string]struct{ addr, first, again string }{
		"headers":             {plain.Addr, "GET / HTTP/1.1\r\nX: ", "x"},
		"refused body":        {plain.Addr, "POST " + room + withBody + "\r\n", "x"},
		"unrouted body":       {plain.Addr, "POST /nothing" + withBody + "\r\n", "x"},
		"foreign page's body": {plain.Addr, "POST " + room + withBody + "Origin: https://elsewhere.test\r\n\r\n", "x"},
		"body of OPTIONS *":   {plain.Addr, "OPTIONS *" + withBody + "\r\n", "x"},
		"OPTIONS * for ever":  {plain.Addr, "", "OPTIONS * HTTP/1.1\r\nHost: a\r\n\r\n"},
		"probes for ever":     {plain.Addr, "", probe},
		"TLS handshake":       {secure.Addr, "\x16\x03\x01\x3f\xff", "\x01"},
	} {
		conn := dialTCP(t, peer.addr)
		peers.Go(func() {
			_, err := io.WriteString(conn, peer.first)
			for pace := time.Tick(20 * time.Millisecond); err == nil; <-pace {
				_, err = io.WriteString(conn, peer.again)
			}
			if errors.Is(err, os.ErrDeadlineExceeded) {
				t.Errorf("%s: the connection is still open", name)
			}
		})
	}
	peers.Wait()
}

func TestAnswersThatAreNeverReadEndTheConnection(t *testing.T) {
	t.Parallel()
	conn := dialTCP(t, testserver.Start(t, impatient).Addr) // in open mode, so that only the write deadline can end it
	requests := strings.Repeat("GET /nothing HTTP/1.1\r\nHost: localhost\r\n\r\n", 100)
	var err error
	for err == nil {
		_, err = io.WriteString(conn, requests)
	}
	if errors.Is(err, os.ErrDeadlineExceeded) {
		t.Error("the connection is still open")
	}
}

func TestAdmittedPeersOutliveTheDeadlines(t *testing.T) {
	t.Parallel()
	s := testserver.Start(t, testserver.WithAuth, impatient)
	socket := wstest.Dial(t, s.Addr, wstest.Text, "token="+s.Token(map[string]any{"sub": "ada", "publish": "room"}))
	events, err := wstest.Start("GET", s.URL+"/v1/channels/room/events", "", asAdmin(s))
	if err != nil {
		t.Fatal(err)
	}
	defer events.Body.Close()

	// A profile takes longer than either deadline, which is also the wait for the others.
	conn := dialTCP(t, s.Addr)
	answers := bufio.NewReader(conn)
	for _, path := range []string{"/debug/pprof/trace?seconds=1.5", room} {
		_, _ = io.WriteString(conn, "GET "+path+" HTTP/1.1\r\nHost: a\r\n"+asAdmin(s)+"\r\n\r\n")
		response, err := http.ReadResponse(answers, nil)
		if err != nil {
			t.Fatal(err)
		}
		_, err = io.Copy(io.Discard, response.Body)
		if response.Body.Close(); err != nil || response.StatusCode != 200 || response.Close {
			t.Fatalf("%s: got %s %v, %v", path, response.Status, response.Header, err)
		}
	}
	socket.Publish("room", "still here")
	for lines := bufio.NewScanner(events.Body); !strings.Contains(lines.Text(), "still here"); {
		if !lines.Scan() {
			t.Fatalf("the event stream ended: %v", lines.Err())
		}
	}
}
