package acceptance

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/annal-project/annal/config"
	"github.com/annal-project/annal/internal/auth"
	"github.com/annal-project/annal/internal/rcptest"
	"github.com/annal-project/annal/internal/simfs"
	"github.com/annal-project/annal/protocol/rcp"
)

func withRCP(cfg *config.Config) { cfg.RCP.Listen = "127.0.0.1:0" }

func (s site) dialRCP() *rcptest.Client { return rcptest.Dial(s.t, s.Config.RCP.Listen) }

// rcpOperations are tried on the machine "room", beside a "vault" that only admins may use.
var rcpOperations = []struct {
	op, params    string
	needs         right
	stores, shows string
}{
	{"INFO", `{}`, known, "read", ""},
	{"UNWATCH", `{"subscription_id":"x"}`, known, "read", ""},
	{"LIST_MACHINES", `{}`, known, "read", `"room"`},
	{"LIST_INSTANCES", `{}`, known, "read", "lamp"},
	{"WAL_READ", `{"from_offset":0}`, known, "read", roomText},
	{"GET_MACHINE", `{"machine":"room","version":1}`, read, "read", "FLIP"},
	{"GET_INSTANCE", `{"instance_id":"lamp"}`, read, "read", roomText},
	{"BATCH", `{"mode":"atomic","ops":[{"op":"GET_INSTANCE","params":{"instance_id":"lamp"}}]}`, read, "read", roomText},
	{"CREATE_INSTANCE", `{"machine":"room","version":1,"instance_id":"new"}`, write, "create", ""},
	{"APPLY_EVENT", `{"instance_id":"lamp","event":"FLIP"}`, write, "transition", roomText},
	{"APPLY_EVENT", `{"instance_id":"lamp","event":"FLIP","idempotency_key":"first"}`, write, "duplicate", roomText},
	{"BATCH", `{"mode":"atomic","ops":[{"op":"APPLY_EVENT","params":{"instance_id":"lamp","event":"FLIP"}}]}`, write, "transition", roomText},
	{"SNAPSHOT_INSTANCE", `{"instance_id":"lamp"}`, write, "snapshot", ""},
	{"DELETE_INSTANCE", `{"instance_id":"spare"}`, write, "retire", ""},
	{"PUT_MACHINE", `{"machine":"room","version":2,"definition":` + rcptest.Switch + `}`, admin, "machine", ""},
	{"WAL_STATS", `{}`, admin, "read", ""},
	{"COMPACT", `{}`, admin, "snapshot", ""},
	{"GET_MACHINE", `{"machine":"vault","version":1}`, admin, "read", ""},
	{"APPLY_EVENT", `{"instance_id":"safe","event":"FLIP"}`, admin, "transition", ""},
	{"WATCH_INSTANCE", `{"instance_id":"lamp"}`, read, "subscribe", ""},
	{"WATCH_ALL", `{"from_offset":0}`, read, "subscribe", ""},
	{"GET /v1/machines", "", known, "read", `"room"`},
	{"GET /v1/instances", "", known, "read", "lamp"},
	{"GET /v1/channels?pattern=_machine.*", "", known, "read", "_machine.room"},
	{"GET /v1/machines/room/1", "", read, "read", "FLIP"},
	{"GET /v1/instances/lamp", "", read, "read", roomText},
	{"GET /v1/channels/_machine.room/messages", "", read, "read", roomText},
	{"GET /v1/channels/_machine.vault/messages", "", admin, "read", ""},
}

func TestEveryRCPOperationAgainstEveryCaller(t *testing.T) {
	t.Parallel()
	room := []string{"machine.room"}
	for _, c := range callers {
		t.Run(c.name, func(t *testing.T) {
			t.Parallel()
			s := &scene{user: "caller", site: startOn(t, simfs.New(), withRCP, func(cfg *config.Config) {
				cfg.Storage.SegmentSize = 64 << 10
				cfg.Auth.APIKeys = []config.APIKey{
					{Name: "program", Hash: auth.HashAPIKey(apiKey), Publish: room, Subscribe: room}, {Name: "program", Hash: auth.HashAPIKey(idleAPIKey)},
				}
			})}
			root, all := s.dialRCP().Auth(s.admin), rightsOf(s.user, room...)
			root.Define("vault", "safe")
			root.Define("room", "lamp", "spare")
			root.Flip("safe", fmt.Sprintf(`{"text":%q}`, vaultText))
			root.Do("APPLY_EVENT", `{"instance_id":"lamp","event":"FLIP","idempotency_key":"first","payload":{"text":%q}}`, roomText)
			maps.Copy(all, c.claims)
			if s.token = s.Token(all); c.credential != nil {
				s.token = c.credential(s, s.token)
			}
			for _, op := range rcpOperations {
				var seen string
				var allowed bool
				stored := s.recordsOf(func() { seen, allowed = s.tryRCP(c, op.op, op.params) })
				if stored = slices.DeleteFunc(stored, func(kind string) bool { return kind == "unsubscribe" }); allowed != (c.has&op.needs == op.needs) {
					t.Fatalf("%s %s: allowed is %v: %.300s", op.op, op.params, allowed, seen)
				}
				if !allowed && op.op != "BATCH" && len(stored) > 0 || allowed && !slices.Contains(stored, op.stores) {
					t.Errorf("%s: allowed is %v, with the records %v", op.op, allowed, stored)
				}
				if allowed && op.shows != "" && strings.Contains(seen, op.shows) != (c.has&readRoom != 0) ||
					c.has&admin == 0 && (strings.Contains(seen, vaultText) || allowed && strings.Contains(seen, "vault")) {
					t.Errorf("%s showed too much or too little: %.600s", op.op, seen)
				}
			}
			if s.Stop(); s.token != "" && s.onDisk(tailOf(s.token)) || s.onDisk(tailOf(s.admin)) {
				t.Error("a credential is on the disk")
			}
		})
	}
}

