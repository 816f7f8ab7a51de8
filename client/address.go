package client

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"net/url"
	"strings"
)

const defaultPort = "7741"

// parseServer returns the URL that a server's routes hang from. Its errors never repeat the address, which may hold a secret.
func parseServer(server string) (url.URL, error) {
	bare := !strings.Contains(server, "://")
	if bare {
		server = "http://" + server
	}
	u, err := url.Parse(server)
	if err != nil || u.Host == "" {
		return url.URL{}, errors.New("the server's address must be host:port or a URL such as http://localhost:7741")
	}
	if u.User != nil || u.RawQuery != "" || u.Fragment != "" {
		return url.URL{}, errors.New("the server's address cannot have a user, a query or a fragment; give the token or user as an option")
	}
	base := url.URL{Host: u.Host, Path: strings.TrimSuffix(strings.TrimRight(u.Path, "/"), "/ws")}
	switch u.Scheme {
	case "http", "ws":
		base.Scheme = "http"
	case "https", "wss":
		base.Scheme = "https"
	default:
		return url.URL{}, fmt.Errorf("the server's address has the scheme %q, not http, https, ws or wss", u.Scheme)
	}
	if bare {
		base.Host = net.JoinHostPort(cmp.Or(u.Hostname(), "localhost"), cmp.Or(u.Port(), defaultPort))
	}
	return base, nil
}

// url addresses a server's route, whose path is already escaped.
func (c *Client) url(server *url.URL, path string, query url.Values) string {
	if query == nil {
		query = url.Values{}
	}
	setIfGiven(query, "user", c.opts.User)
	if len(query) > 0 {
		path += "?" + query.Encode()
	}
	return server.String() + path
}

func setIfGiven(query url.Values, name, value string) {
	if value != "" {
		query.Set(name, value)
	}
}
