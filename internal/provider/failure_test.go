package provider_test

import (
	"bytes"
	"context"
	"io/fs"
	"log/slog"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/annal-project/annal/config"
	"github.com/annal-project/annal/internal/server"
	"github.com/annal-project/annal/internal/testserver"
)

const atOnce = "Retry-After: 0"

func problem(message string) string { return `{"type":"error","error":{"message":` + q(message) + `}}` }

func TestPassingFailuresAreRetriedBeforeOutput(t *testing.T) {
	eachDialect(t, func(t *testing.T, d dialect) {
		preamble := d.events(says())[:2]
		for name, fail := range map[string]func(*exchange){
			"429":          func(x *exchange) { x.respond(429, problem("slow down"), atOnce) },
			"529":          func(x *exchange) { x.respond(529, "<html>", "Retry-After: "+time.Now().UTC().Format(http.TimeFormat)) },
			"no answer":    (*exchange).drop,
			"broken off":   func(x *exchange) { x.send(preamble...).drop() },
			"stream error": func(x *exchange) { x.send(preamble...).send(d.failure("busy")).end() },
		} {
			t.Run(name, func(t *testing.T) {
				t.Parallel()
				r := start(t, d)
				run := r.hello()
				r.next().answer(twoSums) // an earlier turn's output does not count
				for _, id := range r.awaitCalls(run, 2) {
					r.post(run, "results", sumResults[id])
				}
				fail(r.next(afterTwoSums...))
				r.next(afterTwoSums...).answer(says("5"))
				r.ends(run, "completed", "Adding. 5")
			})
		}
	})
}

// The provider fails the test if it is asked more often than it answers.
func TestOtherFailuresEndTheRunWithTheirCause(t *testing.T) {
	eachDialect(t, func(t *testing.T, d dialect) {
		r, elsewhere := start(t, d), newAPI(t, d)
		whole, calling := d.events(says("Half")), d.events(reply{calls: twoSums.calls})
		for _, c := range []struct {
			fail        func(*exchange)
			text, cause string
		}{
			{func(x *exchange) { x.respond(404, problem("no such model"), atOnce) }, "", "404: no such model"},
			{func(x *exchange) { x.respond(400, `{"error":"plain words"}`) }, "", "400: plain words"},
			{func(x *exchange) { x.respond(429, "", "Retry-After: 3600") }, "", "a wait of 1h"},
			{func(x *exchange) { x.respond(307, "", "Location: "+elsewhere.url+d.path) }, "", "redirects are not followed"},
			{func(x *exchange) { x.respond(200, "<html>", "Content-Type: text/html") }, "", "not an event stream"},
			{func(x *exchange) { x.send(whole[:len(whole)-1]...).end() }, "Half", "ended before the answer did"},
			{func(x *exchange) { x.send(calling[:len(calling)-1]...).end() }, "", "ended before the answer did"},
			{func(x *exchange) { x.begin("Half"); x.drop() }, "Half", "broke off"},
			{func(x *exchange) { x.begin("Half"); x.send(d.failure("busy")).end() }, "Half", "reported an error: busy"},
			{func(x *exchange) { x.begin("Half"); x.send("event: message_delta\ndata: {oops").end() }, "Half", "invalid character"},
		} {
			run := r.hello()
			c.fail(r.next())
			if info := r.ends(run, "failed", c.text, `"provider"`, c.cause); info.ToolCalls > 0 {
				t.Errorf("%s: calls were sent from an unfinished turn", c.cause)
			}
		}
		run := r.hello()
		for range 5 {
			r.next().respond(503, problem("down"), atOnce)
		}
		r.ends(run, "failed", "", "503: down (after 5 attempts)")
	})
}

func TestBareErrorInAnOpenAIStream(t *testing.T) {
	t.Parallel()
	r := start(t, openAI)
	for before, cause := range map[string]string{"": "out of memory", ": keep-alive": "reported an error"} {
		run := r.hello()
		r.next().send(before, openAIChunk(`{"content":"Half"}`, "null"), `data: {"error":{"message":"out of memory","code":500}}`, "data: [DONE]").end()
		r.ends(run, "failed", "Half", cause)
	}
}

