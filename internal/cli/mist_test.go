package cli

import (
	"fmt"
	"strings"
	"testing"

	"github.com/annal-project/annal/config"
	"github.com/annal-project/annal/internal/testserver"
	"github.com/annal-project/annal/internal/wstest"
	"github.com/annal-project/annal/protocol/mist"
)

func mistLine(id any, kind string) string {
	return fmt.Sprintf(`{"version":"1","id":"%v","source":"s","type":%q,"payload":{"from": "a"},"checksum":3531644026}`+"\n", id, kind)
}

func TestMISTFilesKeepTheirBytes(t *testing.T) {
	startServer(t)
	file := mistLine(1, "health.ping") + mistLine(2, "health.ping")
	piped(t, file, "import", "-", "--format", "mist").exits(exitOK).stdout.has(t, "imported 2 messages")
	failed := piped(t, file+"\r\n"+mistLine(3, "health.ping")+"{\n"+mistLine(4, "health.ping"), "import", "-", "--format", "mist").exits(exitFailure)
	failed.stderr.has(t, "line 5: ", "imported 1 message; 2 already there", "nothing after line 4")
	if got := annal(t, "export", "--format", "mist").stdout.String(); got != file+mistLine(3, "health.ping") {
		t.Errorf("exported %s", got)
	}
	annal(t, "pub", "chat", "hello")
	annal(t, "export", "chat", "--format", "mist").stdout.has(t, `"type":"annal.message"`, `"data":"hello"`)
	piped(t, "", "import", "-", "--format", "mist", "--channel", "c").exits(exitUsage)
}

func TestMISTImportWaitsOutARateLimitInOrder(t *testing.T) {
	s := startServer(t, testserver.WithAuth, func(c *config.Config) { c.Limits.Principal.Rate, c.Limits.Principal.Burst = 200, 20 })
	t.Setenv("ANNAL_TOKEN", s.Token(map[string]any{"sub": "ada", "publish": []string{"mist.t"}, "subscribe": []string{"mist.t"}}))
	var file string
	for i := range 30 {
		file += mistLine(i, "t")
	}
	piped(t, file+mistLine(0, "other"), "import", "-", "--format", "mist").exits(exitFailure).stderr.has(t, "line 31: ", "may not publish", "imported 30 messages")
	t.Setenv("ANNAL_TOKEN", s.Token(map[string]any{"sub": "root", "roles": []string{"admin"}}))
	if got := annal(t, "export", "mist.t", "--format", "mist").stdout.String(); got != file {
		t.Errorf("exported %s", got)
	}
}

func TestMISTOverStdio(t *testing.T) {
	s := startServer(t)
	for range 2 { // as the bindings send it: no id and no newline
		reply := piped(t, strings.TrimSpace(mistLine("", "health.ping")), "--transport", "stdio").exits(exitOK).stdout.String()
		if e, err := mist.Decode([]byte(reply)); err != nil || e.Type != "health.pong" || e.Verify() != nil {
			t.Errorf("got %s: %v", reply, err)
		}
	}
	if pings := annal(t, "history", "mist.health.ping", "--json").rows(); len(pings) != 2 {
		t.Errorf("%d pings were stored", len(pings))
	}
	piped(t, mistLine(1, "t")+"nonsense", "mist").exits(exitFailure).stderr.has(t, "line 2: ")
	piped(t, "", "--transport", "pigeon").exits(exitUsage)

	worker := wstest.Dial(t, s.Addr, wstest.Text)
	worker.Register("calc")
	asking := piped(t, mistLine("", "infer.request"), "--transport=stdio")
	run := worker.Next().ID
	worker.Output("agent_complete", run, wstest.TextPayload("five"))
	asking.exits(exitOK).stdout.has(t, `"type":"infer.response"`, `"content":"five"`)
	annal(t, "export", "--format", "mist", "--run", run).stdout.has(t, `"operation":"agent.run"`, `"trace_id":"`+run)
	piped(t, "", "export", "--run", run).exits(exitUsage)
}
