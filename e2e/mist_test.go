package e2e

import (
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/annal-project/annal/internal/wstest"
)

// A sender retries each span until it is acknowledged, while the server that stores and forwards them is killed.
func TestMISTSurvivesKills(t *testing.T) {
	const spans, secret = 150, "peer-secret"
	var mu sync.Mutex
	var forwarded []string
	var failed atomic.Bool
	peer := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		var e struct{ ID string }
		if json.NewDecoder(r.Body).Decode(&e) != nil || r.URL.Query().Get("token") != secret || !failed.Swap(true) {
			panic(http.ErrAbortHandler)
		}
		mu.Lock()
		defer mu.Unlock()
		forwarded = append(forwarded, e.ID)
	}))
	defer peer.Close()
	seen := func() []string {
		mu.Lock()
		defer mu.Unlock()
		return slices.Clone(forwarded)
	}
	settings := filepath.Join(t.TempDir(), "annal.yaml")
	if err := os.WriteFile(settings, fmt.Appendf(nil, "mist: {forward: [{channel: mist.trace.span, url: '%s/mist?token=%s'}]}", peer.URL, secret), 0o600); err != nil {
		t.Fatal(err)
	}
	s := serve(t, "ANNAL_CONFIG="+settings)
	var want []string
	for i := range spans {
		want = append(want, fmt.Sprintf("%03d", i))
	}
	var allowed atomic.Int64 // keeps the sender from finishing before the last kill
	go func() {
		for i := 0; i < spans && t.Context().Err() == nil; {
			body := fmt.Sprintf(`{"version":"1","id":%q,"source":"s","type":"trace.span","payload":{"trace_id":"t","span_id":%[1]q}}`, want[i])
			if int64(i) < allowed.Load() {
				if r, err := wstest.Try("POST", "http://"+s.addr+"/mist", body); err == nil && r.Status == http.StatusAccepted {
					i++
					continue
				}
			}
			time.Sleep(5 * time.Millisecond)
		}
	}()
	var diagnostics string
	for _, reached := range []string{"030", "080"} {
		allowed.Add(spans * 2 / 5)
		wstest.Eventually(t, "the peer has "+reached, func() bool { return slices.Contains(seen(), reached) })
		s.kill()
		diagnostics += s.stderr.String()
		s.start()
	}
	allowed.Store(spans)
	wstest.Eventually(t, "the peer has the last", func() bool { return slices.Contains(seen(), want[spans-1]) })

	var stored, firsts []string
	for _, span := range wstest.Get[struct{ Spans []map[string]string }](t, "http://"+s.addr+"/mist/traces/t").Spans {
		stored = append(stored, span["span_id"])
	}
	for _, id := range seen() {
		if !slices.Contains(firsts, id) {
			firsts = append(firsts, id)
		}
	}
	if !slices.Equal(stored, want) || !slices.Equal(firsts, want) {
		t.Errorf("stored %v\nforwarded %v", stored, seen())
	}
	if !strings.Contains(diagnostics, "could not forward") || strings.Contains(diagnostics, secret) {
		t.Errorf("want a warning without the credential, got %s", diagnostics)
	}
	s.kill()
	verify(t, s.data)
}
