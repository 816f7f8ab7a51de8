package acceptance

import (
	"strings"
	"testing"

	"github.com/annal-project/annal/internal/door/mdp/mdptest"
)

func TestMDPAndMCPAgainstEveryKindOfCaller(t *testing.T) {
	t.Parallel()
	at := start(t)
	at.post(at.admin, "room", roomText)
	mdptest.Dial(t, at.Addr, mdptest.Socket).Register("vault", at.admin)
	app := mdptest.Dial(t, at.Addr, mdptest.Socket).Register("app", at.admin)
	mdptest.Request(t, at.Addr, "app", `{"method":"POST","path":"/todos/1"}`, bearer(at.admin)...)
	run := app.Next("callClient").RequestID
	with := func(right string, patterns ...string) string { return at.Token(claims{"sub": right, right: patterns}) }
	revoked := at.Token(claims{"sub": "gone", "roles": adminRole})
	at.must(at.admin, "POST /v1/principals/gone/revoke", "")

	// Each operation shows its words to a caller who has its right, and to nobody else.
	operations := []struct{ tool, arguments, needs, shows string }{
		{"listClients", `{}`, "publish", "Todo App"},
		{"listPaths", `{"clientId":"app"}`, "publish", "/todos/:id"},
		{"callPath", `{"clientId":"app","method":"GET","path":"/absent"}`, "publish", "has no path"},
		{"callPaths", `{"clientIds":["app"],"method":"GET","path":"/absent"}`, "publish", "has no path"},
		{"publish", `{"channel":"room","text":"x"}`, "publish", `"duplicate":false`},
		{"readHistory", `{"channel":"room"}`, "subscribe", roomText},
		{"readHistory", `{"channel":"_mdp.clients"}`, "admin", "Todo App"},
		{"getRun", `{"id":"` + run + `"}`, "admin", "mdp.app"},
		{"listRuns", `{}`, "admin", run},
	}
	for _, c := range []struct{ name, token, refusal string }{
		{"none", "", "unauthorized"}, {"unknown", "annal_unknown", "unauthorized"}, {"revoked", revoked, "revoked"},
		{"elsewhere", at.tokenFor("elsewhere", "elsewhere.*"), ""}, {"subscribe", with("subscribe", "*"), ""},
		{"publish", with("publish", "mdp.app", "room"), ""}, {"serve", with("serve", "mdp.*"), ""}, {"admin", at.admin, ""},
	} {
		t.Run(c.name, func(t *testing.T) {
			for _, op := range operations {
				seen := mdptest.Tool(t, at.Addr, op.tool, op.arguments, bearer(c.token)...).Body
				if allowed := c.name == op.needs || c.name == "admin"; strings.Contains(seen, op.shows) != allowed ||
					!strings.Contains(seen, c.refusal) || c.name != "admin" && strings.Contains(seen, "vault") {
					t.Errorf("%s %s got %s", op.tool, op.arguments, seen)
				}
			}
			for _, mode := range []mdptest.Mode{mdptest.Socket, mdptest.Loop} {
				client := mdptest.Dial(t, at.Addr, mode)
				switch client.Send(mdptest.Registration(c.name+string(mode), c.token)); {
				case c.refusal != "":
					client.Ends(c.refusal, c.refusal)
				case c.name == "serve" || c.name == "admin":
					client.Sync()
				default:
					client.Ends("forbidden", "forbidden")
				}
				client.Close()
			}
		})
	}
	app.Close()
}
