package httpapi_test

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/annal-project/annal/config"
	"github.com/annal-project/annal/internal/testserver"
	"github.com/annal-project/annal/internal/wstest"
)

const (
	room       = "/v1/channels/room/messages"
	curlsForm  = "Content-Type: application/x-www-form-urlencoded"
	jsonHeader = "Content-Type: application/json"
)

func equal[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s is %.300s; want %.300s", what, fmt.Sprintf("%+v", got), fmt.Sprintf("%+v", want))
	}
}

// post publishes each text, and returns the ids.
func post(t *testing.T, s *testserver.Server, channel string, texts ...string) (ids []string) {
	t.Helper()
	for _, text := range texts {
		ids = append(ids, wstest.Decode[wstest.Data](t, wstest.Do(t, "POST", s.URL+"/v1/channels/"+channel+"/messages", text), 201).ID)
	}
	return ids
}

func nothingStored(t *testing.T, s *testserver.Server) {
	t.Helper()
	equal(t, "the number of messages", len(wstest.Get[wstest.Log](t, s.URL+"/v1/log?kind=publish").Records), 0)
}

// rawRequest sends a POST's headers and what follows them, for what net/http would not send.
func rawRequest(t *testing.T, s *testserver.Server, rest string, halfClose bool) wstest.Response {
	t.Helper()
	conn, err := net.Dial("tcp", s.Addr)
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close()
	_ = conn.SetDeadline(time.Now().Add(wstest.Patience))
	fmt.Fprintf(conn, "POST %s HTTP/1.1\r\nHost: %s\r\n%s", room, s.Addr, rest)
	if halfClose {
		_ = conn.(*net.TCPConn).CloseWrite()
	}
	response, err := http.ReadResponse(bufio.NewReader(conn), nil)
	if err != nil {
		t.Fatal(err)
	}
	defer response.Body.Close()
	body, _ := io.ReadAll(response.Body)
	return wstest.Response{Status: response.StatusCode, Header: response.Header, Body: string(body)}
}

func TestContentTypeChoosesThePayload(t *testing.T) {
	t.Parallel()
	const exact = `{"z":18446744073709551615, "a":"<世界>"}`
	s := testserver.Start(t)
	reader := wstest.Dial(t, s.Addr, wstest.Framed)
	reader.Subscribe("room")
	for i, c := range []struct{ header, body, kind, data string }{
		{jsonHeader, exact + "\r\n", "Json", exact},
		{jsonHeader, "\xef\xbb\xbf7", "Json", "7"},
		{jsonHeader, "\xff\xfe[\x00]\x00", "Json", "[]"},
		{"Content-Type: Application/LD+JSON; charset=utf-8", `"a"`, "Json", `"a"`},
		{"Content-Type: text/plain", "{}", "Text", `"{}"`},
		{"Content-Type: text/csv; charset=ISO-8859-1", "caf\xe9\n", "Text", `"café\n"`},
		{"Content-Type: text/plain", "", "Text", `""`},
		{curlsForm, "a=b+c&d=%20", "Text", `"a=b+c&d=%20"`},
		{curlsForm, exact, "Json", exact},
		{curlsForm, "42", "Text", `"42"`},
		{curlsForm, "[note] שלום", "Text", `"[note] שלום"`},
		{curlsForm, "", "None", ""},
		{"Accept: */*", "[1]", "Json", "[1]"},
		{"Content-Type: image/png", "\x00\xff\xfe\x80", "Binary", `"AP/+gA=="`},
	} {
		receipt := wstest.Decode[wstest.Data](t, wstest.Do(t, "POST", s.URL+room+"?user=ann", c.body, c.header), 201)
		e := reader.Next()
		equal(t, fmt.Sprintf("the payload of %q", c.body), e.Payload.Kind+" "+string(e.Payload.Data), c.kind+" "+c.data)
		equal(t, "the receipt", receipt, wstest.Data{ID: e.ID, Seq: uint64(i + 1)})
		equal(t, "the metadata", e.Metadata, wstest.Metadata{Seq: receipt.Seq, Sender: "ann"})
	}
}

func TestIdempotencyKey(t *testing.T) {
	t.Parallel()
	const key = "Idempotency-Key: k"
	s := testserver.Start(t)
	want := wstest.Decode[wstest.Data](t, wstest.Do(t, "POST", s.URL+room, "a", key), 201)
	want.Duplicate = true
	equal(t, "the repeat", wstest.Decode[wstest.Data](t, wstest.Do(t, "POST", s.URL+room, "a", key), 200), want)
	wstest.Do(t, "POST", s.URL+room, "b", key).Problem(t, 409, "key_reused")
	equal(t, "another user's seq", wstest.Decode[wstest.Data](t, wstest.Do(t, "POST", s.URL+room+"?user=bob", "b", key), 201).Seq, 2)
}

