package auth

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/golang-jwt/jwt/v5"

	"github.com/annal-project/annal/broker"
	"github.com/annal-project/annal/config"
	"github.com/annal-project/annal/protocol/mtw"
)

const (
	maxClaimItems = 256
	// clockSkew is how far the issuer's clock may be ahead. It does not extend exp.
	clockSkew = 10 * time.Second
	// lastSecond ends the year 9999. A larger time was meant as milliseconds.
	lastSecond = 253402300799
)

// NumericDate is t as a claim. The fraction tells a token made just after a
// revocation from one made just before.
func NumericDate(t time.Time) float64 { return float64(t.UnixMilli()) / 1000 }

// IssueTime waits for the next millisecond and returns it, as the iat of a new
// token. A revocation covers the whole of its own millisecond.
func IssueTime() time.Time {
	next := time.Now().Truncate(time.Millisecond).Add(time.Millisecond)
	time.Sleep(time.Until(next))
	return next
}

// readClaims calls a token expired only if nothing else is wrong with it, because
// that answer sends a client off for another of the same kind.
func readClaims(claims jwt.MapClaims, settings config.JWT) (identity, error) {
	r := claimReader{claims: claims}
	var who identity
	who.ID, _ = claims["sub"].(string)
	who.Expires, who.IssuedAt = r.time("exp"), r.time("iat")
	who.Publish, who.Subscribe, who.Serve = r.patterns("publish"), r.patterns("subscribe"), r.patterns("serve")
	who.roles = r.list("roles")
	notBefore, now := r.time("nbf"), time.Now()
	audience, _ := claims.GetAudience() // a malformed one is empty
	err := r.err
	switch idErr := CheckID(who.ID); {
	case err != nil:
	case idErr != nil:
		err = fmt.Errorf("sub is required, as a string, and %w", idErr)
	case who.Expires.IsZero():
		err = errors.New("exp is required")
	case claims["is_refresh"] == true:
		err = errors.New("is_refresh marks it as a refresh token, which gives no access")
	case settings.Issuer != "" && claims["iss"] != settings.Issuer:
		err = errors.New("issuer (iss) is not the one that this server expects")
	case settings.Audience != "" && !slices.Contains(audience, settings.Audience):
		err = errors.New("audience (aud) does not include this server")
	case notBefore.After(now.Add(clockSkew)):
		err = errors.New("nbf says that it is not valid yet")
	case who.IssuedAt.After(now.Add(clockSkew)): // it would outlive a revocation
		err = errors.New("iat is in the future; check the clocks")
	case !now.Before(who.Expires):
		return identity{}, broker.TokenExpired.Errorf("the token has expired; fetch a new one")
	}
	if err != nil {
		return identity{}, broker.Unauthorized.Errorf("the token's %v", err)
	}
	return who, nil
}

// claimReader reads optional claims and remembers a fault, without quoting a value.
type claimReader struct {
	claims jwt.MapClaims
	err    error
}

// time keeps the milliseconds, which the library's own accessors drop.
func (r *claimReader) time(name string) time.Time {
	if r.claims[name] == nil {
		return time.Time{}
	}
	seconds, ok := r.claims[name].(float64)
	if !ok || seconds < 0 || seconds > lastSecond {
		r.err = fmt.Errorf("%s must be a number of seconds since 1970", name)
		return time.Time{}
	}
	return time.UnixMilli(int64(math.Round(seconds * 1000)))
}

// list takes a lone string for a list of one, as some providers write it.
func (r *claimReader) list(name string) (list []string) {
	items, isList := r.claims[name].([]any)
	if !isList && r.claims[name] != nil {
		items = []any{r.claims[name]}
	}
	for _, item := range items {
		text, ok := item.(string)
		if !ok || len(items) > maxClaimItems {
			r.err = fmt.Errorf("%s must be a list of at most %d strings", name, maxClaimItems)
			return nil
		}
		list = append(list, text)
	}
	return list
}

func (r *claimReader) patterns(name string) []string {
	patterns := r.list(name)
	if i := slices.IndexFunc(patterns, func(p string) bool { return mtw.ValidatePattern(p) != nil }); i >= 0 {
		r.err = fmt.Errorf("%s has a bad pattern as item %d; the forms are NAME, NAME.*, NAME.** and *", name, i+1)
	}
	return patterns
}
