package server_test

import (
	"bytes"
	"io/fs"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/annal-project/annal/config"
	"github.com/annal-project/annal/internal/auth"
	"github.com/annal-project/annal/internal/testserver"
	"github.com/annal-project/annal/internal/wstest"
	"github.com/annal-project/annal/wal"
)

func TestRealCredentialsLeaveNoTrace(t *testing.T) {
	t.Parallel()
	broken := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) }))
	defer broken.Close()
	signer, key, inURL := testserver.Start(t, testserver.WithAuth), auth.NewAPIKey(), auth.NewSecret()
	cfg := settings(t)
	cfg.Auth.JWT = config.JWT{Secret: signer.Config.Auth.JWT.Secret, JWKSURL: broken.URL + "/?key=" + inURL}
	cfg.Auth.APIKeys = []config.APIKey{{Name: "backend", Hash: auth.HashAPIKey(key), Roles: []string{"admin"}}}
	var diagnostics bytes.Buffer
	s, url := start(t, wal.Disk, cfg, &diagnostics)

	first := signer.Token(map[string]any{"sub": "ada", "publish": "room"})
	renewed := signer.Token(map[string]any{"sub": "ada", "publish": "room"})
	expired := signer.Token(map[string]any{"sub": "ada", "exp": time.Now()})
	const unknownKey = "eyJhbGciOiJFZERTQSJ9.e30.c2lnbmF0dXJl" // EdDSA, so it waits for a fetch
	p := wstest.Dial(t, s.Addr(), wstest.Text)
	p.Connect(`"token":"` + first + `"`)
	p.Request(`{"action":"renew","token":"` + renewed + `"}`)
	p.Publish("room", "a-public-message", `"auth_token":"`+renewed+`"`)
	credentials, seen := []string{first, renewed, expired, key, auth.NewAPIKey(), unknownKey}, ""
	for _, credential := range credentials {
		p.Answer(p.Send(wstest.Message{Type: "request", Payload: wstest.JSONPayload(`{"action":"renew","token":"` + credential + `"}`)}))
		for _, path := range []string{room, "/v1/log", "/metrics", "/nothing"} {
			seen += wstest.Do(t, "GET", url+path+"?token="+credential, "").Body
			seen += wstest.Do(t, "POST", url+path, "hi", "Authorization: Bearer "+credential).Body
		}
	}
	p.Drop()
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
	if err != nil || !bytes.Contains(files, []byte("a-public-message")) {
		t.Fatalf("the search would find nothing: %v", err)
	}
	for _, line := range []string{"mode=credentials", "could not fetch", "stopped cleanly"} {
		if !strings.Contains(diagnostics.String(), line) {
			t.Errorf("%q is missing from:\n%s", line, &diagnostics)
		}
	}
	for i, credential := range append(credentials, cfg.Auth.JWT.Secret, inURL) {
		secret := credential[strings.LastIndex(credential, ".")+1:] // of a JWT, the signature
		for place, text := range map[string]string{"an answer": seen, "the data folder": string(files), "a diagnostic": diagnostics.String()} {
			if strings.Contains(text, secret) {
				t.Errorf("credential %d is in %s", i, place)
			}
		}
	}
}

func TestCredentialsLiftTheLoopbackRuleWithAWarning(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		listen string
		tls    config.TLS
		warned bool
	}{{"127.0.0.1:0", config.TLS{}, false}, {":0", config.TLS{}, true}, {":0", testserver.NewCertificate(t), false}} {
		cfg := settings(t)
		testserver.WithAuth(&cfg)
		cfg.Listen, cfg.TLS = c.listen, c.tls
		var diagnostics bytes.Buffer
		s, _ := start(t, wal.Disk, cfg, &diagnostics)
		if err := s.Shutdown(t.Context()); err != nil || strings.Contains(diagnostics.String(), "without TLS") != c.warned {
			t.Errorf("%+v: got %v and:\n%s", c, err, &diagnostics)
		}
	}
}
