package auth_test

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/rsa"
	"encoding/base64"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/annal-project/annal/config"
	"github.com/annal-project/annal/internal/auth"
	"github.com/annal-project/annal/internal/testserver"
	"github.com/annal-project/annal/internal/wstest"
)

// provider serves a key set on loopback, and drops every request until it has one.
type provider struct {
	*httptest.Server
	body    atomic.Pointer[string]
	fetches atomic.Int64
}

func newProvider(t *testing.T) *provider {
	p := &provider{}
	p.Server = httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		body := p.body.Load()
		if p.fetches.Add(1); body == nil {
			panic(http.ErrAbortHandler)
		}
		_, _ = io.WriteString(w, *body)
	}))
	t.Cleanup(p.Close)
	return p
}

func (p *provider) offer(keys ...string) {
	p.body.Store(new(`{"keys":[` + strings.Join(keys, ",") + `]}`))
}

func trusting(t *testing.T, url string) *testserver.Server {
	return testserver.Start(t, func(c *config.Config) { c.Auth.JWT.JWKSURL = url })
}

func jwk(id string, key crypto.Signer, extra string) string {
	encode, fields := base64.RawURLEncoding.EncodeToString, ""
	switch k := key.Public().(type) {
	case *rsa.PublicKey:
		fields = fmt.Sprintf(`"kty":"RSA","e":"AQAB","n":%q`, encode(k.N.Bytes()))
	case *ecdsa.PublicKey:
		point := must(k.Bytes())
		fields = fmt.Sprintf(`"kty":"EC","crv":"P-256","x":%q,"y":%q`, encode(point[1:33]), encode(point[33:]))
	case ed25519.PublicKey:
		fields = fmt.Sprintf(`"kty":"OKP","crv":"Ed25519","x":%q`, encode(k))
	}
	return fmt.Sprintf(`{"kid":%q,%s%s}`, id, fields, extra)
}

func TestKeySetGivesOnlyPublicSigningKeys(t *testing.T) {
	t.Parallel()
	p, keys, secret, encrypting, misnamed := newProvider(t), keysByAlgorithm(), []byte(auth.NewSecret()), newECKey(), newECKey()
	entries := []string{
		`{"kty":"future"}`, `{"kty":"RSA","n":"!","e":""}`, `{"kty":"EC","crv":"P-256","x":"AQ","y":"AQ"}`,
		fmt.Sprintf(`{"kid":"shared","kty":"oct","k":%q}`, base64.RawURLEncoding.EncodeToString(secret)),
		jwk("enc", encrypting, `,"use":"enc"`), jwk("other", misnamed, `,"alg":"ECDH-ES"`),
	}
	for algorithm, key := range keys {
		entries = append(entries, jwk(algorithm, key, `,"use":"sig","x5t":"unchecked","alg":"`+algorithm+`"`))
	}
	p.offer(entries...)
	s := trusting(t, p.URL)
	for algorithm, key := range keys {
		wantAdmitted(t, s, signed(algorithm, key, "kid", algorithm))
		wantAdmitted(t, s, signed(algorithm, key))
		wantRefused(t, s, signed(algorithm, key, "kid", "unknown"), "signature")
	}
	wantRefused(t, s, signed("HS256", secret, "kid", "shared"), "algorithm")
	wantRefused(t, s, signed("ES256", encrypting), "signature")
	wantRefused(t, s, signed("ES256", misnamed), "signature")
}

func TestKeyRotation(t *testing.T) {
	t.Parallel()
	p, first, second := newProvider(t), newEdKey(), newECKey()
	p.offer(jwk("1", first, ""))
	s := trusting(t, p.URL)
	wantAdmitted(t, s, signed("EdDSA", first, "kid", "1"))

	p.offer(jwk("2", second, ""))
	wantAdmitted(t, s, signed("ES256", second, "kid", "2"))
	wantRefused(t, s, signed("EdDSA", first, "kid", "1"), "signature")

	p.body.Store(new(`{"error":"busy"}`))
	before := p.fetches.Load()
	wantRefused(t, s, signed("EdDSA", first, "kid", "1"), "signature")
	if p.fetches.Load() == before {
		t.Fatal("the failing provider was not asked")
	}
	wantAdmitted(t, s, signed("ES256", second, "kid", "2"))
}

func TestUnknownKeysCannotFloodTheProvider(t *testing.T) {
	t.Parallel()
	p, key, began := newProvider(t), newEdKey(), time.Now()
	p.offer(jwk("1", key, ""))
	s := trusting(t, p.URL)
	for i := range 50 {
		wantRefused(t, s, signed("EdDSA", key, "kid", fmt.Sprint("k", i)), "signature")
	}
	if got, most := p.fetches.Load(), 4+int64(time.Since(began)/(10*time.Second)); got > most {
		t.Errorf("%d fetches; want at most %d", got, most)
	}
}

func TestServerStartsWithoutItsProviderAndRetries(t *testing.T) {
	t.Parallel()
	p, key := newProvider(t), newEdKey()
	s := trusting(t, p.URL)
	wantUnavailable(t, s, signed("EdDSA", key))
	p.offer(jwk("1", key, ""))
	failed := p.fetches.Load()
	wstest.Eventually(t, "the server asks again by itself", func() bool { return p.fetches.Load() > failed })
	wantAdmitted(t, s, signed("EdDSA", key))
}

func TestOversizedKeySetsAreNotUsed(t *testing.T) {
	t.Parallel()
	key := newEdKey()
	for _, entries := range []string{
		jwk("1", key, `,"padding":"`+strings.Repeat("x", 256<<10)+`"`),
		strings.Repeat(jwk("1", key, "")+",", 32) + jwk("1", key, ""),
	} {
		p := newProvider(t)
		p.offer(entries)
		wantUnavailable(t, trusting(t, p.URL), signed("EdDSA", key))
	}
}

func TestRedirectsStayOnTheConfiguredHost(t *testing.T) {
	t.Parallel()
	elsewhere, key := newProvider(t), newEdKey()
	elsewhere.offer(jwk("1", key, ""))
	mux := http.NewServeMux()
	mux.Handle("/away", http.RedirectHandler(elsewhere.URL, http.StatusFound))
	mux.Handle("/moved", http.RedirectHandler("/keys", http.StatusFound))
	mux.HandleFunc("/keys", func(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, *elsewhere.body.Load()) })
	home := httptest.NewServer(mux)
	t.Cleanup(home.Close)

	wantAdmitted(t, trusting(t, home.URL+"/moved"), signed("EdDSA", key))
	wantUnavailable(t, trusting(t, home.URL+"/away"), signed("EdDSA", key))
	if n := elsewhere.fetches.Load(); n != 0 {
		t.Errorf("the other host got %d requests", n)
	}
}
