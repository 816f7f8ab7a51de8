package testserver

import (
	"maps"
	"time"

	"github.com/golang-jwt/jwt/v5"

	"github.com/annal-project/annal/config"
	"github.com/annal-project/annal/internal/auth"
)

// WithAuth is a tweak that turns credentials on, with a fresh HS256 secret.
func WithAuth(cfg *config.Config) { cfg.Auth.JWT.Secret = auth.NewSecret() }

// Token signs claims with the server's secret, valid or not. Unless they are given,
// exp is an hour ahead and iat is now. A claim may be a time.Time, which keeps its
// milliseconds, or nil to leave it out.
func (s *Server) Token(claims map[string]any) string {
	s.t.Helper()
	now := auth.IssueTime()
	all := jwt.MapClaims{"exp": now.Add(time.Hour), "iat": now}
	maps.Copy(all, claims)
	for name, value := range all {
		switch value := value.(type) {
		case nil:
			delete(all, name)
		case time.Time:
			all[name] = auth.NumericDate(value)
		}
	}
	token, err := jwt.NewWithClaims(jwt.SigningMethodHS256, all).SignedString([]byte(s.Config.Auth.JWT.Secret))
	if err != nil {
		s.t.Fatalf("sign token: %v", err)
	}
	return token
}
