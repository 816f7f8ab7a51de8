package server_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log/slog"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/annal-project/annal/config"
	"github.com/annal-project/annal/internal/server"
	"github.com/annal-project/annal/internal/simfs"
	"github.com/annal-project/annal/internal/testserver"
	"github.com/annal-project/annal/internal/wstest"
	"github.com/annal-project/annal/wal"
)

const room = "/v1/channels/room/messages"

func settings(t *testing.T) config.Config {
	cfg := config.Default()
	cfg.Data, cfg.Listen = filepath.Join(t.TempDir(), "data"), "127.0.0.1:0"
	return cfg
}

// start is for tests that read the diagnostics or run the shutdown themselves.
func start(t *testing.T, disk wal.FS, cfg config.Config, diagnostics io.Writer) (s *server.Server, url string) {
	t.Helper()
	s, err := server.StartOn(t.Context(), disk, cfg, slog.New(slog.NewTextHandler(diagnostics, &slog.HandlerOptions{Level: slog.LevelDebug})))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = s.Shutdown(t.Context()) })
	return s, "http://" + s.Addr()
}

func TestCredentialsReachNoFileAndNoDiagnostic(t *testing.T) {
	t.Parallel()
	const secret, public = "s3cr3t", "a-public-message"
	cfg := settings(t)
	var diagnostics bytes.Buffer
	s, url := start(t, wal.Disk, cfg, &diagnostics)
	const inURL, inMetadata = "token=" + secret + "&api_key=" + secret, `"token":"` + secret + `","api_key":"` + secret + `"`
	for _, mode := range []wstest.Mode{wstest.Text, wstest.Framed} {
		p := wstest.Dial(t, s.Addr(), mode, inURL, "client_key="+secret)
		p.Connect(inMetadata)
		p.Subscribe("room", inMetadata)
		p.Publish("room", public, `"auth_token":"`+secret+`"`)
		p.Ask(wstest.Message{Type: "response", Metadata: inMetadata}, "error")
		p.Ask(wstest.Message{Type: "connect", Metadata: inMetadata + ",}"}, "error")
		p.Drop()
	}
	for _, request := range []string{"POST " + room + "?", "GET " + room + "?", "GET " + room + "?after=x&", "GET /v1/log?%zz&", "GET /nothing?", "GET /ws?"} {
		method, path, _ := strings.Cut(request, " ")
		if r := wstest.Do(t, method, url+path+inURL, public, "Authorization: Bearer "+secret); strings.Contains(r.Body, secret) {
			t.Errorf("%s answered %s", request, r.Body)
		}
	}
	if err := s.Shutdown(t.Context()); err != nil {
		t.Fatal(err)
	}

	var files []byte
	err := filepath.WalkDir(cfg.Data, func(path string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return err
		}
		data, err := os.ReadFile(path)
		files = append(files, data...)
		return err
	})
	if err != nil || !bytes.Contains(files, []byte(public)) || !strings.Contains(diagnostics.String(), "ready") {
		t.Fatalf("the search would find nothing: %v", err)
	}
	if bytes.Contains(files, []byte(secret)) || strings.Contains(diagnostics.String(), secret) {
		t.Errorf("a credential is in the data folder or in:\n%s", &diagnostics)
	}
}

