package cli

import (
	"os"
	"regexp"
	"runtime"
	"strings"
	"testing"

	"github.com/annal-project/annal/config"
	"github.com/annal-project/annal/internal/testserver"
	"github.com/annal-project/annal/internal/wstest"
)

// printedWord runs a command that prints one word, and returns it.
func printedWord(t *testing.T, args ...string) string {
	t.Helper()
	return strings.TrimSpace(annal(t, args...).stdout.String())
}

func readSettings(t *testing.T) string {
	t.Helper()
	text, err := os.ReadFile(defaultConfigFile)
	if err != nil {
		t.Fatal(err)
	}
	return string(text)
}

func writeSettings(t *testing.T, text string) {
	t.Helper()
	if err := os.WriteFile(defaultConfigFile, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
}

func TestFromInitToAMessage(t *testing.T) {
	t.Chdir(t.TempDir())
	adminKey := printedWord(t, "init")
	if info, err := os.Stat(defaultConfigFile); err != nil || runtime.GOOS != "windows" && info.Mode().Perm() != 0o600 {
		t.Errorf("the file is %v, %v", info, err)
	}
	settings := readSettings(t)
	piped(t, "", "init").exits(exitFailure).stderr.has(t, "already exists")
	if readSettings(t) != settings || strings.Contains(settings, adminKey) {
		t.Error("the file was replaced, or holds the key")
	}
	made := annal(t, "key", `back: "end`, "--publish", "*")
	_, entry, _ := strings.Cut(made.stderr.String(), "server:\n")
	writeSettings(t, strings.Replace(settings, "  api_keys:\n", "  api_keys:\n"+entry, 1))

	server := start(t, nil, "serve", "--listen", "127.0.0.1:0")
	server.stderr.await(t, "mode=credentials")
	url := regexp.MustCompile(`http://\S+`).FindString(server.stderr.String())
	t.Setenv("ANNAL_SERVER", url)
	piped(t, "", "pub", "chat.general", "refused").exits(exitFailure).stderr.has(t, "annal token")
	mint := []string{"token", "ada", "--publish", "news", "--publish", "chat.*", "--subscribe", "chat.*"}
	t.Setenv("ANNAL_TOKEN", printedWord(t, mint...))
	annal(t, "pub", "chat.general", "hello")
	annal(t, "pub", "chat.general", "again", "--token", strings.TrimSpace(made.stdout.String()))
	piped(t, "", "pub", "other", "refused").exits(exitFailure).stderr.has(t, "forbidden")
	annal(t, "log", "--token", printedWord(t, "token", "admin", "--admin"))

	wstest.Decode[any](t, wstest.Do(t, "POST", url+"/v1/principals/ada/revoke", "", "X-API-Key: "+adminKey), 200)
	fresh := printedWord(t, mint...)
	piped(t, "", "history", "chat.general").exits(exitFailure).stderr.has(t, "revoked")
	annal(t, "history", "chat.general", "--json", "--token", fresh).printed("hello", "again")

	server.interrupt()
	server.exits(exitOK).stderr.has(t, "./annal.yaml", "stopped cleanly")
}

func TestEveryExampleInTheInitFileIsValid(t *testing.T) {
	t.Chdir(t.TempDir())
	annal(t, "init")
	writeSettings(t, regexp.MustCompile(`(?m)^( *)# `).ReplaceAllString(readSettings(t), "$1"))
	cfg, err := config.Load(defaultConfigFile, nil)
	if err != nil || len(cfg.Auth.Rules) != 2 || len(cfg.Channels) != 1 || cfg.Auth.JWT.Audience == "" || len(cfg.Cluster.URL) != 3 {
		t.Errorf("got %+v, %v", cfg, err)
	}
	annal(t, "init", "second.yaml").stderr.has(t, "annal serve --config second.yaml")
	if second, err := config.Load("second.yaml", nil); err != nil || second.Auth.JWT.Secret == cfg.Auth.JWT.Secret {
		t.Errorf("the second file has the same secret, or: %v", err)
	}
}

func TestTokenFollowsTheSettings(t *testing.T) {
	s := startServer(t, testserver.WithAuth, func(c *config.Config) {
		c.Auth.JWT.Issuer, c.Auth.JWT.Audience = "us", "annal"
		c.Auth.Rules = []config.Rule{{Roles: []string{"writer"}, Publish: []string{"room"}, Subscribe: []string{"room"}}}
	})
	piped(t, "", "token", "ada").exits(exitUsage).stderr.has(t, "annal init")
	t.Setenv("ANNAL_AUTH_JWT_SECRET", s.Config.Auth.JWT.Secret)
	t.Setenv("ANNAL_AUTH_JWT_ISSUER", "us")
	t.Setenv("ANNAL_AUTH_JWT_AUDIENCE", "annal")
	annal(t, "pub", "room", "hi", "--token", printedWord(t, "token", "ada", "--role", "writer"))
	annal(t, "token", "ada").stderr.has(t, "allows nothing")
	brief := printedWord(t, "token", "ada", "--role", "writer", "--ttl", "1s")
	piped(t, "", "sub", "room", "--token", brief).exits(exitFailure).stderr.has(t, "expired")
	for _, args := range [][]string{
		{"token", ""}, {"token", "ada", "--publish", "chat*"}, {"token", "ada", "--serve", "u.{user}"},
		{"token", "ada", "--ttl", "0"}, {"token", "ada", "--config", ""}, {"key", "a\nb"}, {"init", "annal.toml"},
	} {
		if printed := piped(t, "", args...).exits(exitUsage).stdout.String(); printed != "" {
			t.Errorf("annal %q printed %q", args, printed)
		}
	}
}

func TestPrivateCertificateAuthority(t *testing.T) {
	files := testserver.NewCertificate(t)
	t.Chdir(t.TempDir())
	writeSettings(t, "tls: {cert_file: '"+files.CertFile+"', key_file: '"+files.KeyFile+"'}")
	server := start(t, nil, "serve", "--listen", "127.0.0.1:0")
	server.stderr.await(t, "wss://")
	url := regexp.MustCompile(`https://\S+`).FindString(server.stderr.String())
	t.Setenv("ANNAL_SERVER", url)
	piped(t, "", "pub", "room", "refused").exits(exitFailure).stderr.has(t, "--ca-file")
	piped(t, "", "history", "room", "--ca-file", files.KeyFile).exits(exitUsage).stderr.has(t, "no PEM certificate")
	plain := strings.TrimPrefix(url, "https://")
	piped(t, "", "history", "room", "--server", plain).exits(exitFailure).stderr.has(t, "https://")
	piped(t, "", "history", "room", "--server", plain, "--ca-file", files.CertFile).exits(exitUsage).stderr.has(t, "unencrypted")
	annal(t, "pub", "room", "hi", "--ca-file", files.CertFile)
	t.Setenv("ANNAL_CA_FILE", files.CertFile)
	wantStored(t, "room", "hi")
	server.interrupt()
	if log := server.exits(exitOK).stderr.String(); strings.Contains(log, "handshake") {
		t.Errorf("failed handshakes fill the log:\n%s", log)
	}
}
