package mist_test

import (
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/annal-project/annal/broker"
	"github.com/annal-project/annal/config"
	"github.com/annal-project/annal/internal/testserver"
	"github.com/annal-project/annal/internal/wstest"
	"github.com/annal-project/annal/protocol/mist"
)

type site struct {
	*testserver.Server
	t *testing.T
}

func start(t *testing.T, tweaks ...func(*config.Config)) site {
	t.Helper()
	return site{testserver.Start(t, tweaks...), t}
}

// envelope is spelled as no encoder would, and has a checksum.
func envelope(id, kind, payload string) string {
	return fmt.Sprintf(`{"version":"1", "id":%q,"source":"test","type":%q,"timestamp_ns":1797729891923445998,"payload":%s,"checksum":%d,"extra":1}`,
		id, kind, payload, mist.Checksum([]byte(payload)))
}

func (s site) do(status int, request, body string, headers ...string) wstest.Response {
	s.t.Helper()
	method, path, _ := strings.Cut(request, " ")
	r := wstest.Do(s.t, method, s.URL+path, body, headers...)
	if r.Status != status {
		s.t.Fatalf("%s %.200s: got %d %.500s, want %d", request, body, r.Status, r.Body, status)
	}
	return r
}

func (s site) send(status int, body string, headers ...string) wstest.Response {
	s.t.Helper()
	return s.do(status, "POST /mist", body, headers...)
}

func (s site) stored(channel string) (payloads []string) {
	s.t.Helper()
	for _, m := range wstest.Get[wstest.Page](s.t, s.URL+"/v1/channels/"+channel+"/messages").Messages {
		payloads = append(payloads, string(m.Payload.Data))
	}
	return payloads
}

func (s site) wantStored(channel string, want ...string) {
	s.t.Helper()
	if got := s.stored(channel); !slices.Equal(got, want) {
		s.t.Fatalf("%s has %q, want %q", channel, got, want)
	}
}

// rebuild verifies the log, and restarts without the index.
func (s site) rebuild() {
	s.t.Helper()
	s.Stop()
	if _, err := broker.Verify(s.t.Context(), s.Config.Data, broker.VerifyOptions{}); err != nil {
		s.t.Fatal(err)
	}
	if err := os.Remove(filepath.Join(s.Config.Data, "index.db")); err != nil {
		s.t.Fatal(err)
	}
	s.Restart()
}

func (s site) copiesOnDisk(text string) (copies int) {
	s.t.Helper()
	err := filepath.WalkDir(s.Config.Data, func(path string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return err
		}
		data, err := os.ReadFile(path)
		copies += strings.Count(string(data), text)
		return err
	})
	if err != nil {
		s.t.Fatal(err)
	}
	return copies
}

func (s site) worker(agent string) *wstest.Peer {
	p := wstest.Dial(s.t, s.Addr, wstest.Text)
	p.Register(agent)
	return p
}

func payloadOf[T any](t *testing.T, text, kind string) (payload T) {
	t.Helper()
	e, err := mist.Decode([]byte(text))
	if err != nil || e.Type != kind || e.Checksum == 0 || e.Verify() != nil || e.DecodePayload(&payload) != nil {
		t.Fatalf("not a sound %s: %s (%v)", kind, text, err)
	}
	return payload
}
