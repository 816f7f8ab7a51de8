// Package cluster makes a replicated JetStream stream the broker's order step.
package cluster

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/url"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/annal-project/annal/config"
)

const (
	requestTimeout = 2 * time.Second
	retryPause     = 100 * time.Millisecond
	reportInterval = 5 * time.Second
)

// Stream is a connection to NATS, and the [broker.Stream] on it.
type Stream struct {
	cfg    config.Cluster
	logger *slog.Logger
	conn   *nats.Conn
	js     jetstream.JetStream
	// maxMessage is fixed, so that the parts of an entry are alike.
	maxMessage int
	// stream is set by Bounds.
	stream jetstream.Stream

	// acked is the highest number that Append has been given.
	acked   atomic.Uint64
	trouble trouble
	// looking says that NATS is being asked whether it still has the stream, and lost that it has not.
	looking atomic.Bool
	lost    atomic.Pointer[error]
	// denied holds the first subject that NATS has refused.
	denied chan error
}

// Connect waits for one of the servers to answer. It fails at once if they refuse the credentials or TLS.
func Connect(ctx context.Context, cfg config.Cluster, logger *slog.Logger) (*Stream, error) {
	s := &Stream{cfg: cfg, logger: logger, denied: make(chan error, 1)}
	options, err := s.options()
	if err != nil {
		return nil, err
	}
	err = s.persist(ctx, "waiting for NATS", func(context.Context) (final bool, err error) {
		s.conn, err = nats.Connect(strings.Join(cfg.URL, ","), options...)
		return isRefusal(err), err
	})
	if err != nil {
		return nil, fmt.Errorf("connect to NATS at %s: %w", hosts(cfg.URL), err)
	}
	s.maxMessage = min(maxMessage, int(s.conn.MaxPayload()/2))
	if s.js, err = jetstream.New(s.conn); err != nil {
		s.Close()
		return nil, err
	}
	return s, nil
}

// UnlessDenied runs start, and stops it if NATS refuses a subject. NATS says so only on the side, and leaves the
// request unanswered, which start would take for an outage and wait out for ever.
func (s *Stream) UnlessDenied(ctx context.Context, start func(context.Context) error) error {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	go func() {
		select {
		case err := <-s.denied:
			cancel(err)
		case <-ctx.Done():
		}
	}()
	err := start(ctx)
	if denial := context.Cause(ctx); err != nil && errors.Is(denial, nats.ErrPermissionViolation) {
		return fmt.Errorf("the NATS user lacks a permission that docs/cluster.md lists: %w", denial)
	}
	return err
}

// Close ends the connection.
func (s *Stream) Close() { s.conn.Close() }

func (s *Stream) options() ([]nats.Option, error) {
	cfg := s.cfg
	options := []nats.Option{
		nats.Name("annal"), nats.NoEcho(), nats.IgnoreDiscoveredServers(), nats.IgnoreAuthErrorAbort(), nats.NoCallbacksAfterClientClose(),
		nats.MaxReconnects(-1), nats.ReconnectWait(250 * time.Millisecond), nats.ReconnectJitter(retryPause, retryPause), nats.Timeout(requestTimeout),
		// The broker sends again by itself. A buffer would send what it has since given up on.
		nats.ReconnectBufSize(-1),
		nats.PingInterval(time.Second), nats.MaxPingsOutstanding(2), nats.FlusherTimeout(requestTimeout),
		nats.DisconnectErrHandler(func(_ *nats.Conn, err error) {
			if err != nil {
				s.logger.Warn("lost the connection to NATS", "error", err)
			}
		}),
		nats.ReconnectHandler(func(c *nats.Conn) { s.logger.Info("connected to NATS again", "server", c.ConnectedAddr()) }),
		nats.ErrorHandler(func(_ *nats.Conn, _ *nats.Subscription, err error) {
			if !errors.Is(err, nats.ErrSlowConsumer) { // what it drops is fetched
				s.logger.Warn("NATS reported an error", "error", err)
			}
			if errors.Is(err, nats.ErrPermissionViolation) {
				select {
				case s.denied <- err:
				default:
				}
			}
		}),
	}
	switch {
	case cfg.CredentialsFile != "":
		// The option reads the file at each connection, so that it can be replaced, and would find no seed only then.
		if _, err := nats.NkeyOptionFromSeed(cfg.CredentialsFile); err != nil {
			return nil, fmt.Errorf("cluster.credentials_file: %w", err)
		}
		options = append(options, nats.UserCredentials(cfg.CredentialsFile))
	case cfg.NKeyFile != "":
		option, err := nats.NkeyOptionFromSeed(cfg.NKeyFile)
		if err != nil {
			return nil, fmt.Errorf("cluster.nkey_file: %w", err)
		}
		options = append(options, option)
	case cfg.Token != "":
		options = append(options, nats.Token(cfg.Token))
	case cfg.User != "":
		options = append(options, nats.UserInfo(cfg.User, cfg.Password))
	}
	if cfg.TLS.CAFile != "" {
		options = append(options, nats.RootCAs(cfg.TLS.CAFile))
	}
	if cfg.TLS.CertFile != "" {
		options = append(options, nats.ClientCert(cfg.TLS.CertFile, cfg.TLS.KeyFile))
	}
	// These read their files, so that a bad one is named now and not retried for ever.
	probe := nats.GetDefaultOptions()
	for _, option := range options {
		if err := option(&probe); err != nil {
			return nil, fmt.Errorf("cluster: %w", err)
		}
	}
	return options, nil
}

// refusals are the failures to connect that waiting does not mend.
var refusals = []error{
	nats.ErrAuthorization, nats.ErrAuthExpired, nats.ErrAuthRevoked, nats.ErrAccountAuthExpired, nats.ErrNkeysNotSupported,
	nats.ErrSecureConnWanted, nats.ErrSecureConnRequired,
}

func isRefusal(err error) bool {
	if errors.Is(err, nats.ErrTLS) {
		// A handshake also fails when a server is slow.
		timeout, _ := errors.AsType[net.Error](err)
		return timeout == nil || !timeout.Timeout()
	}
	if network, ok := errors.AsType[*net.OpError](err); ok && network.Op == "remote error" {
		return true // a TLS alert, which in version 1.3 comes after the handshake
	}
	_, untrusted := errors.AsType[*tls.CertificateVerificationError](err)
	return untrusted || slices.ContainsFunc(refusals, func(refusal error) bool { return errors.Is(err, refusal) })
}

// hosts leaves out the credentials that a URL may hold.
func hosts(urls []string) string {
	names := make([]string, len(urls))
	for i, text := range urls {
		if u, err := url.Parse(text); err == nil {
			names[i] = u.Host
		}
	}
	return strings.Join(names, ", ")
}

// persist tries a request until it succeeds, fails for good or ctx ends, and says now and then that it is waiting.
func (s *Stream) persist(ctx context.Context, waiting string, try func(context.Context) (final bool, err error)) error {
	for reportAt := time.Now().Add(time.Second); ; {
		attempt, cancel := context.WithTimeout(ctx, requestTimeout)
		final, err := try(attempt)
		if cancel(); err == nil {
			return nil
		}
		if final || ctx.Err() != nil {
			return cmp.Or(ctx.Err(), err)
		}
		if waiting != "" && time.Now().After(reportAt) {
			s.logger.Warn(waiting, "servers", hosts(s.cfg.URL), "error", err)
			reportAt = time.Now().Add(reportInterval)
		}
		select {
		case <-time.After(retryPause):
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}
