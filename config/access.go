package config

import "errors"

// UserPlaceholder stands for the principal's id in the patterns of a [Rule].
const UserPlaceholder = "{user}"

// TLS names the server's certificate. Without one the server speaks plain HTTP.
type TLS struct {
	CertFile string `key:"cert_file" format:"path" help:"PEM certificate chain, read again when it changes; turns TLS on"`
	KeyFile  string `key:"key_file" format:"path" help:"PEM private key of the certificate"`
}

// Auth sets the credentials that the server accepts, and what they grant.
type Auth struct {
	JWT     JWT      `key:"jwt"`
	APIKeys []APIKey `key:"api_keys" help:"Lasting credentials for programs"`
	Rules   []Rule   `key:"rules" help:"Rights granted on top of those in a token or key"`
}

// Enabled reports whether any credential is configured. If none is, the server is in open mode.
func (a Auth) Enabled() bool {
	return a.JWT.Secret != "" || a.JWT.SecretFile != "" || a.JWT.PublicKeyFile != "" || a.JWT.JWKSURL != "" || len(a.APIKeys) > 0
}

// JWT sets how tokens are verified.
type JWT struct {
	Secret        string `key:"secret" format:"secret" help:"Secret of HS256 tokens, of 32 bytes or more"`
	SecretFile    string `key:"secret_file" format:"path" help:"File that holds the secret instead"`
	PublicKeyFile string `key:"public_key_file" format:"path" help:"PEM public keys or certificates for RS256, ES256 and EdDSA tokens"`
	JWKSURL       string `key:"jwks_url" help:"URL of a JSON Web Key Set for the same; https, or http on loopback"`
	Issuer        string `key:"issuer" help:"Value that a token's iss must have"`
	Audience      string `key:"audience" help:"Value that a token's aud must have or include"`
}

// APIKey is a credential of which the server keeps only the hash.
type APIKey struct {
	Name      string   `key:"name" required:"true" help:"Principal that the key acts as"`
	Hash      string   `key:"hash" required:"true" format:"hash" help:"SHA-256 of the key: 64 hex digits, with or without sha256: before them"`
	Roles     []string `key:"roles" help:"Its roles; admin may do everything"`
	Publish   []string `key:"publish" format:"pattern" help:"Channel patterns that it may publish to"`
	Subscribe []string `key:"subscribe" format:"pattern" help:"Channel patterns that it may read"`
	Serve     []string `key:"serve" format:"pattern" help:"Patterns of the channels whose requests it may answer; agent.NAME lets it work as that agent"`
}

// Rule grants rights to every principal, or to those with one of Roles.
type Rule struct {
	Roles     []string `key:"roles" help:"Roles of which a principal needs one; the rule is for everyone if unset"`
	Publish   []string `key:"publish" format:"rule" help:"Channel patterns to publish to, where {user} is the principal's id"`
	Subscribe []string `key:"subscribe" format:"rule" help:"Channel patterns to read, likewise"`
	Serve     []string `key:"serve" format:"rule" help:"Patterns of the channels and agents to serve, likewise"`
}

func (r Rule) check() error {
	if r.Roles != nil && len(r.Roles) == 0 {
		return errors.New("roles is empty: name a role, or leave it out to grant the rule to everyone")
	}
	return nil
}
