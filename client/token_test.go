package client

import (
	"context"
	"errors"
	"sync/atomic"
	"testing"
	"time"

	"github.com/annal-project/annal/internal/testserver"
)

func userToken(server *testserver.Server, life time.Duration) string {
	return server.Token(map[string]any{"sub": "ada", "publish": []string{"*"}, "subscribe": []string{"*"}, "exp": time.Now().Add(life)})
}

func dialAdmin(t *testing.T, server *testserver.Server) *Client {
	return dial(t, server.URL, Options{Token: server.Token(map[string]any{"sub": "root", "roles": []string{"admin"}})})
}

func TestTokenIsRenewedInPlace(t *testing.T) {
	t.Parallel()
	const life = 3 * time.Second
	server := testserver.Start(t, testserver.WithAuth)
	p := startProxy(t, server.Addr)
	var asked atomic.Int64
	expiry := time.Now().Add(life)
	c := dial(t, p.addr, Options{TokenSource: func(context.Context) (string, error) {
		if asked.Add(1) == 1 {
			return userToken(server, time.Until(expiry)), nil
		}
		return userToken(server, time.Hour), nil
	}})
	eventually(t, "the first token has expired", func() bool { return time.Since(expiry) > 50*time.Millisecond })
	if locked(c, func() *connection { return c.conn }).renew(userToken(server, -time.Hour)) {
		t.Error("an expired token was accepted")
	}
	publish(t, c, "c", "a refused renewal does not cost the connection")
	if p.accepted.Load() != 1 || asked.Load() != 2 {
		t.Errorf("%d connections and %d tokens", p.accepted.Load(), asked.Load())
	}
}

func TestTokenIsReplacedAfterItExpires(t *testing.T) {
	t.Parallel()
	server := testserver.Start(t, testserver.WithAuth)
	first := userToken(server, time.Second)
	var refusals atomic.Int64
	c := dial(t, server.URL, Options{
		OnState: func(_ bool, cause error) {
			if hasReason(cause, reasonExpired) {
				refusals.Add(1)
			}
		},
		TokenSource: func(context.Context) (string, error) {
			if refusals.Load() < 2 { // the close, and then a connect with the same token
				return first, nil
			}
			return userToken(server, time.Hour), nil
		},
	})
	sub := subscribe(t, c, "c", SubscribeOptions{})
	for n := 1; refusals.Load() < 2; n++ {
		publishNumbers(t, c, "c", n, n)
		expectNumbers(t, sub, n, n)
	}
}

func TestFixedTokenEndsTheClient(t *testing.T) {
	t.Parallel()
	server, ctx := testserver.Start(t, testserver.WithAuth), patient(t)
	c := dial(t, server.URL, Options{Token: userToken(server, time.Second)})
	_, err := subscribe(t, c, "c", SubscribeOptions{}).Next(ctx)
	expectRefusal(t, err, reasonExpired)
	_, err = c.Publish(ctx, "c", Text("x"))
	expectRefusal(t, err, reasonExpired)
}

func TestKickReconnectsAndRevokeDoesNot(t *testing.T) {
	server, ctx := testserver.Start(t, testserver.WithAuth), patient(t)
	admin, token := dialAdmin(t, server), userToken(server, time.Hour)
	fixed := dial(t, server.URL, Options{Token: token})
	sourced := dial(t, server.URL, Options{TokenSource: func(context.Context) (string, error) { return token, nil }})
	subs := []*Subscription{subscribe(t, fixed, "c", SubscribeOptions{}), subscribe(t, sourced, "c", SubscribeOptions{})}

	kicked := make(chan error)
	go func() { kicked <- admin.Kick(ctx, "ada") }()
	publishNumbers(t, fixed, "c", 1, 5000) // those in flight are sent again, not failed
	must(t, <-kicked)
	for _, sub := range subs {
		expectNumbers(t, sub, 1, 5000)
	}

	must(t, admin.Revoke(ctx, "ada"))
	for _, sub := range subs {
		_, err := sub.Next(ctx)
		expectRefusal(t, err, reasonRevoked)
	}
	must(t, admin.Reinstate(ctx, "ada"))
	expectRefusal(t, dial(t, server.URL, Options{Token: token}).Kick(ctx, "root"), "forbidden")
}

func TestHTTPAsksForATokenOnlyWhenItMust(t *testing.T) {
	server, ctx := testserver.Start(t, testserver.WithAuth), patient(t)
	unreachable := errors.New("the provider is down")
	tokens := []string{"", "nonsense", userToken(server, time.Hour)}
	c, err := New(server.URL, Options{TokenSource: func(context.Context) (token string, err error) {
		if token, tokens = tokens[0], tokens[1:]; token == "" {
			err = unreachable
		}
		return token, err
	}})
	must(t, err)
	defer c.Close()
	if _, err := c.Unread(ctx, "c"); !errors.Is(err, unreachable) {
		t.Errorf("got %v", err)
	}
	for range 2 {
		_, err := c.Unread(ctx, "c")
		must(t, err)
	}
}
