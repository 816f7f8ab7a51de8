package rcp_test

import (
	"crypto/tls"
	"crypto/x509"
	"os"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/annal-project/annal/config"
	"github.com/annal-project/annal/internal/rcptest"
	"github.com/annal-project/annal/internal/testserver"
	"github.com/annal-project/annal/internal/wstest"
	"github.com/annal-project/annal/protocol/rcp"
)

func TestHelloAndLines(t *testing.T) {
	s := start(t)
	c := s.dial()
	c.Refused(rcp.UnsupportedProtocol, "HELLO", `{"protocol_version":2}`)
	want(t, c.Do("HELLO", `{"protocol_version":1,"client_name":null,"wire_modes":["x","jsonl","binary_json"],"features":["batch","x"]}`), "wire_mode", "jsonl", "features", `["batch"]`)
	c.Mode = rcp.Lines
	c.Auth("anything").Define("switch", "lamp")
	c.Refused(rcp.AuthFailed, "AUTH", `{"method":"bearer","token":""}`)
	c.Do("WATCH_ALL", "{}")
	s.dial().Flip("lamp", "{\"a\":\n[1,\r\n2]}")
	want(t, c.Event(), "ctx", `{"a":[1,2]}`)

	plain := s.dial()
	plain.Mode = rcp.Lines
	want(t, plain.Do("PING", "{}"), "pong", "true")
	want(t, plain.Do("BYE", "{}"), "goodbye", "true")
	plain.WantClosed()
}

func TestBadInput(t *testing.T) {
	s := start(t)
	s.dial().Define("switch", "lamp")
	frame := func(payload string) string { return string(rcp.Binary.Append(nil, []byte(payload))) }
	fatal := []string{"GET / HTTP/1.1\r\n\r\n", frame("{"), frame("[]"), frame(`{"id":1}`), frame("{\"id\":\"\xff\"}"), frame(strings.Repeat("[", 1<<16)),
		"RCPX\x00\x01\x00\x01\x00\x00\x01\x00\x00\x01none"}
	for _, input := range fatal {
		c := s.dial()
		id, _ := c.Send("APPLY_EVENT", `{"instance_id":"lamp","event":"FLIP"}`)
		_, _ = c.Write([]byte(input))
		reply, _ := c.Next() // what came before is still answered
		want(t, reply, "id", id, "status", "ok")
		c.WantClosed()
	}
	c := s.dial()
	for _, request := range [][2]string{
		{"ping", "{}"}, {"PING", "[]"}, {"GET_INSTANCE", "{}"}, {"GET_INSTANCE", `{"instance_id":"a\u0000"}`}, {"WAL_READ", `{"from_offset":-1}`},
		{"GET_MACHINE", `{"machine":"switch","version":4294967296}`}, {"WATCH_ALL", `{"events":[1]}`}, {"BATCH", `{"ops":[1]}`}, {"BATCH", `{"ops":{}}`},
		{"APPLY_EVENT", `{"instance_id":"lamp","event":"FLIP","expected_wal_offset":"1"}`},
		{"APPLY_EVENT", `{"instance_id":"lamp","event":"FLIP","payload":` + strings.Repeat("[", 65) + strings.Repeat("]", 65) + `}`},
	} {
		want(t, c.Refused(rcp.BadRequest, request[0], "%s", request[1]), "retryable", "false")
	}
	want(t, c.Do("WAL_STATS", "{}"), "entry_count", strconv.Itoa(2+len(fatal)))
}

func TestAWebPageCannotSendCommandsInARequestBody(t *testing.T) {
	s := start(t)
	owner := s.dial()
	owner.Define("switch", "lamp")
	const body = "\n" + `{"type":"request","id":"1","op":"APPLY_EVENT","params":{"instance_id":"lamp","event":"FLIP"}}` + "\n"
	for _, method := range []string{"POST", "RCPX"} {
		c := s.dial()
		_, _ = c.Write([]byte(method + " / HTTP/1.1\r\nHost: localhost\r\nContent-Type: text/plain\r\n\r\n" + body))
		c.WantClosed()
		want(t, owner.Get("lamp"), "state", "off")
	}
}

func TestPipelinedRequestsKeepTheirOrder(t *testing.T) {
	c := start(t).dial()
	c.Define("switch", "lamp")
	const count = 400
	go func() {
		for i := range count {
			if i%20 == 19 {
				_, _ = c.Send("GET_INSTANCE", `{"instance_id":"lamp"}`)
			} else {
				_, _ = c.Send("APPLY_EVENT", `{"instance_id":"lamp","event":"FLIP","payload":{"n":%d}}`, i)
			}
		}
	}()
	for i := range count {
		reply, err := c.Next()
		if err != nil {
			t.Fatal(err)
		}
		want(t, reply, "id", strconv.Itoa(i+3))
		want(t, reply.Object("result").Object("ctx"), "n", strconv.Itoa(i-(i%20)/19))
	}
}