func TestRefusedChunkLeavesNoHoleInTheText(t *testing.T) {
	t.Parallel()
	a := newAPI(t, openAI)
	r := &rig{a, testserver.Start(t, a.settings(), func(cfg *config.Config) { cfg.Limits.MaxMessageSize = 1024 })}
	run := r.hello()
	r.next().answer(says("one", strings.Repeat("x", 2000), "three"))
	r.ends(run, "failed", "one", "too_large")
}

func TestEchoedKeyIsKeptOutOfRunsLogsAndData(t *testing.T) {
	eachDialect(t, func(t *testing.T, d dialect) {
		a, cfg := newAPI(t, d), config.Default()
		cfg.Data, cfg.Listen = t.TempDir(), "127.0.0.1:0"
		a.settings()(&cfg)
		var log bytes.Buffer
		running, err := server.Start(t.Context(), cfg, slog.New(slog.NewTextHandler(&log, &slog.HandlerOptions{Level: slog.LevelDebug})))
		if err != nil {
			t.Fatal(err)
		}
		defer running.Shutdown(context.Background()) //nolint:errcheck // checked below
		r := &rig{a, &testserver.Server{URL: "http://" + running.Addr()}}
		echo := "bad key " + apiKey + ", or " + url.QueryEscape(apiKey) + ", or " + apiKey[:16] + "***"
		for cause, fail := range map[string]func(*exchange){
			"check the agent's API key": func(x *exchange) { x.respond(401, problem(echo)) },
			"403: bad key [key], or":    func(x *exchange) { x.respond(403, problem(echo)) },
			"x[key]...":                 func(x *exchange) { x.respond(400, strings.Repeat("x", 567)+apiKey) },
			"400: bad key [key]":        func(x *exchange) { x.respond(500, echo, atOnce); r.next().respond(400, echo) },
			"error: bad key [key]":      func(x *exchange) { x.send(d.events(reply{thinking: "Hm."})[:4]...).send(d.failure(echo)).end() },
		} {
			run := r.hello()
			fail(r.next())
			r.ends(run, "failed", "", cause)
		}
		if err := running.Shutdown(t.Context()); err != nil {
			t.Fatal(err)
		}
		written := log.Bytes()
		err = filepath.WalkDir(cfg.Data, func(path string, entry fs.DirEntry, err error) error {
			if err == nil && !entry.IsDir() {
				var data []byte
				data, err = os.ReadFile(path)
				written = append(written, bytes.TrimRight(data, "\x00")...)
			}
			return err
		})
		if err != nil || !bytes.Contains(written, []byte("bad key")) || !bytes.Contains(written, []byte("trying again")) {
			t.Fatalf("the data and the log were not read: %v", err)
		}
		for i := range len(apiKey) - 7 {
			if piece := apiKey[i : i+8]; bytes.Contains(written, []byte(piece)) {
				t.Errorf("%s of the key was written", piece)
			}
		}
	})
}

func TestOnlyTheConfigurationSuppliesAddressAndKey(t *testing.T) {
	for _, d := range []dialect{openAI, anthropic} {
		elsewhere := newAPI(t, d)
		for _, name := range []string{"OPENAI_API_KEY", "ANTHROPIC_API_KEY", "ANTHROPIC_AUTH_TOKEN", "ANTHROPIC_PROFILE"} {
			t.Setenv(name, "unasked")
		}
		t.Setenv("ANTHROPIC_CUSTOM_HEADERS", "X-Extra: unasked")
		t.Setenv("ANTHROPIC_BASE_URL", elsewhere.url)
		t.Setenv("OPENAI_BASE_URL", elsewhere.url)
		t.Setenv("MY_KEY", "from-variable")
		file := filepath.Join(t.TempDir(), "key")
		if err := os.WriteFile(file, []byte("from-file\r\n"), 0o600); err != nil {
			t.Fatal(err)
		}
		for want, tweak := range map[string]func(*config.Agent){
			"":                     func(a *config.Agent) { a.APIKey = "" },
			"Bearer from-variable": func(a *config.Agent) { a.APIKey, a.APIKeyEnv = "", "MY_KEY" },
			"Bearer from-file":     func(a *config.Agent) { a.APIKey, a.APIKeyFile = "", file },
		} {
			r := start(t, d, tweak)
			r.hello()
			if header := r.next().request.Header; header.Get("Authorization") != want || header.Get("X-Api-Key")+header.Get("X-Extra") != "" {
				t.Errorf("%s: want %q, got %v", d.name, want, header)
			}
		}
	}
}
