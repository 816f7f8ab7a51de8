package auth_test

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"encoding/pem"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/golang-jwt/jwt/v5"

	"github.com/annal-project/annal/internal/testserver"
	"github.com/annal-project/annal/internal/wstest"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

var rsaKey = sync.OnceValue(func() *rsa.PrivateKey { return must(rsa.GenerateKey(rand.Reader, 2048)) })

func newECKey() *ecdsa.PrivateKey { return must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader)) }

func newEdKey() ed25519.PrivateKey {
	_, key, _ := ed25519.GenerateKey(nil)
	return key
}

func keysByAlgorithm() map[string]crypto.Signer {
	return map[string]crypto.Signer{"RS256": rsaKey(), "ES256": newECKey(), "EdDSA": newEdKey()}
}

func publicPEM(key crypto.Signer) []byte {
	return pem.EncodeToMemory(&pem.Block{Type: "PUBLIC KEY", Bytes: must(x509.MarshalPKIXPublicKey(key.Public()))})
}

func fileWith(t *testing.T, content []byte) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "key")
	if err := os.WriteFile(path, content, 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

// signed returns a token that may publish to "room". header is names and values in turn.
func signed(algorithm string, key any, header ...string) string {
	token := jwt.NewWithClaims(jwt.GetSigningMethod(algorithm),
		jwt.MapClaims{"sub": "ada", "exp": time.Now().Add(time.Hour).Unix(), "publish": []string{"room"}})
	for i := 0; i < len(header); i += 2 {
		token.Header[header[i]] = header[i+1]
	}
	return must(token.SignedString(key))
}

func request(t *testing.T, s *testserver.Server, method, channel, credential string) wstest.Response {
	t.Helper()
	return wstest.Do(t, method, s.URL+"/v1/channels/"+url.PathEscape(channel)+"/messages", "hi", "Authorization: Bearer "+credential)
}

func wantAdmitted(t *testing.T, s *testserver.Server, credential string) {
	t.Helper()
	wstest.Decode[wstest.Data](t, request(t, s, "POST", "room", credential), 201)
}

func wantRefused(t *testing.T, s *testserver.Server, credential, cause string) {
	t.Helper()
	detail := request(t, s, "POST", "room", credential).Problem(t, 401, "unauthorized")
	if !strings.Contains(detail, cause) {
		t.Errorf("refused with %q; want the cause %q", detail, cause)
	}
	for part := range strings.SplitSeq(credential, ".") {
		if len(part) > 8 && strings.Contains(detail, part) {
			t.Errorf("%q quotes the credential", detail)
		}
	}
}

// wantUnavailable is for a token that the server cannot judge yet, which a client should send again.
func wantUnavailable(t *testing.T, s *testserver.Server, credential string) {
	t.Helper()
	if detail := request(t, s, "POST", "room", credential).Problem(t, 503, "unavailable"); !strings.Contains(detail, "fetch its signing keys") {
		t.Errorf("refused with %q", detail)
	}
}
