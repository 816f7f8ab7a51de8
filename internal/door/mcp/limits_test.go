package mcp_test

import (
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/annal-project/annal/internal/door/mdp/mdptest"
	"github.com/annal-project/annal/internal/testserver"
	"github.com/annal-project/annal/internal/wstest"
)

// numbered joins count copies of a format, each with its number.
func numbered(format string, count int) string {
	items := make([]string, count)
	for i := range items {
		items[i] = fmt.Sprintf(format, i+1)
	}
	return "[" + strings.Join(items, ",") + "]"
}

func TestALongBatchIsRefusedWhole(t *testing.T) {
	t.Parallel()
	s := testserver.Start(t)
	send := func(count int) wstest.Response {
		batch := numbered(`{"jsonrpc":"2.0","id":%d,"method":"tools/call","params":{"name":"publish","arguments":{"channel":"c","text":"x"}}}`, count)
		return wstest.Do(t, "POST", s.URL+"/mcp", "\n"+batch, "Content-Type: application/json", "Accept: application/json, text/event-stream")
	}
	send(11).Problem(t, http.StatusRequestEntityTooLarge, "too_large")
	mdptest.Contains(t, send(10).Body, `"seq":1,`, `"seq":10,`)
}

func TestCallPathsBoundsItsCopies(t *testing.T) {
	t.Parallel()
	s := testserver.Start(t)
	arguments := `{"clientIds":` + numbered(`"app%d"`, 100) + `,"method":"POST","path":"/todos/1","body":"` + strings.Repeat("x", 340_000) + `"}`
	mdptest.Contains(t, mdptest.Tool(t, s.Addr, "callPaths", arguments).Body, "too_large: the copies")
}
