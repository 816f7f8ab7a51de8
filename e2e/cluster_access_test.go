package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/nats-io/jwt/v2"
	"github.com/nats-io/nkeys"

	"github.com/annal-project/annal/internal/testserver"
	"github.com/annal-project/annal/internal/wstest"
)

const oneReplica = "ANNAL_CLUSTER_REPLICAS=1"

func writeTemp(t *testing.T, text string) string {
	path := filepath.Join(t.TempDir(), "file")
	must(t, os.WriteFile(path, []byte(text), 0o600))
	return path
}

type keyPair struct {
	nkeys.KeyPair
	public, seed string
}

func newKey(t *testing.T, kind nkeys.PrefixByte) keyPair {
	pair, err := nkeys.CreatePair(kind)
	must(t, err)
	public, err := pair.PublicKey()
	must(t, err)
	seed, err := pair.Seed()
	must(t, err)
	return keyPair{pair, public, string(seed)}
}

// operatorMode returns a server's settings, and a credentials file of an account that it trusts and of one that it does not.
func operatorMode(t *testing.T, user keyPair) (settings, trusted, stranger string) {
	sign := func(claims jwt.Claims, by keyPair) string {
		token, err := claims.Encode(by.KeyPair)
		must(t, err)
		return token
	}
	credentials := func(account keyPair) string {
		text, err := jwt.FormatUserConfig(sign(jwt.NewUserClaims(user.public), account), []byte(user.seed))
		must(t, err)
		return writeTemp(t, string(text))
	}
	operator, system, account := newKey(t, nkeys.PrefixByteOperator), newKey(t, nkeys.PrefixByteAccount), newKey(t, nkeys.PrefixByteAccount)
	claims := jwt.NewAccountClaims(account.public)
	claims.Limits.DiskStorage = jwt.NoLimit
	settings = fmt.Sprintf("operator: %q\nsystem_account: %s\nresolver: MEMORY\nresolver_preload: {%[2]s: %q, %s: %q}",
		sign(jwt.NewOperatorClaims(operator.public), operator), system.public, sign(jwt.NewAccountClaims(system.public), operator), account.public, sign(claims, operator))
	return settings, credentials(account), credentials(newKey(t, nkeys.PrefixByteAccount))
}

