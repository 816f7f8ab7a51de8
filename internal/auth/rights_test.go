package auth_test

import (
	"crypto/sha256"
	"fmt"
	"log/slog"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/annal-project/annal/broker"
	"github.com/annal-project/annal/config"
	"github.com/annal-project/annal/internal/auth"
	"github.com/annal-project/annal/internal/door"
	"github.com/annal-project/annal/internal/testserver"
	"github.com/annal-project/annal/internal/wstest"
)

func TestAnIDReachesOnlyItsOwnChannels(t *testing.T) {
	t.Parallel()
	s := testserver.Start(t, testserver.WithAuth, func(c *config.Config) {
		c.Auth.Rules = []config.Rule{{Subscribe: []string{"user.{user}.**", "user.{user}", "{user}.*"}}}
	})
	homes := map[string]string{
		"ada": "user.ada", "ada.notes": "user.ada~2Enotes", "ada~2Enotes": "user.ada~7E2Enotes", "*": "user.~2A",
		"ada.**": "user.ada~2E~2A~2A", "ada@example.com": "user.ada@example~2Ecom", "{user}": "user.{user}", "_run": "user._run",
	}
	for id := range homes {
		token := s.Token(map[string]any{"sub": id})
		for owner, home := range homes {
			for _, channel := range []string{home, home + ".notes"} {
				if status := request(t, s, "GET", channel, token).Status; (status == 200) != (id == owner) {
					t.Errorf("%q reading %q: got %d", id, channel, status)
				}
			}
		}
	}
	principal := must(must(auth.NewGate(s.Config.Auth, slog.New(slog.DiscardHandler))).Admit(door.Credentials{Token: s.Token(map[string]any{"sub": "_run"})}))
	if want := []string{"user._run.**", "user._run"}; !reflect.DeepEqual(principal.Subscribe, want) {
		t.Errorf("_run may read %q; want %q", principal.Subscribe, want)
	}
}

func TestRightsAreTheUnionOfClaimsAndRules(t *testing.T) {
	t.Parallel()
	settings := config.Auth{JWT: config.JWT{Secret: auth.NewSecret()}, Rules: []config.Rule{
		{Publish: []string{"everyone"}},
		{Roles: []string{"owner", "editor"}, Subscribe: []string{"drafts.*"}, Serve: []string{"bot.{user}"}},
		{Roles: []string{"auditor"}, Subscribe: []string{"*"}},
	}}
	issued := auth.IssueTime()
	expires := issued.Add(time.Hour)
	token := must(auth.Sign(settings, map[string]any{
		"sub": "ada", "iat": auth.NumericDate(issued), "exp": auth.NumericDate(expires),
		"roles": []string{"editor"}, "publish": []string{"own"}, "serve": []string{"helper"},
	}))
	got, err := must(auth.NewGate(settings, slog.New(slog.DiscardHandler))).Admit(door.Credentials{Token: token, User: "root"})
	want := broker.Principal{
		ID: "ada", Publish: []string{"own", "everyone"}, Subscribe: []string{"drafts.*"}, Serve: []string{"helper", "bot.ada"},
		IssuedAt: time.UnixMilli(issued.UnixMilli()), Expires: time.UnixMilli(expires.UnixMilli()),
	}
	if err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v, %v\nwant %+v", got, err, want)
	}
}

func TestAPIKeys(t *testing.T) {
	t.Parallel()
	const handMade = "any.old.string"
	key, admin := auth.NewAPIKey(), auth.NewAPIKey()
	s := testserver.Start(t, testserver.WithAuth, func(c *config.Config) {
		c.Auth.Rules = []config.Rule{{Subscribe: []string{"room"}}}
		c.Auth.APIKeys = []config.APIKey{
			{Name: "backend", Hash: auth.HashAPIKey(key), Publish: []string{"room"}},
			{Name: "backend", Hash: fmt.Sprintf("%X", sha256.Sum256([]byte(handMade))), Publish: []string{"room"}},
			{Name: "ops", Hash: auth.HashAPIKey(admin), Roles: []string{"admin"}},
		}
	})
	wantAdmitted(t, s, handMade)
	wstest.Dial(t, s.Addr, wstest.Text, "api_key="+key, "user=ops").Publish("room", "hi")
	page := wstest.Decode[wstest.Page](t, wstest.Do(t, "GET", s.URL+"/v1/channels/room/messages", "", "X-API-Key: "+key), 200)
	if len(page.Messages) != 2 || page.Messages[0].Metadata.Sender != "backend" || page.Messages[1].Metadata.Sender != "backend" {
		t.Errorf("got %v; want two messages from backend", page.Messages)
	}
	request(t, s, "POST", "other", key).Problem(t, 403, "forbidden")
	wstest.Decode[wstest.Data](t, request(t, s, "POST", "other", admin), 201)
	wantRefused(t, s, key[:len(key)-1], "API key")
	wantRefused(t, s, auth.HashAPIKey(key), "API key")
	wantRefused(t, s, s.Token(map[string]any{"sub": "backend"}), "name of an API key")
	wstest.Do(t, "GET", s.URL+"/v1/log?user=ops", "").Problem(t, 401, "unauthorized")

	gate := must(auth.NewGate(s.Config.Auth, slog.New(slog.DiscardHandler)))
	if principal := must(gate.Admit(door.Credentials{Token: key})); !principal.Service || !principal.Expires.IsZero() {
		t.Errorf("got %+v; want a service that never expires", principal)
	}
	s.Config.Auth.APIKeys[2].Hash = auth.HashAPIKey(key)
	if _, err := auth.NewGate(s.Config.Auth, slog.New(slog.DiscardHandler)); err == nil || !strings.Contains(err.Error(), "items 1 and 3") {
		t.Errorf("a repeated hash gave %v", err)
	}
}