func TestStrangersAndIdlePeersAreDropped(t *testing.T) {
	s := start(t, testserver.WithAuth, func(cfg *config.Config) { cfg.Timeouts.Auth = config.Duration(time.Second) })
	silent, large, talkative := s.dial(), s.dial(), s.dial()
	_, _ = large.Send("PING", `{"a":%q}`, strings.Repeat("x", 16<<10))
	large.WantClosed()
	for range 16 {
		talkative.Refused(rcp.Unauthorized, "WATCH_ALL", "{}")
	}
	_, _ = talkative.Send("PING", "{}")
	talkative.WantClosed()
	silent.WantClosed()

	s.Config.Auth, s.Config.RCP.Idle = config.Default().Auth, config.Duration(300*time.Millisecond)
	s.Restart()
	watcher := s.dial()
	watcher.Do("WATCH_ALL", "{}")
	idle := s.dial()
	idle.Do("PING", "{}")
	idle.WantClosed()
	watcher.Do("PING", "{}")
}

func TestWatches(t *testing.T) {
	s := start(t)
	c, w := s.dial(), s.dial()
	c.Define("a", "one", "two")
	c.Define("b", "three")
	first, second := c.Flip("one", `{"n":1}`), c.Flip("one", "[1]")
	watch := w.Do("WATCH_INSTANCE", `{"instance_id":"one","from_offset":%s}`, first["wal_offset"])
	want(t, watch, "current_state", "off", "current_wal_offset", second.Text("wal_offset"))
	want(t, w.Event(), "subscription_id", watch.Text("subscription_id"), "machine", "a", "version", "1", "event", "FLIP",
		"from_state", "off", "to_state", "on", "wal_offset", first.Text("wal_offset"), "payload", `{"n":1}`, "ctx", `{"n":1}`)
	c.Flip("two", "null")
	third := c.Flip("one", "null")
	want(t, w.Event(), "wal_offset", second.Text("wal_offset"), "payload", "null")
	want(t, w.Event(), "wal_offset", third.Text("wal_offset"))
	want(t, w.Do("UNWATCH", `{"subscription_id":%s}`, watch["subscription_id"]), "removed", "true")
	want(t, w.Do("UNWATCH", `{"subscription_id":%s}`, watch["subscription_id"]), "removed", "false")

	want(t, w.Do("WATCH_ALL", `{"machines":["b","c"],"events":["FLIP"],"from_states":["on"],"to_states":[],"include_ctx":false}`), "wal_offset", third.Text("wal_offset"))
	c.Flip("one", "null")
	c.Flip("three", "null")
	wanted := c.Flip("three", `{"n":2}`)
	want(t, w.Event(), "wal_offset", wanted.Text("wal_offset"), "ctx", "")
}

// The watcher reads nothing until far more is waiting than the sockets hold.
func TestSlowWatcherLosesNothing(t *testing.T) {
	s := start(t)
	c, w := s.dial(), s.dial()
	c.Define("switch", "lamp")
	c.Flip("lamp", `{"pad":"`+strings.Repeat("x", 8<<10)+`"}`)
	flips := strings.Repeat(`,{"op":"APPLY_EVENT","params":{"instance_id":"lamp","event":"FLIP"}}`, 100)[1:]
	for round := range 12 {
		if c.Do("BATCH", `{"ops":[%s]}`, flips); round == 1 {
			w.Do("WATCH_ALL", `{"from_offset":0}`)
		}
	}
	var last uint64
	for range 1201 {
		offset := w.Event().Uint("wal_offset")
		if offset <= last {
			t.Fatalf("offset %d follows %d", offset, last)
		}
		last = offset
	}
	want(t, c.Get("lamp"), "last_wal_offset", strconv.FormatUint(last, 10))
}

func TestPeerThatStopsReadingIsCut(t *testing.T) {
	s := start(t, func(cfg *config.Config) { cfg.Timeouts.Write = config.Duration(200 * time.Millisecond) })
	c := s.dial()
	c.Define("switch", "lamp")
	c.Flip("lamp", `{"pad":"`+strings.Repeat("x", 200<<10)+`"}`)
	for range 200 {
		_, _ = c.Send("GET_INSTANCE", `{"instance_id":"lamp"}`)
	}
	wstest.Eventually(t, "it is cut", func() bool {
		return len(wstest.Get[rcptest.Fields](t, s.URL+"/v1/log?door=rcp&kind=disconnect").List("records")) == 1
	})
}

func TestTLS(t *testing.T) {
	t.Parallel()
	files, roots := testserver.NewCertificate(t), x509.NewCertPool()
	if pem, err := os.ReadFile(files.CertFile); err != nil || !roots.AppendCertsFromPEM(pem) {
		t.Fatalf("read the certificate: %v", err)
	}
	s := testserver.Start(t, withRCP, func(cfg *config.Config) { cfg.TLS = files })
	socket, err := (&tls.Dialer{Config: &tls.Config{RootCAs: roots}}).DialContext(t.Context(), "tcp", s.Config.RCP.Listen)
	if err != nil {
		t.Fatal(err)
	}
	c := rcptest.Over(t, socket)
	c.Define("switch", "lamp")
	s.Stop()
	c.WantClosed()
}
