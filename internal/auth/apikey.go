package auth

import (
	"crypto/rand"
	"crypto/sha256"
	"crypto/subtle"
	"encoding/hex"
	"fmt"
	"slices"
	"strings"

	"github.com/annal-project/annal/broker"
	"github.com/annal-project/annal/config"
)

const hashPrefix = "sha256:"

// NewSecret returns 256 random bits as text that needs no quoting.
func NewSecret() string { return strings.ToLower(rand.Text() + rand.Text()) }

// NewAPIKey returns a key. Its prefix lets a secret scanner recognise it.
func NewAPIKey() string { return "annal_" + NewSecret() }

// HashAPIKey returns what the settings hold in place of a key. A fast hash is
// enough, because a key is random and not a password.
func HashAPIKey(key string) string {
	hash := sha256.Sum256([]byte(key))
	return hashPrefix + hex.EncodeToString(hash[:])
}

type apiKey struct {
	hash []byte
	who  identity
}

type apiKeys []apiKey

// newAPIKeys lets keys share a name, so that one can be replaced without a gap.
func newAPIKeys(settings []config.APIKey) (keys apiKeys, err error) {
	for i, s := range settings {
		hash, err := hex.DecodeString(strings.TrimPrefix(s.Hash, hashPrefix))
		if err != nil || len(hash) != sha256.Size {
			return nil, fmt.Errorf("auth.api_keys: item %d: hash must be 64 hex digits", i+1)
		}
		if err := CheckID(s.Name); err != nil {
			return nil, fmt.Errorf("auth.api_keys: item %d: name %w", i+1, err)
		}
		if j := slices.IndexFunc(keys, func(k apiKey) bool { return slices.Equal(k.hash, hash) }); j >= 0 {
			return nil, fmt.Errorf("auth.api_keys: items %d and %d have the same hash", j+1, i+1)
		}
		principal := broker.Principal{ID: s.Name, Service: true, Publish: s.Publish, Subscribe: s.Subscribe, Serve: s.Serve}
		keys = append(keys, apiKey{hash, identity{principal, s.Roles}})
	}
	return keys, nil
}

// find takes the same time whichever key matches, and however nearly.
func (keys apiKeys) find(key string) (who identity, found bool) {
	hash := sha256.Sum256([]byte(key))
	for i := range keys {
		if subtle.ConstantTimeCompare(hash[:], keys[i].hash) == 1 {
			who, found = keys[i].who, true
		}
	}
	return who, found
}

func (keys apiKeys) named(name string) bool {
	return slices.ContainsFunc(keys, func(k apiKey) bool { return k.who.ID == name })
}
