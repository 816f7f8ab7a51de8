package server

import (
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/url"
	"slices"

	"github.com/annal-project/annal/broker"
	"github.com/annal-project/annal/config"
	"github.com/annal-project/annal/internal/auth"
	"github.com/annal-project/annal/internal/door"
)

// openGate admits everyone as an admin.
type openGate struct{}

func (openGate) Admit(c door.Credentials) (broker.Principal, error) {
	if c.User == "" {
		return broker.Principal{ID: "local", Admin: true, Anonymous: true}, nil
	}
	return broker.Principal{ID: c.User, Admin: true}, nil
}

// newGate chooses between credentials and open mode.
func newGate(cfg config.Config, logger *slog.Logger) (door.Gate, error) {
	switch {
	case cfg.Auth.Enabled():
		return auth.NewGate(cfg.Auth, logger)
	case len(cfg.Auth.Rules) > 0 || cfg.Auth.JWT != config.JWT{}:
		return nil, errors.New("auth has settings but no credentials, so everyone would be an admin: set auth.jwt.secret, secret_file, public_key_file or jwks_url, or auth.api_keys")
	case slices.Contains(cfg.Origins, "*"):
		return nil, errors.New(`origins has "*", which without credentials would make every web page an admin: list the origins, or configure auth`)
	}
	return openGate{}, checkExposure(cfg, cfg.Listen)
}

// checkExposure keeps open mode on loopback.
func checkExposure(cfg config.Config, address string) error {
	host, _, err := net.SplitHostPort(address)
	if err != nil {
		return fmt.Errorf("listen address: %w", err)
	}
	if cfg.Auth.Enabled() || cfg.Insecure || auth.IsLoopback(host) {
		return nil
	}
	return fmt.Errorf("%s is not a loopback address, and without credentials everyone who reaches it would be an admin: listen on 127.0.0.1, make credentials with 'annal init', or pass --insecure", address)
}

func hostname(hostport string) string { return (&url.URL{Host: hostport}).Hostname() }
