package acceptance

import (
	"bufio"
	"encoding/json"
	"io/fs"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/coder/websocket"

	"github.com/annal-project/annal/config"
	"github.com/annal-project/annal/internal/simfs"
	"github.com/annal-project/annal/internal/testserver"
	"github.com/annal-project/annal/internal/wstest"
	"github.com/annal-project/annal/wal"
)

// The close codes of docs/protocol.md.
const (
	closeExpired websocket.StatusCode = 4001
	closeKicked  websocket.StatusCode = 4003
)

type claims = map[string]any

var adminRole = []string{"admin"}

// site is a server that wants credentials, and an admin's token for it.
type site struct {
	*testserver.Server
	t     *testing.T
	admin string
}

func start(t *testing.T, tweaks ...func(*config.Config)) site {
	t.Helper()
	return startOn(t, wal.Disk, tweaks...)
}

func startOn(t *testing.T, disk wal.FS, tweaks ...func(*config.Config)) site {
	t.Helper()
	s := site{Server: testserver.StartOn(t, disk, append(tweaks, testserver.WithAuth)...), t: t}
	s.admin = s.Token(claims{"sub": "root", "roles": adminRole})
	return s
}

// rightsOf are the claims of a user who may publish to and read the patterns.
func rightsOf(user string, patterns ...string) claims {
	return claims{"sub": user, "publish": patterns, "subscribe": patterns}
}

func (s site) tokenFor(user string, patterns ...string) string {
	return s.Token(rightsOf(user, patterns...))
}

func bearer(token string) []string {
	if token == "" {
		return nil
	}
	return []string{"Authorization: Bearer " + token}
}

// call makes a request, given as "METHOD /path".
func (s site) call(token, request, body string) wstest.Response {
	s.t.Helper()
	method, path, _ := strings.Cut(request, " ")
	return wstest.Do(s.t, method, s.URL+path, body, bearer(token)...)
}

// must is call for a request that has to succeed.
func (s site) must(token, request, body string) string {
	s.t.Helper()
	r := s.call(token, request, body)
	if r.Status/100 != 2 {
		s.t.Fatalf("%s: %d %s", request, r.Status, r.Body)
	}
	return r.Body
}

// post returns the ID of the new message.
func (s site) post(token, channel, text string) string {
	s.t.Helper()
	return wstest.Decode[wstest.Data](s.t, s.call(token, "POST /v1/channels/"+channel+"/messages", text), http.StatusCreated).ID
}

func (s site) history(channel string) (texts []string) {
	s.t.Helper()
	for _, m := range wstest.Decode[wstest.Page](s.t, s.call(s.admin, "GET /v1/channels/"+channel+"/messages", ""), http.StatusOK).Messages {
		texts = append(texts, m.Text())
	}
	return texts
}

func connectWith(token string) wstest.Message {
	return wstest.Message{Type: "connect", Metadata: `"token":` + wstest.Quote(token)}
}

func (s site) connect(token string, params ...string) *wstest.Peer {
	s.t.Helper()
	p := wstest.Dial(s.t, s.Addr, wstest.Text, params...)
	p.Ask(connectWith(token), "ack")
	return p
}

// refusedConnect checks the error and the close code that a token gets.
func (s site) refusedConnect(token, reason string, code websocket.StatusCode) {
	s.t.Helper()
	p := wstest.Dial(s.t, s.Addr, wstest.Text)
	wantReason(s.t, p.Ask(connectWith(token), "error"), reason)
	p.Closed(code)
}

func request(data string) wstest.Message {
	return wstest.Message{Type: "request", Payload: wstest.JSONPayload(data)}
}

func renewal(token string) wstest.Message {
	return request(`{"action":"renew","token":"` + token + `"}`)
}

func wantReason(t *testing.T, e wstest.Envelope, reason string) {
	t.Helper()
	if e.Type != "error" || e.Data().Reason != reason {
		t.Fatalf("got %v; want the error %s", e, reason)
	}
}

// wantCutOff checks that a peer gets an error, nothing else, and then the close.
func wantCutOff(t *testing.T, p *wstest.Peer, reason string, code websocket.StatusCode) {
	t.Helper()
	got, before := p.Closed(code)
	if got != reason || len(before) != 1 {
		t.Fatalf("closed with %q after %v; want %s", got, before, reason)
	}
	wantReason(t, before[0], reason)
}

// stream is an open response of server-sent events.
type stream struct {
	t     *testing.T
	lines *bufio.Scanner
	close func()
}

// openStream returns a nil stream, and the answer, if it is refused.
func (s site) openStream(token, path string, headers ...string) (*stream, wstest.Response) {
	s.t.Helper()
	r, err := wstest.Start("GET", s.URL+path, "", append(bearer(token), headers...)...) //nolint:bodyclose // by the cleanup
	if err != nil {
		s.t.Fatal(err)
	}
	events := &stream{s.t, bufio.NewScanner(r.Body), func() { _ = r.Body.Close() }}
	if s.t.Cleanup(events.close); r.StatusCode == http.StatusOK {
		return events, wstest.Response{}
	}
	events.lines.Scan()
	return nil, wstest.Response{Status: r.StatusCode, Header: r.Header, Body: events.lines.Text()}
}

func (s site) stream(token, path string, headers ...string) *stream {
	s.t.Helper()
	events, refusal := s.openStream(token, path, headers...)
	if events == nil {
		s.t.Fatalf("%s: %d %s", path, refusal.Status, refusal.Body)
	}
	return events
}

// next returns the next event that has data, or two empty strings at the end.
func (s *stream) next() (event, data string) {
	for s.lines.Scan() {
		switch field, value, _ := strings.Cut(s.lines.Text(), ": "); field {
		case "event":
			event = value
		case "data":
			return event, value
		}
	}
	if err := s.lines.Err(); err != nil {
		s.t.Fatal(err)
	}
	return "", ""
}

func (s *stream) wantEnd(reason string) {
	s.t.Helper()
	var refusal wstest.Data
	if event, data := s.next(); event != "error" || json.Unmarshal([]byte(data), &refusal) != nil || refusal.Reason != reason {
		s.t.Fatalf("got the event %q %s; want the error %s", event, data, reason)
	}
	if _, data := s.next(); data != "" {
		s.t.Fatalf("%s came after the error", data)
	}
}

func (s site) onDisk(text string) bool { return strings.Contains(s.allBytes(), text) }

// allBytes joins every file of the data folder.
func (s site) allBytes() string {
	s.t.Helper()
	var all strings.Builder
	if disk, simulated := s.FS.(*simfs.FS); simulated {
		for _, data := range disk.Files() {
			all.Write(data)
		}
	}
	err := filepath.WalkDir(s.Config.Data, func(path string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return err
		}
		data, err := os.ReadFile(path)
		all.Write(data)
		return err
	})
	if err != nil {
		s.t.Fatal(err)
	}
	return all.String()
}

// acrossRestarts runs check now, after a restart and after the index is rebuilt.
func (s site) acrossRestarts(check func()) {
	check()
	s.Restart()
	check()
	s.Stop()
	if err := os.Remove(filepath.Join(s.Config.Data, "index.db")); err != nil {
		s.t.Fatal(err)
	}
	s.Restart()
	check()
}
