package auth

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"net/url"
	"sync"
	"sync/atomic"
	"time"

	"github.com/MicahParks/jwkset"
	"golang.org/x/time/rate"
)

const (
	fetchTimeout = 5 * time.Second
	refreshEvery = 5 * time.Minute
	// A failed fetch is repeated after a wait that doubles between these.
	firstRetry, lastRetry = time.Second, 30 * time.Second
	// Tokens that no key verifies cause a fetch, but only this often.
	demandEvery, demandBurst = 10 * time.Second, 3
)

// keySet is the keys at a JWKS URL. While the URL fails, the last keys stay in use.
type keySet struct {
	url     string // never logged: its query may hold a secret
	client  *http.Client
	logger  *slog.Logger
	keys    atomic.Pointer[[]key] // nil until a fetch succeeds
	demands *rate.Limiter
	wanted  chan struct{}

	mu       sync.Mutex
	fetching chan struct{} // closed when the fetch that is due or under way ends; nil if there is none
}

func newKeySet(address string, logger *slog.Logger) (*keySet, error) {
	u, err := url.Parse(address)
	if err != nil || u.Host == "" || u.Scheme != "https" && (u.Scheme != "http" || !IsLoopback(u.Hostname())) {
		return nil, errors.New("it must be an https URL, or an http one on loopback")
	}
	client := &http.Client{Timeout: fetchTimeout, CheckRedirect: func(r *http.Request, via []*http.Request) error {
		if r.URL.Scheme != u.Scheme || r.URL.Host != u.Host || len(via) > 3 {
			return errors.New("it redirects to another host, or too often")
		}
		return nil
	}}
	return &keySet{
		url: address, client: client, logger: logger, demands: rate.NewLimiter(rate.Every(demandEvery), demandBurst),
		wanted: make(chan struct{}, 1), fetching: make(chan struct{}),
	}, nil
}

// current may be called on a nil set.
func (s *keySet) current() *[]key {
	if s == nil {
		return nil
	}
	return s.keys.Load()
}

// refresh waits for a fetch, if one is under way or allowed, and returns the keys.
func (s *keySet) refresh() *[]key {
	s.mu.Lock()
	if s.fetching == nil && s.demands.Allow() {
		s.fetching = make(chan struct{})
		select {
		case s.wanted <- struct{}{}:
		default:
		}
	}
	done := s.fetching
	s.mu.Unlock()
	if done != nil {
		select {
		case <-done:
		case <-time.After(fetchTimeout):
		}
	}
	return s.current()
}

// follow does all the fetching, so that there is one request at a time.
func (s *keySet) follow(ctx context.Context) {
	for retry := firstRetry; ctx.Err() == nil; {
		wait := refreshEvery
		if keys, err := s.fetch(ctx); err == nil {
			s.keys.Store(&keys)
			retry = firstRetry
			if len(keys) == 0 {
				s.logger.Warn("auth.jwt.jwks_url lists no RS256, ES256 or EdDSA signing key")
			}
		} else if ctx.Err() == nil {
			s.logger.Warn("could not fetch auth.jwt.jwks_url", "error", err, "retry_in", retry)
			wait, retry = retry, min(2*retry, lastRetry)
		}
		s.mu.Lock()
		if s.fetching != nil {
			close(s.fetching)
			s.fetching = nil
		}
		s.mu.Unlock()
		select {
		case <-ctx.Done():
		case <-s.wanted:
		case <-time.After(wait):
		}
	}
}

func (s *keySet) fetch(ctx context.Context) ([]key, error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, s.url, nil)
	if err != nil {
		return nil, errors.Unwrap(err)
	}
	request.Close = true // the next fetch is minutes away
	response, err := s.client.Do(request)
	if err != nil {
		return nil, errors.Unwrap(err) // without the URL
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		return nil, fmt.Errorf("it answered with status %d", response.StatusCode)
	}
	body, err := readBounded(response.Body)
	if err != nil {
		return nil, err
	}
	return parseKeySet(body)
}

// parseKeySet passes over keys of other kinds and uses, as RFC 7517 asks. A
// symmetric key is among them: whoever can read the URL could sign with it.
func parseKeySet(body []byte) (keys []key, err error) {
	var set jwkset.JWKSMarshal
	if json.Unmarshal(body, &set) != nil || set.Keys == nil {
		return nil, errors.New(`the answer is not a JSON object with a list of "keys"`)
	}
	for _, entry := range set.Keys {
		bare := jwkset.JWKMarshal{KTY: entry.KTY, CRV: entry.CRV, X: entry.X, Y: entry.Y, N: entry.N, E: entry.E}
		parsed, err := jwkset.NewJWKFromMarshal(bare, jwkset.JWKMarshalOptions{}, jwkset.JWKValidateOptions{})
		if err != nil || entry.USE != "" && entry.USE != jwkset.UseSig {
			continue
		}
		if k, err := publicKey(parsed.Key(), entry.KID); err == nil && (entry.ALG == "" || string(entry.ALG) == k.algorithm) {
			keys = append(keys, k)
		}
	}
	if len(keys) > maxKeys {
		return nil, fmt.Errorf("it lists more than %d signing keys", maxKeys)
	}
	return keys, nil
}
