// Package door holds what the doors share: how a peer is admitted, and how
// positions are read from what people type.
package door

import (
	"cmp"
	"net/http"
	"strings"

	"github.com/annal-project/annal/broker"
)

// Credentials are what a peer offers. They must never be logged.
type Credentials struct {
	// Token is a JWT or an API key.
	Token string
	// User is a name claimed without proof.
	User string
}

// Gate decides who a peer is.
type Gate interface {
	// Admit fails with a [*broker.Error] that does not quote the credentials.
	Admit(Credentials) (broker.Principal, error)
}

// CredentialsOf finds the credentials in a request's headers or URL.
func CredentialsOf(r *http.Request) Credentials {
	query := r.URL.Query()
	c := Credentials{Token: cmp.Or(query.Get("token"), query.Get("api_key")), User: query.Get("user")}
	if scheme, token, _ := strings.Cut(r.Header.Get("Authorization"), " "); strings.EqualFold(scheme, "Bearer") {
		c.Token = strings.TrimSpace(token)
	} else if key := r.Header.Get("X-API-Key"); key != "" {
		c.Token = key
	}
	return c
}

// PeerOf describes the sender of a request, but for its principal.
func PeerOf(r *http.Request, door broker.Door) broker.Peer {
	return broker.Peer{Door: door, Address: r.RemoteAddr, UserAgent: r.UserAgent()}
}
