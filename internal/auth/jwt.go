package auth

import (
	"errors"
	"fmt"
	"log/slog"
	"slices"

	"github.com/golang-jwt/jwt/v5"

	"github.com/annal-project/annal/broker"
	"github.com/annal-project/annal/config"
)

// verifier checks the signatures and claims of tokens.
type verifier struct {
	settings   config.JWT
	algorithms []string
	keys       []key
	remote     *keySet // nil without a JWKS URL
	parser     *jwt.Parser
}

var errSignature = broker.Unauthorized.Errorf("the token's signature does not match any key of this server")

// newVerifier returns nil if the settings name no key.
func newVerifier(settings config.JWT, logger *slog.Logger) (*verifier, error) {
	v := &verifier{settings: settings, parser: jwt.NewParser(jwt.WithoutClaimsValidation())}
	secret, err := loadSecret(settings)
	if err != nil {
		return nil, err
	}
	if secret != nil {
		if len(secret) < goodSecretSize {
			logger.Warn(fmt.Sprintf("the JWT secret is short: use %d random bytes or more", goodSecretSize))
		}
		v.keys = []key{{algorithm: "HS256", material: secret}}
	}
	if settings.PublicKeyFile != "" {
		keys, err := loadPublicKeys(settings.PublicKeyFile)
		if err != nil {
			return nil, fmt.Errorf("auth.jwt.public_key_file: %w", err)
		}
		v.keys = append(v.keys, keys...)
	}
	for _, k := range v.keys {
		v.algorithms = append(v.algorithms, k.algorithm)
	}
	if settings.JWKSURL != "" {
		if v.remote, err = newKeySet(settings.JWKSURL, logger); err != nil {
			return nil, fmt.Errorf("auth.jwt.jwks_url: %w", err)
		}
		if settings.Audience == "" {
			logger.Warn("auth.jwt.audience is not set, so tokens that the provider issued for other services are accepted too")
		}
		v.algorithms = append(v.algorithms, "RS256", "ES256", "EdDSA")
	}
	if len(v.algorithms) == 0 {
		return nil, nil
	}
	v.algorithms = slices.Compact(slices.Sorted(slices.Values(v.algorithms)))
	return v, nil
}

func (v *verifier) verify(text string) (identity, error) {
	fetched := v.remote.current()
	token, err := v.parse(text, fetched)
	if errors.Is(err, errSignature) && v.remote != nil && token.Method != jwt.SigningMethodHS256 {
		// The provider may have rotated its keys.
		switch latest := v.remote.refresh(); {
		case latest == nil:
			err = broker.Unavailable.Errorf("the server has not been able to fetch its signing keys yet; try again shortly")
		case latest != fetched:
			token, err = v.parse(text, latest)
		}
	}
	if err != nil {
		return identity{}, err
	}
	return readClaims(token.Claims.(jwt.MapClaims), v.settings)
}

// parse checks the signature. The library's errors stay here, since they quote parts of the token.
func (v *verifier) parse(text string, fetched *[]key) (*jwt.Token, error) {
	keys := v.keys
	if fetched != nil {
		keys = slices.Concat(keys, *fetched)
	}
	token, err := v.parser.Parse(text, func(token *jwt.Token) (any, error) {
		var candidates jwt.VerificationKeySet
		id, _ := token.Header["kid"].(string)
		for _, k := range keys {
			if k.algorithm == token.Method.Alg() && (k.id == id || k.id == "" || id == "") {
				candidates.Keys = append(candidates.Keys, k.material)
			}
		}
		return candidates, nil // an empty set verifies nothing
	})
	switch {
	case errors.Is(err, jwt.ErrTokenMalformed):
		return nil, broker.Unauthorized.Errorf("the token is not a well-formed JWT")
	case token.Method == nil || !slices.Contains(v.algorithms, token.Method.Alg()):
		return nil, broker.Unauthorized.Errorf("the token's algorithm is not among those that this server takes: %v", v.algorithms)
	case token.Header["crit"] != nil:
		return nil, broker.Unauthorized.Errorf("the token's header has crit, and this server knows no extensions")
	case err != nil:
		return token, errSignature
	}
	return token, nil
}

// Sign makes an HS256 token that a server with these settings accepts, adding the
// issuer and audience to claims. It fails if that server would refuse the token.
func Sign(settings config.Auth, claims map[string]any) (string, error) {
	secret, err := loadSecret(settings.JWT)
	if err != nil {
		return "", err
	}
	if secret == nil {
		return "", errors.New("there is no secret to sign with: run 'annal init', name the server's file with --config, or set ANNAL_AUTH_JWT_SECRET")
	}
	if settings.JWT.Issuer != "" {
		claims["iss"] = settings.JWT.Issuer
	}
	if settings.JWT.Audience != "" {
		claims["aud"] = settings.JWT.Audience
	}
	token, err := jwt.NewWithClaims(jwt.SigningMethodHS256, jwt.MapClaims(claims)).SignedString(secret)
	if err != nil {
		return "", err
	}
	settings.JWT.PublicKeyFile, settings.JWT.JWKSURL = "", ""
	gate, err := NewGate(settings, slog.New(slog.DiscardHandler))
	if err != nil {
		return "", err
	}
	if _, err := gate.identify(token); err != nil {
		return "", fmt.Errorf("the server would refuse it: %s", broker.AsError(err).Message)
	}
	return token, nil
}
