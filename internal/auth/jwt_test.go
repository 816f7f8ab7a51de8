package auth_test

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"encoding/base64"
	"encoding/pem"
	"log/slog"
	"maps"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/golang-jwt/jwt/v5"

	"github.com/annal-project/annal/config"
	"github.com/annal-project/annal/internal/auth"
	"github.com/annal-project/annal/internal/testserver"
	"github.com/annal-project/annal/internal/wstest"
)

func TestAPublicKeyVerifiesOnlyItsOwnAlgorithm(t *testing.T) {
	t.Parallel()
	keys := keysByAlgorithm()
	for algorithm, key := range keys {
		t.Run(algorithm, func(t *testing.T) {
			t.Parallel()
			s := testserver.Start(t, func(c *config.Config) { c.Auth.JWT.PublicKeyFile = fileWith(t, publicPEM(key)) })
			wantAdmitted(t, s, signed(algorithm, key))
			wstest.Dial(t, s.Addr, wstest.Text, "token="+signed(algorithm, key, "kid", "any")).Publish("room", "hi")
			for other, otherKey := range keys {
				if other != algorithm {
					wantRefused(t, s, signed(other, otherKey), "algorithm")
				}
			}
			wantRefused(t, s, signed("HS256", publicPEM(key)), "algorithm")
			wantRefused(t, s, signed("none", jwt.UnsafeAllowNoneSignatureType), "algorithm")
		})
	}
}

func TestForgedTokens(t *testing.T) {
	t.Parallel()
	secret, ec := []byte(auth.NewSecret()), newECKey()
	public := slices.Concat([]byte("\uFEFF"), publicPEM(rsaKey()), publicPEM(ec))
	s := testserver.Start(t, func(c *config.Config) {
		c.Auth.JWT.SecretFile, c.Auth.JWT.PublicKeyFile = fileWith(t, slices.Concat(secret, []byte("\r\n"))), fileWith(t, public)
	})
	good := signed("HS256", secret)
	for _, token := range []string{good, signed("RS256", rsaKey()), signed("ES256", ec)} {
		wantAdmitted(t, s, token)
	}
	parts, encode := strings.Split(good, "."), func(text string) string { return base64.RawURLEncoding.EncodeToString([]byte(text)) }
	for token, cause := range map[string]string{
		signed("HS256", publicPEM(rsaKey())):                               "signature",
		signed("HS256", []byte(auth.NewSecret())):                          "signature",
		signed("ES256", newECKey()):                                        "signature",
		parts[0] + "." + parts[1] + ".":                                    "signature",
		parts[0] + "." + encode(`{"sub":"root","exp":1}`) + "." + parts[2]: "signature",
		signed("HS512", secret):                                            "algorithm",
		signed("PS256", rsaKey()):                                          "algorithm",
		signed("none", jwt.UnsafeAllowNoneSignatureType):                   "algorithm",
		encode(`{"alg":"nOnE"}`) + "." + parts[1] + ".":                    "algorithm",
		encode(`{"alg":7}`) + "." + parts[1] + ".":                         "algorithm",
		encode(`null`) + "." + encode(`null`) + ".":                        "algorithm",
		signed("HS256", secret, "crit", "b64"):                             "crit",
		"not.a.token":                                                      "well-formed",
		auth.NewAPIKey():                                                   "API key",
		"":                                                                 "needs a token",
		signed("HS256", secret, "kid", strings.Repeat("k", 8<<10)):         "longer than",
	} {
		wantRefused(t, s, token, cause)
	}
}

