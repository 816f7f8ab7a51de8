package client

import (
	"context"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"strings"
	"sync"
	"time"

	"github.com/annal-project/annal/protocol/mtw"
)

// minRenewalWait ends the attempts to renew a token. The server then closes the connection, and the next asks again.
const minRenewalWait = 20 * time.Millisecond

// tokens holds the newest credential.
type tokens struct {
	asking chan struct{} // full while TokenSource is being asked

	mu      sync.Mutex
	current string
	staleAt time.Time // zero if it does not expire
}

func (t *tokens) get() (token string, usable bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.current, t.current != "" && (t.staleAt.IsZero() || time.Now().Before(t.staleAt))
}

// token returns the newest token, or another if that is about to expire.
func (c *Client) token(ctx context.Context) (string, error) {
	token, usable := c.tokens.get()
	if usable {
		return token, nil
	}
	return c.replaceToken(ctx, token)
}

func (c *Client) freshToken(ctx context.Context) (string, error) {
	token, _ := c.tokens.get()
	return c.replaceToken(ctx, token)
}

// replaceToken asks the source, unless someone has replaced old already. Without a source it returns the fixed token.
func (c *Client) replaceToken(ctx context.Context, old string) (string, error) {
	if c.opts.TokenSource == nil {
		return c.opts.Token, nil
	}
	t := &c.tokens
	select {
	case t.asking <- struct{}{}:
		defer func() { <-t.asking }()
	case <-ctx.Done():
		return "", fmt.Errorf("wait for a token: %w", ctx.Err())
	}
	if token, usable := t.get(); usable && token != old {
		return token, nil
	}
	token, err := c.opts.TokenSource(ctx)
	if err != nil {
		return "", fmt.Errorf("get a token: %w", err)
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	t.current, t.staleAt = token, renewalTime(token)
	return token, nil
}

// renewalTime is when three quarters of what is left of a JWT's life will have passed. It is zero for any other token.
func renewalTime(token string) time.Time {
	parts := strings.Split(token, ".")
	if len(parts) != 3 {
		return time.Time{}
	}
	var claims struct{ Exp float64 }
	decoded, err := base64.RawURLEncoding.DecodeString(parts[1])
	if err != nil || json.Unmarshal(decoded, &claims) != nil || claims.Exp == 0 {
		return time.Time{}
	}
	return time.Now().Add(time.Until(time.UnixMilli(int64(claims.Exp*1000))) / 4 * 3)
}

// keepRenewed replaces the connection's token before it expires. After a failure it tries again, ever sooner.
func (conn *connection) keepRenewed() {
	c := conn.client
	for token := conn.token; ; {
		wait := time.Until(renewalTime(token))
		if wait < minRenewalWait {
			return
		}
		select {
		case <-time.After(wait):
		case <-conn.done:
			return
		}
		ctx, cancel := context.WithTimeout(c.lifetime, connectTimeout)
		fresh, err := c.replaceToken(ctx, token)
		if cancel(); err == nil && fresh != token && conn.renew(fresh) {
			token = fresh
		}
	}
}

func (conn *connection) renew(token string) (accepted bool) {
	answered := make(chan error, 1)
	conn.client.mu.Lock()
	conn.renewal = conn.request(action("renew", fields{"token": token}), func(_ *mtw.Envelope, refusal error) { answered <- refusal })
	conn.client.mu.Unlock()
	select {
	case refusal := <-answered:
		return refusal == nil
	case <-conn.done:
		return false
	}
}

// unlessRenewable turns a refusal for one of these reasons into a failure that is retried, if another token can be had.
func (c *Client) unlessRenewable(cause error, reasons ...string) error {
	if refused, ok := errors.AsType[refusedError](cause); ok && c.opts.TokenSource != nil && hasReason(cause, reasons...) {
		return refused.cause
	}
	return cause
}

func bearer(token string) http.Header {
	header := http.Header{}
	if token != "" {
		header.Set("Authorization", "Bearer "+token)
	}
	return header
}