func TestClusterCredentialsAndTLS(t *testing.T) {
	t.Parallel()
	const right, wrong, denied = "right-8c1f07", "wrong-5e92ab", "uthorization"
	user, stranger := newKey(t, nkeys.PrefixByteUser), newKey(t, nkeys.PrefixByteUser)
	operator, trusted, untrusted := operatorMode(t, user)
	serverCert, clientCert, otherCert := testserver.NewCertificate(t), testserver.NewCertificate(t), testserver.NewCertificate(t)
	tls := fmt.Sprintf("cert_file: %q, key_file: %q", filepath.ToSlash(serverCert.CertFile), filepath.ToSlash(serverCert.KeyFile))
	trust, missing := "TLS_CA_FILE="+serverCert.CertFile, filepath.Join(t.TempDir(), "missing")

	// Each attempt is what it should be told, or "" if it should work, and then its settings.
	for name, test := range map[string]struct {
		nats     string
		attempts [][]string
	}{
		"token": {"authorization {token: " + right + "}", [][]string{{"", "TOKEN=" + right}, {denied, "TOKEN=" + wrong}, {denied}}},
		"password": {"authorization {user: annal, password: " + right + "}", [][]string{
			{"", "USER=annal", "PASSWORD=" + right}, {denied, "USER=annal", "PASSWORD=" + wrong},
			{"", "URL=nats://annal:" + right + "@HOST"}, {denied, "URL=nats://annal:" + wrong + "@HOST"},
			{"not a NATS address", "URL=nats://annal:" + wrong + "%@HOST"},
			{"secure connection", "USER=annal", "PASSWORD=" + right, trust},
		}},
		"nkey": {"authorization {users: [{nkey: " + user.public + "}]}", [][]string{
			{"", "NKEY_FILE=" + writeTemp(t, user.seed)}, {denied, "NKEY_FILE=" + writeTemp(t, stranger.seed)}, {"nkey_file", "NKEY_FILE=" + writeTemp(t, wrong)},
		}},
		"credentials file": {operator, [][]string{
			{"", "CREDENTIALS_FILE=" + trusted}, {denied, "CREDENTIALS_FILE=" + untrusted},
			{"credentials_file", "CREDENTIALS_FILE=" + missing}, {"credentials_file", "CREDENTIALS_FILE=" + writeTemp(t, wrong)},
		}},
		"nkey that NATS does not ask for": {"", [][]string{{"nkeys not supported", "NKEY_FILE=" + writeTemp(t, user.seed)}}},
		"TLS": {"tls {" + tls + "}", [][]string{
			{"", trust}, {"certificate", "TLS_CA_FILE=" + otherCert.CertFile}, {"certificate"}, {"missing", "TLS_CA_FILE=" + missing},
		}},
		"mutual TLS": {fmt.Sprintf("tls {%s, verify: true, ca_file: %q}", tls, filepath.ToSlash(clientCert.CertFile)), [][]string{
			{"", trust, "TLS_CERT_FILE=" + clientCert.CertFile, "TLS_KEY_FILE=" + clientCert.KeyFile},
			{"tls", trust, "TLS_CERT_FILE=" + otherCert.CertFile, "TLS_KEY_FILE=" + otherCert.KeyFile}, {"tls", trust},
		}},
	} {
		t.Run(name, func(t *testing.T) {
			c := newCluster(t, ownNATS(t, 1, test.nats), oneReplica, "ANNAL_LOG_LEVEL=debug")
			for _, attempt := range test.attempts {
				n := c.prepare()
				for _, setting := range attempt[1:] {
					n.env = append(n.env, "ANNAL_CLUSTER_"+strings.Replace(setting, "@HOST", "@"+n.uplink.links[0].addr(), 1))
				}
				shown := ""
				if want := attempt[0]; want != "" {
					n.refusesToStart(want)
				} else {
					n.start()
					n.publish("room", "hello")
					for _, path := range []string{"/v1/cluster", "/v1/stats", "/v1/log", "/metrics"} {
						shown += wstest.Do(t, "GET", n.url(path), "").Body
					}
					n.kill()
				}
				for _, secret := range []string{right, wrong, user.seed, stranger.seed} {
					if strings.Contains(shown+n.stderr.String(), secret) {
						t.Errorf("with %s, the node showed %s", attempt[1:], secret)
					}
				}
			}
		})
	}
}

func TestClusterNeedsOnlyThePermissionsInTheManual(t *testing.T) {
	t.Parallel()
	manual, err := os.ReadFile("../docs/cluster.md")
	must(t, err)
	accounts := strings.ReplaceAll(string(regexp.MustCompile(`(?s)\naccounts \{.*?\n\}`).Find(manual)), "$NATS_PASSWORD", "test")
	onManualsAccount := func(t *testing.T, accounts string) *cluster {
		c := newCluster(t, ownNATS(t, 1, accounts), oneReplica, quickToExpire, "ANNAL_CLUSTER_USER=annal", "ANNAL_CLUSTER_PASSWORD=test")
		c.stream = "annal"
		return c
	}

	// Between them these create, append, trim, copy and fetch.
	c := onManualsAccount(t, accounts)
	first := c.add()
	first.publish("secret", "text")
	succeed(t, "erase", "--channel", "secret", "--yes", "--server", first.addr)
	second := c.add()
	copied := second.hasCopied()
	second.kill()
	first.publish("room", "fetched")
	second.start()
	second.wantTexts("room", "fetched")
	if said := first.stderr.String() + second.stderr.String(); !copied || strings.Contains(said, "Violation") {
		t.Errorf("copied is %v, and the nodes said %s", copied, said)
	}

	for _, subject := range []string{"annal.annal.>", "$JS.API.STREAM.*.annal", "_INBOX.>"} {
		onManualsAccount(t, strings.ReplaceAll(accounts, subject, "unused")).prepare().refusesToStart("Permissions Violation")
	}
}
