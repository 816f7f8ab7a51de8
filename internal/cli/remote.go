package cli

import (
	"bytes"
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"net/http"
	"os"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/spf13/cobra"

	"github.com/annal-project/annal/client"
	"github.com/annal-project/annal/config"
)

const probeTimeout = 3 * time.Second

// remote is the server that a client command talks to.
type remote struct {
	cmd                 *cobra.Command
	server, token, user string
	timeout             time.Duration
	caFile              string
	http                *http.Client // nil for the default; set by use
}

func addRemote(cmd *cobra.Command) *remote {
	r := &remote{cmd: cmd}
	// The environment is read later: as a default, the token would show in --help.
	addFlag(cmd, &r.server, parseName, "server", "",
		"Server's `address`: host:port or a URL, or a cluster's with commas between (env ANNAL_SERVER, default "+config.Default().Listen+")")
	cmd.Flags().StringVar(&r.token, "token", "", "Bearer `token` (env ANNAL_TOKEN)")
	cmd.Flags().StringVar(&r.user, "user", "", "The `name` to act under in open mode (env ANNAL_USER)")
	addFlag(cmd, &r.caFile, parseName, "ca-file", "", "PEM `file` of the only certificate authorities to trust (env ANNAL_CA_FILE)")
	addFlag(cmd, &r.timeout, parseTimeout, "timeout", "30s", "Longest `wait` for the server to answer a request")
	return r
}

func (r *remote) address() string {
	return cmp.Or(r.server, os.Getenv("ANNAL_SERVER"), config.Default().Listen)
}

func (r *remote) addresses() []string {
	addresses := strings.Split(r.address(), ",")
	for i := range addresses {
		addresses[i] = strings.TrimSpace(addresses[i])
	}
	return addresses
}

// oneAddress picks a node for a command that does not talk through the client: the first that is ready, or else the
// first. It is for use within [remote.use].
func (r *remote) oneAddress() string {
	addresses := r.addresses()
	if len(addresses) == 1 {
		return addresses[0]
	}
	return addresses[max(slices.IndexFunc(addresses, r.isReady), 0)]
}

func (r *remote) isReady(address string) bool {
	ctx, cancel := context.WithTimeout(r.cmd.Context(), min(r.timeout, probeTimeout))
	defer cancel()
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, routeURL(address, "/readyz", ""), nil)
	if err != nil {
		return false
	}
	response, err := cmp.Or(r.http, http.DefaultClient).Do(request)
	if err != nil {
		return false
	}
	defer response.Body.Close()
	return response.StatusCode == http.StatusOK
}

// spreadingDialer returns a function that begins each new client at the next address.
func (r *remote) spreadingDialer() func(context.Context) (*client.Client, error) {
	addresses := r.addresses()
	var dialled atomic.Uint64
	return func(ctx context.Context) (*client.Client, error) {
		first := (dialled.Add(1) - 1) % uint64(len(addresses))
		return client.Dial(ctx, strings.Join(slices.Concat(addresses[first:], addresses[:first]), ","), r.options())
	}
}

func (r *remote) options() client.Options {
	return client.Options{
		Token:      strings.TrimSpace(cmp.Or(r.token, os.Getenv("ANNAL_TOKEN"))),
		User:       cmp.Or(r.user, os.Getenv("ANNAL_USER")),
		HTTPClient: r.http,
	}
}

// trust loads the certificate authorities, if any were named.
func (r *remote) trust() error {
	file := cmp.Or(r.caFile, os.Getenv("ANNAL_CA_FILE"))
	if file == "" {
		return nil
	}
	unencrypted := func(address string) bool {
		return !strings.HasPrefix(address, "https://") && !strings.HasPrefix(address, "wss://")
	}
	if r.caFile != "" && slices.ContainsFunc(r.addresses(), unencrypted) {
		return usagef("--ca-file needs a --server that begins with https://; without it the token would travel unencrypted")
	}
	text, err := os.ReadFile(file)
	if err != nil {
		return usagef("--ca-file: %w", err)
	}
	roots := x509.NewCertPool()
	if !roots.AppendCertsFromPEM(bytes.TrimPrefix(text, []byte("\uFEFF"))) {
		return usagef("--ca-file: %s holds no PEM certificate", file)
	}
	transport := http.DefaultTransport.(*http.Transport).Clone()
	transport.TLSClientConfig = &tls.Config{RootCAs: roots, MinVersion: tls.VersionTLS12}
	r.http = &http.Client{Transport: transport}
	return nil
}

// use runs work with a client that connects when first needed and reports its
// reconnects. It adds advice to the error.
func (r *remote) use(work func(*client.Client) error) error {
	if err := r.trust(); err != nil {
		return err
	}
	options := r.options()
	lost := false
	options.OnState = func(connected bool, cause error) {
		switch {
		case connected && lost:
			notef(r.cmd, "reconnected")
		case !connected && !lost:
			notef(r.cmd, "connection lost: %v; reconnecting", cause)
		}
		lost = !connected
	}
	c, err := client.New(r.address(), options)
	if err != nil {
		return usageError{err}
	}
	defer c.Close()
	return r.advise(work(c))
}

// request bounds one exchange with the server.
func (r *remote) request(ctx context.Context) (context.Context, context.CancelFunc) {
	return context.WithTimeout(ctx, r.timeout)
}

func (r *remote) advise(err error) error {
	network, _ := errors.AsType[*net.OpError](err)
	refusal, _ := errors.AsType[*client.Error](err)
	var advice string
	switch {
	case errors.Is(err, context.Canceled) && r.cmd.Context().Err() != nil:
		return errInterrupted
	case network != nil && network.Op == "dial":
		advice = fmt.Sprintf("no server answers at %s: start one with 'annal serve', or name yours with --server", r.address())
	case errors.Is(err, context.DeadlineExceeded):
		advice = fmt.Sprintf("gave up waiting for %s; --timeout is %s", r.address(), r.timeout)
	case errors.As(err, new(x509.UnknownAuthorityError)):
		advice = "if the server has a private certificate authority, name its certificate with --ca-file"
	case refusal == nil:
		return err
	case refusal.Code == http.StatusUnauthorized:
		advice = "give a valid token with --token or ANNAL_TOKEN; 'annal token' makes one"
	case refusal.Reason == "":
		advice = fmt.Sprintf("check that %s is an Annal server, and give its address with https:// if it has TLS", r.address())
	default:
		return err
	}
	return fmt.Errorf("%w\n%s", err, advice)
}
