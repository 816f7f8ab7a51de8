package server_test

import (
	"crypto/tls"
	"crypto/x509"
	"log/slog"
	"os"
	"strings"
	"testing"

	"github.com/annal-project/annal/config"
	"github.com/annal-project/annal/internal/server"
	"github.com/annal-project/annal/internal/testserver"
)

func trusting(t *testing.T, files config.TLS) *tls.Config {
	t.Helper()
	text, err := os.ReadFile(files.CertFile)
	if err != nil {
		t.Fatal(err)
	}
	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM(text)
	return &tls.Config{RootCAs: roots}
}

func handshake(addr string, client *tls.Config) error {
	conn, err := tls.Dial("tcp", addr, client)
	if err == nil {
		_ = conn.Close()
	}
	return err
}

func TestTLSVersions(t *testing.T) {
	t.Parallel()
	files := testserver.NewCertificate(t)
	s := testserver.Start(t, func(c *config.Config) { c.TLS = files })
	for version, accepted := range map[uint16]bool{tls.VersionTLS11: false, tls.VersionTLS12: true, tls.VersionTLS13: true} {
		client := trusting(t, files)
		client.MinVersion, client.MaxVersion = version, version
		if err := handshake(s.Addr, client); (err == nil) != accepted {
			t.Errorf("%s: got %v", tls.VersionName(version), err)
		}
	}
}

func TestCertificateFollowsItsFiles(t *testing.T) {
	t.Parallel()
	files, renewed := testserver.NewCertificate(t), testserver.NewCertificate(t)
	s := testserver.Start(t, func(c *config.Config) { c.TLS = files })
	old, fresh := trusting(t, files), trusting(t, renewed)
	for _, step := range []struct {
		name   string
		change func() error
		client *tls.Config
	}{
		{"at the start", func() error { return nil }, old},
		{"with the key missing", func() error { return os.Remove(files.KeyFile) }, old},
		{"with only the key replaced", func() error { return os.Rename(renewed.KeyFile, files.KeyFile) }, old},
		{"with both replaced", func() error { return os.Rename(renewed.CertFile, files.CertFile) }, fresh},
	} {
		if err := step.change(); err != nil {
			t.Fatal(err)
		}
		if err := handshake(s.Addr, step.client); err != nil {
			t.Errorf("%s: %v", step.name, err)
		}
	}
}

func TestUnsafeSettingsStopTheStart(t *testing.T) {
	t.Parallel()
	one, other := testserver.NewCertificate(t), testserver.NewCertificate(t)
	for cause, tweak := range map[string]func(*config.Config){
		"set both":        func(c *config.Config) { c.TLS.CertFile = one.CertFile },
		"tls.key_file: ":  func(c *config.Config) { c.TLS = config.TLS{CertFile: one.CertFile, KeyFile: one.KeyFile + "x"} },
		"does not match":  func(c *config.Config) { c.TLS = config.TLS{CertFile: one.CertFile, KeyFile: other.KeyFile} },
		`origins has "*"`: func(c *config.Config) { c.Origins, c.Insecure = []string{"*"}, true },
		"no credentials":  func(c *config.Config) { c.Auth.Rules = []config.Rule{{Publish: []string{"room"}}} },
		"under 16 bytes":  func(c *config.Config) { c.Auth.JWT.Secret = "short" },
	} {
		cfg := settings(t)
		tweak(&cfg)
		s, err := server.Start(t.Context(), cfg, slog.New(slog.DiscardHandler))
		if err == nil {
			_ = s.Shutdown(t.Context())
		}
		if _, statErr := os.Stat(cfg.Data); err == nil || !strings.Contains(err.Error(), cause) || statErr == nil {
			t.Errorf("got %v; want %q and no data folder", err, cause)
		}
	}
}
