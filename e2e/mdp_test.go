package e2e

import (
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	sdk "github.com/modelcontextprotocol/go-sdk/mcp"

	"github.com/annal-project/annal/internal/door/mdp/mdptest"
	"github.com/annal-project/annal/internal/wstest"
)

func TestMDPCallsAcrossAKill(t *testing.T) {
	t.Parallel()
	s := serve(t)
	bridge := &sdk.CommandTransport{Command: command(t.Context(), nil, "mcp", "--server", s.addr, "--user", "host")}
	host, err := sdk.NewClient(&sdk.Implementation{Name: "test"}, nil).Connect(t.Context(), bridge, nil)
	if err != nil {
		t.Fatal(err)
	}
	request := func(id string) string {
		return wstest.Decode[struct{ ID string }](t, mdptest.Request(t, s.addr, id, `{"method":"POST","path":"/todos/1"}`), http.StatusCreated).ID
	}
	client := mdptest.Dial(t, s.addr, mdptest.Loop).Register("app", "")
	answered := request("app")
	client.Reply(client.Next("callClient"), `"ok":true,"data":"kept"`)
	sent := request("app")
	late := client.Next("callClient")
	unsent := request("app")

	s.kill()
	if err := os.Remove(filepath.Join(s.data, "index.db")); err != nil {
		t.Fatal(err)
	}
	s.start()
	client = mdptest.Dial(t, s.addr, mdptest.Socket).Register("app", "")
	client.Reply(late, `"ok":true`)
	client.Sync()
	fresh := request("app")
	if call := client.Next("callClient"); call.RequestID != fresh {
		t.Errorf("after the restart the client was sent %s", call.Raw)
	}
	for run, want := range map[string]string{answered: `"kept"`, sent: `"reason":"disconnected"`, unsent: `"reason":"disconnected"`} {
		result, err := host.CallTool(t.Context(), &sdk.CallToolParams{Name: "getRun", Arguments: map[string]string{"id": run}})
		if err != nil {
			t.Fatal(err)
		}
		mdptest.Contains(t, result.Content[0].(*sdk.TextContent).Text, want)
	}
	wstest.Eventually(t, "the host's reads are logged", func() bool {
		return strings.Contains(wstest.Do(t, "GET", "http://"+s.addr+"/v1/log?door=mcp&principal=host", "").Body, `"action":"run"`)
	})
	if err := host.Close(); err != nil {
		t.Errorf("annal mcp ended with %v", err)
	}
	s.kill()
	verify(t, s.data)
	if code, output := run(t, "mcp", "--server", s.addr); code != 1 || !strings.Contains(output, "no server answers") {
		t.Errorf("without a server, annal mcp exited with %d: %s", code, output)
	}
}