func TestEveryErrorIsAProblemThatNamesItsCause(t *testing.T) {
	t.Parallel()
	const foreign = "01KCX0J5T2000000000YKQ3W8D"
	s := testserver.Start(t, func(c *config.Config) { c.Limits.MaxMessageSize = 1 << 10 })
	for _, c := range []struct {
		request, header, body string
		status                int
		reason, cause         string
	}{
		{"POST " + room, jsonHeader, `{"a":`, 400, "bad_request", "JSON"},
		{"POST " + room, jsonHeader, "", 400, "bad_request", "JSON"},
		{"POST " + room, jsonHeader, "\"\xff\"", 400, "bad_request", "UTF-8"},
		{"POST " + room, jsonHeader, strings.Repeat("[", 500) + strings.Repeat("]", 500), 400, "bad_request", "nest"},
		{"POST " + room, "Content-Type: text/plain", "\xff", 400, "bad_request", "UTF-8"},
		{"POST " + room, curlsForm, "\xff", 400, "bad_request", "application/octet-stream"},
		{"POST " + room, "Content-Type: text/plain; charset=klingon", "a", 400, "bad_request", "klingon"},
		{"POST " + room, "Content-Type: /", "a", 400, "bad_request", "Content-Type"},
		{"POST " + room, "Content-Encoding: gzip", "a", 400, "bad_request", "Content-Encoding"},
		{"POST " + room, "Idempotency-Key: " + strings.Repeat("k", 257), "a", 400, "bad_request", "idempotency"},
		{"POST " + room, "", strings.Repeat("x", 1<<10+1), 413, "too_large", "1024"},
		{"POST " + room, "", strings.Repeat("x", 11<<20), 413, "too_large", "1024"},
		{"POST " + room + "?limit=1", "", "a", 400, "bad_request", "limit"},
		{"POST " + room + "?user=%00", "", "a", 400, "bad_request", "user"},
		{"POST /v1/channels/_own/messages", "", "a", 403, "forbidden", "_"},
		{"POST /v1/channels/a.*/messages", "", "a", 400, "bad_channel", "*"},
		{"POST /v1/channels/%FF/messages", "", "a", 400, "bad_channel", "UTF-8"},
		{"POST /v1/channels/%2E%2E/messages", "", "a", 400, "bad_channel", ".."},
		{"POST /v1/channels//messages", "", "a", 404, "not_found", "route"},
		{"GET " + room + "?after=x", "", "", 400, "bad_cursor", "after"},
		{"GET " + room + "?before=" + foreign + "0", "", "", 400, "bad_cursor", "before"},
		{"GET " + room + "?since=soon", "", "", 400, "bad_cursor", "since"},
		{"GET " + room + "?after=" + foreign, "", "", 409, "reset", "cursor"},
		{"GET " + room + "?since=0&after=" + foreign, "", "", 400, "bad_request", "only one"},
		{"GET " + room + "?limit=0", "", "", 400, "bad_request", "limit"},
		{"GET " + room + "?limit=1001", "", "", 400, "bad_request", "1000"},
		{"GET " + room + "?limit=1&limit=2", "", "", 400, "bad_request", "more than once"},
		{"GET " + room + "?afer=1", "", "", 400, "bad_request", "afer"},
		{"GET " + room + "?after=%zz", "", "", 400, "bad_request", "query"},
		{"GET /v1/channels/room/events", "Last-Event-ID: x", "", 400, "bad_cursor", "Last-Event-ID"},
		{"GET /v1/channels/room/events?history=x", "", "", 400, "bad_request", "history"},
		{"GET /v1/channels/a.*.b/events", "", "", 400, "bad_channel", "*"},
		{"GET /v1/channels/a.*/presence", "", "", 400, "bad_channel", "*"},
		{"GET /v1/channels?pattern=*.a", "", "", 400, "bad_channel", "*"},
		{"GET /v1/log?kind=gossip", "", "", 400, "bad_request", "publish"},
		{"GET /v1/log?door=back", "", "", 400, "bad_request", "http"},
		{"GET /v1/nothing", "", "", 404, "not_found", "/v1/log"},
		{"PUT " + room, "", "a", 405, "bad_request", "POST"},
		{"POST /healthz", "", "", 405, "bad_request", "GET"},
		{"GET /ws", "", "", 400, "bad_request", "WebSocket"},
		{"GET /ws", "Upgrade: websocket", "", 400, "bad_request", "Connection"},
	} {
		t.Run(c.cause, func(t *testing.T) {
			t.Log(c.request)
			method, path, _ := strings.Cut(c.request, " ")
			var headers []string
			if c.header != "" {
				headers = append(headers, c.header)
			}
			if detail := wstest.Do(t, method, s.URL+path, c.body, headers...).Problem(t, c.status, c.reason); !strings.Contains(detail, c.cause) {
				t.Errorf("the detail is %q", detail)
			}
		})
	}
	nothingStored(t, s)
}

func TestBodyThatDoesNotArriveStoresNothing(t *testing.T) {
	t.Parallel()
	s := testserver.Start(t, func(c *config.Config) { c.Timeouts.Write = config.Duration(200 * time.Millisecond) })
	rawRequest(t, s, "Content-Length: 9\r\n\r\nhalf", true).Problem(t, 400, "bad_request")
	rawRequest(t, s, "Content-Length: 9\r\n\r\nhalf", false).Problem(t, 400, "bad_request")
	rawRequest(t, s, "Transfer-Encoding: chunked\r\n\r\n4\r\nhalf\r\n", true).Problem(t, 400, "bad_request")
	rawRequest(t, s, "Content-Length: 99999999\r\nExpect: 100-continue\r\n\r\n", false).Problem(t, 413, "too_large")
	nothingStored(t, s)
	equal(t, "the answer to a whole body on a half-closed socket", rawRequest(t, s, "Content-Length: 5\r\n\r\nwhole", true).Status, 201)
}

func TestMessageThatWouldOutgrowAFrameIsRefused(t *testing.T) {
	t.Parallel()
	s := testserver.Start(t)
	wstest.Do(t, "POST", s.URL+room, strings.Repeat("x", 8<<20), "Content-Type: image/png").Problem(t, 413, "too_large")
	wstest.Do(t, "POST", s.URL+room, strings.Repeat("\x01", 2<<20), "Content-Type: text/plain").Problem(t, 413, "too_large")
	nothingStored(t, s)
}