func (s *scene) tryRCP(c caller, op, params string) (seen string, allowed bool) {
	if strings.HasPrefix(op, "GET /") {
		response := s.call(s.token, op, "")
		return response.Body, response.Status == 200
	}
	client := s.dialRCP()
	defer client.Close()
	if c.refusal == "" {
		client.Auth(s.token)
	} else {
		client.Refused(rcp.AuthFailed, "AUTH", `{"method":"bearer","token":%q}`, s.token)
	}
	reply, err := client.Try(op, "%s", params)
	if err != nil || !slices.Contains([]string{"", "UNAUTHORIZED", "INSTANCE_NOT_FOUND"}, reply.Code()) && op != "BATCH" {
		s.t.Fatalf("%s: got %s, %v", op, reply, err)
	}
	if seen, allowed = fmt.Sprintf("%s", reply), reply.Code() == ""; allowed && op == "WATCH_ALL" {
		seen += fmt.Sprintf("%s", client.Event()) // the vault's would come first
	}
	return seen, allowed
}

func TestRCPConnectionsFollowTheirCredentials(t *testing.T) {
	t.Parallel()
	s := start(t, withRCP)
	designer := s.dialRCP().Auth(s.Token(claims{"sub": "designer", "serve": "machine.*", "publish": "machine.*"}))
	designer.Define("a", "one")
	designer.Define("b", "two")

	ada := s.dialRCP().Auth(s.tokenFor("ada", "machine.*"))
	ada.Do("WATCH_ALL", "{}")
	ada.Refused(rcp.AuthFailed, "AUTH", `{"method":"bearer","token":%q}`, s.admin)
	ada.Auth(s.tokenFor("ada", "machine.b"))
	follower := s.connect(s.tokenFor("bob", "machine.b"))
	follower.Subscribe("_machine.*")
	designer.Flip("one", "null")
	designer.Flip("two", "null")
	rcptest.Want(t, ada.Event(), "instance_id", "two")
	if got := follower.Next(); got.Channel != "_machine.b" {
		t.Errorf("got %s", got)
	}
	s.must(s.admin, "POST /v1/principals/ada/kick", "")
	ada.WantClosed()
	s.dialRCP().Auth(s.Token(claims{"sub": "brief", "exp": time.Now().Add(time.Second)})).WantClosed()
}

func TestErasureReachesEveryCopyOfAContext(t *testing.T) {
	t.Parallel()
	s := start(t, withRCP)
	as := func(user string) *rcptest.Client {
		return s.dialRCP().Auth(s.Token(claims{"sub": user, "serve": "*", "publish": "*", "subscribe": "*"}))
	}
	ada, bob := as("ada"), as("bob")
	ada.Define("switch")
	bob.Define("switch", "shared", "apart", "touched")
	bob.Flip("shared", `{"a":"bob came first"}`)
	ada.Flip("shared", `{"b":"ada's secret"}`)
	bob.Flip("shared", `{"c":1}`)
	bob.Do("SNAPSHOT_INSTANCE", `{"instance_id":"shared"}`)
	bob.Flip("apart", `{"a":1}`)
	bob.Flip("touched", `{"a":1}`)
	ada.Flip("touched", "null")
	s.must(s.admin, "POST /v1/principals/ada/erase", "")
	if s.onDisk("ada's secret") || !s.onDisk("bob came first") {
		t.Error("the erasure took too little or too much")
	}
	rcptest.Want(t, bob.Get("shared"), "state", "on", "ctx", "{}")
	rcptest.Want(t, bob.Flip("touched", `{"b":2}`), "to_state", "on", "ctx", `{"b":2}`)
	rcptest.Want(t, bob.Flip("shared", `{"d":2}`), "ctx", `{"d":2}`)
	s.must(s.admin, "POST /v1/principals/ada/erase", "") // she has added nothing since
	s.acrossRestarts(func() {
		bob := as("bob")
		rcptest.Want(t, bob.Flip("shared", "null"), "ctx", `{"d":2}`)
		rcptest.Want(t, bob.Get("apart"), "ctx", `{"a":1}`)
		bob.Do("WATCH_INSTANCE", `{"instance_id":"shared","from_offset":0}`)
		bob.Event()
		rcptest.Want(t, bob.Event(), "from_state", "on", "to_state", "off", "payload", "null", "ctx", "{}")
	})
}