func TestClaims(t *testing.T) {
	t.Parallel()
	type claims = map[string]any
	s := testserver.Start(t, testserver.WithAuth, func(c *config.Config) { c.Auth.JWT.Issuer, c.Auth.JWT.Audience = "us", "annal" })
	token := func(changes claims) string {
		all := claims{"sub": "ada", "iss": "us", "aud": "annal", "publish": []string{"room"}}
		maps.Copy(all, changes)
		return s.Token(all)
	}
	now := time.Now()
	past, future := now.Add(-time.Second), now.Add(30*time.Minute)
	for _, fine := range []claims{
		{}, {"iat": nil}, {"aud": []string{"other", "annal"}}, {"nbf": past}, {"nbf": now.Add(2 * time.Second)},
		{"is_refresh": false}, {"publish": "room"}, {"publish": nil, "roles": []string{"editor", "admin"}},
	} {
		wantAdmitted(t, s, token(fine))
	}
	for cause, faults := range map[string][]claims{
		"exp is required":      {{"exp": nil}},
		"exp must be a number": {{"exp": "tomorrow"}, {"exp": future.UnixMilli()}, {"exp": 1e300}, {"exp": -1}},
		"sub is required":      {{"sub": nil}, {"sub": ""}, {"sub": 7}, {"sub": "a\nb"}, {"sub": strings.Repeat("a", 256)}},
		"not valid yet":        {{"nbf": future}},
		"iat is in the future": {{"iat": future}},
		"issuer":               {{"iss": nil}, {"iss": "them"}, {"iss": []string{"us"}}, {"iss": "them", "exp": past}},
		"audience":             {{"aud": nil}, {"aud": []string{"other"}}, {"aud": 7}},
		"refresh token":        {{"is_refresh": true}},
		"bad pattern":          {{"publish": []string{"room", "ro*"}}, {"subscribe": []string{""}}, {"serve": []string{"*.x"}}},
		"at most 256 strings":  {{"publish": slices.Repeat([]string{"room"}, 257)}, {"roles": []int{1}}, {"subscribe": claims{}}},
	} {
		for _, fault := range faults {
			wantRefused(t, s, token(fault), cause)
		}
	}
	request(t, s, "POST", "room", token(claims{"exp": past})).Problem(t, 401, "token_expired")
	request(t, s, "POST", "room", token(claims{"publish": nil, "Roles": "admin", "roles": "Admin"})).Problem(t, 403, "forbidden")
}

func TestBadSettingsAreNamedButNotQuoted(t *testing.T) {
	t.Parallel()
	const secret = "hunter2"
	private := pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: must(x509.MarshalPKCS8PrivateKey(newEdKey()))})
	for cause, settings := range map[string][]config.JWT{
		"under 16 bytes": {{Secret: secret + "12345678"}, {SecretFile: fileWith(t, nil)}},
		"not both":       {{Secret: secret, SecretFile: secret}},
		"secret_file":    {{SecretFile: secret}},
		"holds a PEM":    {{Secret: string(publicPEM(newEdKey()))}},
		"private key":    {{PublicKeyFile: fileWith(t, private)}},
		"PEM blocks":     {{PublicKeyFile: fileWith(t, []byte(secret))}},
		"P-256": {
			{PublicKeyFile: fileWith(t, publicPEM(must(ecdsa.GenerateKey(elliptic.P384(), rand.Reader))))},
			{PublicKeyFile: fileWith(t, publicPEM(must(rsa.GenerateKey(rand.Reader, 1024))))},
		},
		// NewGate makes no connection.
		"https": {{JWKSURL: "http://keys.test/?k=" + secret}, {JWKSURL: "http://localhost.test/"}, {JWKSURL: "file:///keys"}, {JWKSURL: "%" + secret}},
	} {
		for _, bad := range settings {
			_, err := auth.NewGate(config.Auth{JWT: bad}, slog.New(slog.DiscardHandler))
			if err == nil || !strings.Contains(err.Error(), cause) || strings.Contains(err.Error(), secret) {
				t.Errorf("%+v: got %v; want %q", bad, err, cause)
			}
		}
	}
}

func TestAShortSecretIsWarnedAbout(t *testing.T) {
	t.Parallel()
	for size, warned := range map[int]bool{16: true, 31: true, 32: false} {
		var log strings.Builder
		_, err := auth.NewGate(config.Auth{JWT: config.JWT{Secret: auth.NewSecret()[:size]}}, slog.New(slog.NewTextHandler(&log, nil)))
		if err != nil || strings.Contains(log.String(), "short") != warned {
			t.Errorf("%d bytes: got %v and the log %q", size, err, &log)
		}
	}
}
