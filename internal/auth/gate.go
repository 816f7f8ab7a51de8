// Package auth turns a JWT or an API key into a principal. The broker enforces
// the rights that it finds. No error or log line from here holds a credential.
package auth

import (
	"context"
	"errors"
	"log/slog"
	"strings"

	"github.com/annal-project/annal/broker"
	"github.com/annal-project/annal/config"
	"github.com/annal-project/annal/internal/door"
)

// maxCredentialSize leaves room for the rest of the first message that a WebSocket peer may send.
const maxCredentialSize = 8 << 10

// Gate admits the peers that hold a configured credential.
type Gate struct {
	tokens  *verifier // nil if no JWT is accepted
	apiKeys apiKeys
	rules   []config.Rule
}

var _ door.Gate = (*Gate)(nil)

// NewGate reads the files that the settings name. It makes no connection.
func NewGate(settings config.Auth, logger *slog.Logger) (*Gate, error) {
	tokens, tokensErr := newVerifier(settings.JWT, logger)
	keys, keysErr := newAPIKeys(settings.APIKeys)
	if err := errors.Join(tokensErr, keysErr); err != nil {
		return nil, err
	}
	return &Gate{tokens: tokens, apiKeys: keys, rules: settings.Rules}, nil
}

// KeepKeysFresh follows the JWKS URL, if there is one, until ctx ends.
func (g *Gate) KeepKeysFresh(ctx context.Context) {
	if g.tokens != nil && g.tokens.remote != nil {
		g.tokens.remote.follow(ctx)
	}
}

// Admit ignores the name that a peer claims without proof.
func (g *Gate) Admit(c door.Credentials) (broker.Principal, error) {
	who, err := g.identify(c.Token)
	if err != nil {
		return broker.Principal{}, err
	}
	return who.withRules(g.rules), nil
}

func (g *Gate) identify(credential string) (identity, error) {
	switch {
	case credential == "":
		return identity{}, broker.Unauthorized.Errorf("this server needs a token or an API key")
	case len(credential) > maxCredentialSize:
		return identity{}, broker.Unauthorized.Errorf("the token is longer than %d bytes", maxCredentialSize)
	}
	if who, ok := g.apiKeys.find(credential); ok {
		return who, nil
	}
	switch {
	case g.tokens == nil:
		return identity{}, broker.Unauthorized.Errorf("the API key is not known, and this server takes no JWT")
	case strings.Count(credential, ".") != 2:
		return identity{}, broker.Unauthorized.Errorf("the credential is neither a JWT nor a known API key")
	}
	who, err := g.tokens.verify(credential)
	if err == nil && g.apiKeys.named(who.ID) {
		// Or a user who can choose an id could edit that program's messages and move its cursors.
		return identity{}, broker.Unauthorized.Errorf("the token's sub is the name of an API key")
	}
	return who, err
}
