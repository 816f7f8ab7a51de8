package broker

import (
	"cmp"
	"context"
	"time"

	"github.com/annal-project/annal/store"
	"github.com/annal-project/annal/wal"
)

var (
	errExpired = TokenExpired.Errorf("the token has expired; fetch a new one")
	errKicked  = Kicked.Errorf("an admin closed this connection")
	errRevoked = Revoked.Errorf("these credentials were revoked")
	errClosed  = Unavailable.Errorf("the session is closed")
)

// Err returns nil while the session may be used, and otherwise why it may not.
func (s *Session) Err() error {
	if why := s.ended.Load(); why != nil {
		return *why
	}
	return nil
}

// end stops all requests and deliveries at once. The door then closes the connection.
func (s *Session) end(why error) {
	first := s.ended.CompareAndSwap(nil, &why)
	if s.stopWaiting != nil {
		s.stopWaiting()
	}
	if !first {
		return
	}
	if why != errClosed && s.peer.OnEnd != nil { //nolint:errorlint // never wrapped
		s.peer.OnEnd(why)
	}
	s.wakeReaders()
}

func (s *Session) wakeReaders() {
	for _, w := range s.allWorkers() {
		w.alarm.ring()
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, sub := range s.subscriptions {
		sub.alarm.ring()
	}
}

// checkStanding refuses a credential that has expired or was revoked.
func (b *Broker) checkStanding(p *Principal) error {
	if !p.Expires.IsZero() && !b.opts.Now().Before(p.Expires) {
		return errExpired
	}
	if p.Anonymous {
		return nil
	}
	revocation, revoked, err := b.index.Get(store.Revocations, store.AppendKey(nil, p.ID))
	if err == nil && revoked && p.IssuedAt.UnixMilli() <= int64(revocation.ID.Time()) {
		return errRevoked
	}
	return b.readFailed(err)
}

// keep makes the session one that expiry, kicks and revocations reach.
func (s *Session) keep() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.kept || s.Err() != nil {
		return s.Err()
	}
	principal := s.principal.Load()
	s.keptAt = s.broker.opts.Now().UnixMilli()
	if err := s.broker.accounts.keep(s, !principal.Admin); err != nil {
		return err
	}
	s.kept = true
	s.armExpiry(principal)
	// Checked again, because a revocation just now did not see this session.
	if err := cmp.Or(s.broker.checkStanding(principal), s.checkInTouch()); err != nil {
		s.ended.CompareAndSwap(nil, &err)
	}
	return s.Err()
}

// armExpiry needs s.mu.
func (s *Session) armExpiry(p *Principal) {
	if s.expiry != nil {
		s.expiry.Stop()
	}
	if p != nil && !p.Expires.IsZero() {
		s.expiry = time.AfterFunc(p.Expires.Sub(s.broker.opts.Now()), func() {
			if s.principal.Load() == p {
				s.end(errExpired)
			}
		})
	}
}

// Renew gives the session a newer credential of the same principal, with its rights
// and its deadline. Subscriptions that it no longer allows fail. If it is refused,
// the old one still applies. secret is as in [Peer].
func (s *Session) Renew(p Principal, secret string) error {
	_, err := s.admit(1)
	if err == nil && p.ID != s.peer.Principal.ID {
		err = Forbidden.Errorf("a connection cannot change its principal")
	}
	if err == nil {
		err = s.broker.checkStanding(&p)
	}
	if err != nil {
		return s.Refuse("renew", "", err)
	}
	s.secret.Store(&secret)
	s.mu.Lock()
	if s.principal.Store(&p); s.kept && s.Err() == nil {
		s.armExpiry(&p)
	}
	s.mu.Unlock()
	s.wakeReaders()
	s.note(store.KindConnect, "", details{"renewed": true})
	return nil
}

// Kick closes a principal's connections. It may connect again.
func (s *Session) Kick(ctx context.Context, principal string) error {
	return s.actOn(ctx, store.KindKick, principal)
}

// Revoke closes a principal's connections and refuses each of its credentials that
// was not issued later.
func (s *Session) Revoke(ctx context.Context, principal string) error {
	return s.actOn(ctx, store.KindRevoke, principal)
}

// Reinstate lifts a revocation.
func (s *Session) Reinstate(ctx context.Context, principal string) error {
	return s.actOn(ctx, store.KindReinstate, principal)
}

func (s *Session) actOn(ctx context.Context, kind wal.Kind, target string) error {
	action := store.KindNames[kind]
	err := s.admitAdmin(action + " a principal")
	if err == nil {
		err = checkLabel("the principal", target)
	}
	if err == nil && kind == store.KindRevoke && target == s.peer.Principal.ID {
		err = BadRequest.Errorf("an admin cannot revoke itself, since nobody might be left to undo it")
	}
	if err == nil {
		err = s.seeRevocations()
	}
	if err != nil {
		return s.Refuse(action, "", err)
	}
	c := s.detailed(kind, "", nil)
	c.record.Args = store.PrincipalArgs{Principal: target}.Append(nil)
	receipt, err := s.submitAndWait(ctx, c)
	if n := s.broker.node; err == nil && n != nil {
		// It is stored, so a node that does not answer in time still acts on it as soon as it reads it.
		ctx, cancel := context.WithTimeout(ctx, n.WriteTimeout)
		defer cancel()
		_ = n.until(ctx, func() bool {
			return n.peers.all(func(other *peer) bool { return other.joining || other.position >= wal.Position(receipt.ID) })
		})
	}
	return err
}

// seeRevocations is for what cannot be undone, which a node that lags must not take from a revoked principal.
func (s *Session) seeRevocations() error {
	if s.broker.node == nil {
		return nil
	}
	return s.seeWrites()
}

func (s *Session) admitAdmin(action string) error {
	principal, err := s.admit(1)
	if err != nil {
		return err
	}
	return principal.checkAdmin(action)
}

// enforce ends the sessions that a durable record says must end. It runs before the
// batch's readers are woken, so they get nothing that was published after it.
func (b *Broker) enforce(r *wal.Record) {
	why := errKicked
	if r.Kind == store.KindRevoke {
		why = errRevoked
	}
	for _, s := range b.accounts.sessionsOf(store.ParsePrincipalArgs(r.Args).Principal) {
		s.end(why)
	}
}
