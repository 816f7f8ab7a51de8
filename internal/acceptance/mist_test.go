package acceptance

import (
	"fmt"
	"net/http"
	"testing"

	"github.com/annal-project/annal/internal/wstest"
)

func TestMISTAccess(t *testing.T) {
	s := start(t)
	s.connect(s.admin).Register("calc")
	envelope := func(kind, payload string) string {
		return fmt.Sprintf(`{"version":"1","id":%q,"source":"s","type":%q,"payload":%s}`, kind, kind, payload)
	}
	span, ping, infer := envelope("trace.span", `{"trace_id":"t"}`), envelope("health.ping", `{}`), envelope("infer.request", `{"model":"calc"}`)
	s.must(s.admin, "POST /mist", span)
	run := wstest.Decode[wstest.Data](t, s.call(s.admin, "POST /v1/runs", `{"agent":"idle","input":"x"}`), http.StatusCreated).ID
	s.must(s.admin, "POST /v1/runs/"+run+"/cancel", "")
	revoked := s.tokenFor("gone", "*")
	s.must(s.admin, "POST /v1/principals/gone/revoke", "")

	peers := []struct{ name, token string }{
		{"stranger", ""}, {"revoked", revoked}, {"outsider", s.tokenFor("outsider", "chat.*")},
		{"reader", s.Token(claims{"sub": "reader", "subscribe": []string{"mist.trace.span"}})},
		{"writer", s.Token(claims{"sub": "writer", "publish": []string{"mist.trace.span", "mist.health.ping", "mist.infer.request"}})},
		{"asker", s.Token(claims{"sub": "asker", "publish": []string{"mist.infer.request", "agent.calc"}})},
		{"admin", s.admin},
	}
	for _, row := range []struct {
		method, path, body string
		want               [7]int
	}{
		{"POST", "/mist", span, [7]int{401, 401, 403, 403, 202, 403, 202}},
		{"POST", "/", ping, [7]int{401, 401, 403, 403, 200, 403, 200}},
		{"POST", "/mist", envelope("health.pong", `{}`), [7]int{401, 401, 403, 403, 403, 403, 202}},
		{"POST", "/mist", infer, [7]int{401, 401, 403, 403, 403, 202, 202}},
		{"POST", "/mist/import", envelope("eval.run", `{}`), [7]int{401, 401, 200, 200, 200, 200, 200}},
		{"GET", "/mist/traces/t", "", [7]int{401, 401, 403, 200, 403, 403, 200}},
		{"GET", "/mist/traces/none", "", [7]int{401, 401, 403, 404, 403, 403, 404}},
		{"GET", "/mist/runs/" + run + "/spans", "", [7]int{401, 401, 404, 404, 404, 404, 200}},
	} {
		for i, peer := range peers {
			if r := wstest.Do(t, row.method, s.URL+row.path+"?token="+peer.token, row.body, "Prefer: wait=0"); r.Status != row.want[i] {
				t.Errorf("%s: %s %s %s: got %d %s, want %d", peer.name, row.method, row.path, row.body, r.Status, r.Body, row.want[i])
			}
		}
	}
	if imported := s.history("mist.eval.run"); len(imported) != 1 {
		t.Errorf("%d peers could import, and only the admin should", len(imported))
	}
	s.Stop()
	for _, peer := range peers[1:] {
		if s.onDisk(peer.token) {
			t.Errorf("the token of %s is on disk", peer.name)
		}
	}
}