func TestShutdownAnswersWhatIsInFlight(t *testing.T) {
	wstest.EachMode(t, func(t *testing.T, mode wstest.Mode) {
		disk, cfg := simfs.New(), settings(t)
		s, url := start(t, disk, cfg, io.Discard)
		events, err := wstest.Start("GET", url+"/v1/channels/quiet/events", "")
		if err != nil {
			t.Fatal(err)
		}
		defer events.Body.Close()
		released := make(chan struct{})
		release := sync.OnceFunc(func() { close(released) })
		defer release()
		disk.SetHook(func(op simfs.Op) error {
			if op.Kind == simfs.Sync {
				<-released
			}
			return nil
		})

		p := wstest.Dial(t, s.Addr(), mode)
		// A request waits for the publishes before it, and holds up those after it.
		for _, kind := range []string{"publish", "subscribe", "publish", "subscribe", "publish"} {
			p.Send(wstest.Message{Type: kind, Channel: "room"})
		}
		p.Sync()
		upload, err := net.Dial("tcp", s.Addr())
		if err != nil {
			t.Fatal(err)
		}
		defer upload.Close()
		fmt.Fprint(upload, "POST /v1/channels/uploads/messages HTTP/1.1\r\nHost: localhost\r\nContent-Length: 4\r\nExpect: 100-continue\r\n\r\n")
		if _, err := upload.Read(make([]byte, 1)); err != nil { // the handler is waiting for the body
			t.Fatal(err)
		}

		ctx, cancel := context.WithTimeout(t.Context(), wstest.Patience)
		defer cancel()
		stopped := make(chan error, 1)
		go func() { stopped <- s.Shutdown(ctx) }()
		<-s.Done()
		fmt.Fprint(upload, "late")
		release()
		if reason, answers := p.Closed(1001); reason != "server_shutdown" || len(answers) != 5 || answers[4].Data().Seq != 3 {
			t.Errorf("closed as %q after %v", reason, answers)
		}
		if answer, err := io.ReadAll(upload); !bytes.Contains(answer, []byte("201 Created")) {
			t.Errorf("the upload got %q, %v", answer, err)
		}
		if _, err := io.ReadAll(events.Body); err != nil {
			t.Errorf("the event stream ended with %v", err)
		}
		if err := errors.Join(<-stopped, ctx.Err()); err != nil {
			t.Fatal(err)
		}

		_, url = start(t, disk.Crash(nil), cfg, io.Discard)
		log := wstest.Do(t, "GET", url+"/v1/log", "").Body
		if strings.Count(log, `"kind":"publish"`) != 4 || !strings.Contains(log, `"reason":"server_shutdown"`) {
			t.Errorf("the log is %s", log)
		}
	})
}

func TestHealthAfterAFailedFsync(t *testing.T) {
	t.Parallel()
	disk := simfs.New()
	s := testserver.StartOn(t, disk)
	wstest.Decode[any](t, wstest.Do(t, "POST", s.URL+room, "kept"), 201)
	probes := []string{s.URL + "/healthz", s.URL + "/readyz"}
	for _, probe := range probes {
		if got := wstest.Get[struct{ Status string }](t, probe); got.Status != "ok" {
			t.Errorf("%s: %v", probe, got)
		}
	}
	disk.SetHook(func(op simfs.Op) error { return map[simfs.Kind]error{simfs.Sync: syscall.EIO}[op.Kind] })
	wstest.Do(t, "POST", s.URL+room, "lost").Problem(t, 503, "unavailable")
	disk.SetHook(nil)
	for _, probe := range probes {
		if detail := wstest.Do(t, "GET", probe, "").Problem(t, 503, "unavailable"); !strings.Contains(detail, syscall.EIO.Error()) || strings.Contains(detail, s.Config.Data) {
			t.Errorf("%s: %s", probe, detail)
		}
	}
	if page := wstest.Get[wstest.Page](t, s.URL+room); len(page.Messages) != 1 {
		t.Errorf("history is %v", page)
	}
}

func TestMaxConnections(t *testing.T) {
	t.Parallel()
	s := testserver.Start(t, func(c *config.Config) { c.Limits.MaxConnections = 2 })
	staying, leaving := wstest.Dial(t, s.Addr, wstest.Text), wstest.Dial(t, s.Addr, wstest.Text)
	for range 3 { // each ending frees exactly one place
		if _, err := wstest.Open(t, s.Addr, wstest.Text); err == nil {
			t.Fatal("a third connection was accepted")
		}
		staying.Publish("room", "undisturbed")
		leaving.Drop()
		wstest.Eventually(t, "there is room", func() bool {
			leaving, _ = wstest.Open(t, s.Addr, wstest.Text)
			return leaving != nil
		})
	}
}

func TestBusyPortReleasesTheDataFolder(t *testing.T) {
	t.Parallel()
	cfg := settings(t)
	busy := cfg
	busy.Listen = testserver.Start(t).Addr
	if _, err := server.Start(t.Context(), busy, slog.New(slog.DiscardHandler)); err == nil || !strings.Contains(err.Error(), "--listen") {
		t.Fatalf("got %v", err)
	}
	start(t, wal.Disk, cfg, io.Discard)
}

func TestProfilesLeaveOutTheCommandLine(t *testing.T) {
	t.Parallel()
	s := testserver.Start(t)
	for name, want := range map[string]int{"heap": http.StatusOK, "cmdline": http.StatusNotFound} {
		if got := wstest.Do(t, "GET", s.URL+"/debug/pprof/"+name, "").Status; got != want {
			t.Errorf("%s: got %d; want %d", name, got, want)
		}
	}
}
