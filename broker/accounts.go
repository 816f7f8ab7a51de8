package broker

import (
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"
)

// PrincipalLimits bound what one principal, other than an admin, may ask of the
// broker over all its sessions. A zero field takes its default.
type PrincipalLimits struct {
	// Rate is requests a second, by default 20,000, after a Burst of by default
	// 50,000. A lasting session is slowed to it, and a single request refused.
	Rate, Burst int
	// Connections is lasting sessions, by default 10,000.
	Connections int
	// Subscriptions is by default 100,000.
	Subscriptions int
}

// account is what a principal's sessions share.
type account struct {
	erasureRate             *rate.Limiter
	rate                    *rate.Limiter
	subscriptions, erasures atomic.Int64
	// Guarded by accounts.mu.
	users    int
	sessions map[*Session]struct{} // the lasting ones
}

type accounts struct {
	limits PrincipalLimits

	mu      sync.Mutex
	byID    map[string]*account
	lasting int
}

func (a *accounts) acquire(id string) *account {
	a.mu.Lock()
	defer a.mu.Unlock()
	acct := a.byID[id]
	if acct == nil {
		acct = &account{rate: rate.NewLimiter(rate.Limit(a.limits.Rate), a.limits.Burst), erasureRate: rate.NewLimiter(rate.Every(erasureInterval), erasureBurst)}
		a.byID[id] = acct
	}
	acct.users++
	return acct
}

// keep counts a session among its principal's connections.
func (a *accounts) keep(s *Session, limited bool) error {
	a.mu.Lock()
	defer a.mu.Unlock()
	if limited && len(s.account.sessions) >= a.limits.Connections {
		return Limit.Errorf("a principal may have %d connections", a.limits.Connections)
	}
	if s.account.sessions == nil {
		s.account.sessions = map[*Session]struct{}{}
	}
	s.account.sessions[s] = struct{}{}
	a.lasting++
	return nil
}

func (a *accounts) release(s *Session) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if _, kept := s.account.sessions[s]; kept {
		delete(s.account.sessions, s)
		a.lasting--
	}
	s.account.users--
}

func (a *accounts) sessionsOf(id string) []*Session {
	a.mu.Lock()
	defer a.mu.Unlock()
	if acct := a.byID[id]; acct != nil {
		return slices.Collect(maps.Keys(acct.sessions))
	}
	return nil
}

func (a *accounts) connections() int {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.lasting
}

// dropIdle forgets an account only once its allowance is whole again, so that
// reconnecting does not refill it.
func (a *accounts) dropIdle() {
	a.mu.Lock()
	defer a.mu.Unlock()
	now := time.Now()
	maps.DeleteFunc(a.byID, func(_ string, acct *account) bool {
		return acct.users == 0 && acct.erasures.Load() == 0 && acct.erasureRate.TokensAt(now) >= erasureBurst &&
			acct.rate.TokensAt(now) >= float64(a.limits.Burst)
	})
}

// admit begins every request: it checks that the session still stands, applies the
// rate limit, and returns the rights to check against.
func (s *Session) admit(cost int) (*Principal, error) {
	if !s.connected { // no timer or kick reaches it, and its request may have taken long to arrive
		if err := s.broker.checkStanding(s.principal.Load()); err != nil {
			return nil, err
		}
	}
	if !s.principal.Load().Admin && s.Err() == nil {
		limits := s.broker.accounts.limits
		cost = min(cost, limits.Burst)
		if s.connected {
			if s.account.rate.WaitN(s.standing, cost) != nil && s.Err() == nil {
				return nil, errStopping
			}
		} else if !s.account.rate.AllowN(time.Now(), cost) {
			return nil, Limit.Errorf("a principal may make %d requests a second", limits.Rate)
		}
	}
	return s.principal.Load(), s.Err()
}
