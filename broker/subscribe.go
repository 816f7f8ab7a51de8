package broker

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/oklog/ulid/v2"

	"github.com/annal-project/annal/protocol/mtw"
	"github.com/annal-project/annal/replay"
	"github.com/annal-project/annal/store"
	"github.com/annal-project/annal/wal"
)

// maxPatternHistory bounds History on a pattern, which is gathered in memory.
const maxPatternHistory = 10_000

// Subscribe describes a subscription. With none of History, After and Since, it
// gets only new messages, or all of a run.
type Subscribe struct {
	// Channel is a name or a pattern. A pattern delivers those of its channels that may be read.
	Channel string
	// History starts with the last so many messages.
	History int
	After   *ulid.ULID
	Since   *time.Time
	// Durable names a cursor that the broker keeps. The fields above then say
	// only where a new one begins. [Subscription.Confirm] moves it.
	Durable string

	// Echo includes the session's own live messages.
	Echo bool
	// Presence includes notices of who joins and leaves.
	Presence bool

	// Wake is called, and must not block, when [Subscription.Poll] may find more.
	// Leave it nil to use [Subscription.Next] instead.
	Wake func(*Subscription)
}

func (o *Subscribe) check() error {
	if err := checkPattern(o.Channel); err != nil {
		return err
	}
	switch {
	case o.History < 0:
		return BadRequest.Errorf("history must not be negative")
	case o.History > maxPatternHistory && mtw.IsPattern(o.Channel):
		return Limit.Errorf("history on a pattern is at most %d; use since or after for more", maxPatternHistory)
	case o.After != nil && o.Since != nil, o.History > 0 && (o.After != nil || o.Since != nil):
		return BadRequest.Errorf("give only one of history, after and since")
	case o.Durable != "":
		return checkLabel("durable", o.Durable)
	}
	return nil
}

// Subscribe starts a subscription, or returns the session's own of that name. That
// one is replaced instead if After or Since is set, if Durable differs, or if it
// came from [Session.Restore].
func (s *Session) Subscribe(ctx context.Context, opts Subscribe) (*Subscription, error) {
	sub, err := s.subscribe(ctx, opts)
	if err != nil {
		return nil, s.Refuse("subscribe", opts.Channel, s.broker.readFailed(err))
	}
	d := details{"cursor": sub.start}
	if opts.Durable != "" {
		d["durable"] = opts.Durable
	}
	s.note(store.KindSubscribe, opts.Channel, d)
	return sub, nil
}

func (s *Session) subscribe(ctx context.Context, opts Subscribe) (*Subscription, error) {
	principal, err := s.admit(1)
	if err = cmp.Or(err, opts.check()); err != nil {
		return nil, err
	}
	// Its own earlier messages must be history, not live. But a crowd that resumes need not wait for the stream.
	if opts.After == nil || s.pending.count.Load() > 0 {
		if err := s.seeWrites(); err != nil {
			return nil, err
		}
	}
	sub := &Subscription{session: s, opts: opts}
	scope, err := sub.check(principal)
	if err != nil {
		return nil, err
	}
	existing := s.Subscription(opts.Channel)
	moved := opts.After != nil || opts.Since != nil
	if existing != nil && !moved && !existing.restored && existing.opts.Durable == opts.Durable {
		return existing, nil
	}
	end := s.broker.index.Last()
	sub.liveAfter = wal.Position(end)
	from, err := sub.locate(scope, end)
	if err != nil {
		return nil, err
	}
	if existing != nil && existing.restored && !moved && opts.History == 0 {
		// A client that asks again was not listening for what was restored.
		from.After, sub.liveAfter = existing.start, 0
	}
	if from, err = sub.keepCursor(ctx, from); err != nil {
		return nil, err
	}
	if err := s.start(sub, from); err != nil {
		if existing == nil && sub.Durable() && opts.Durable == "" { // or the client key would restore it
			s.submit(s.forgetCommand(sub.cursorName, sub.Name()), func(Receipt, error) {})
		}
		return nil, err
	}
	if principal.isPerson() && sub.seat != nil {
		s.join(opts.Channel)
	}
	return sub, nil
}

// locate finds where the options say to begin.
func (sub *Subscription) locate(scope []string, end ulid.ULID) (replay.Place, error) {
	reader := sub.session.broker.reader
	switch opts := sub.opts; {
	case opts.After != nil:
		return sub.resumeAt(*opts.After)
	case opts.Since != nil:
		return reader.Since(*opts.Since)
	case sub.run != nil && opts.History == 0:
		return replay.Place{}, nil
	default:
		return reader.BeforeLast(scope, opts.History, end)
	}
}

// resumeAt falls back to the start of the log, with a reset, if the cursor is not in it.
func (sub *Subscription) resumeAt(cursor ulid.ULID) (replay.Place, error) {
	err := sub.session.broker.holds(cursor)
	if sub.reset = errors.Is(err, replay.ErrForeignCursor); sub.reset {
		return replay.Place{}, nil
	}
	return replay.Place{After: cursor}, err
}

// check returns the part of the name or pattern that may be delivered.
func (sub *Subscription) check(principal *Principal) (scope []string, err error) {
	s, name := sub.session, sub.Name()
	if sub.run, err = s.broker.runIn(principal, name); err != nil {
		return nil, err
	}
	if sub.run != nil {
		scope, sub.opts.Echo = []string{name}, true
	} else if scope = principal.readable(name); len(scope) == 0 {
		return nil, Forbidden.Errorf("these credentials may not read %q", name)
	}
	if err := s.keep(); err != nil {
		return nil, err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	perSession, perPrincipal := s.broker.opts.MaxSubscriptions, s.broker.accounts.limits.Subscriptions
	switch {
	case s.subscriptions[name] != nil:
	case s.counted.Load() >= int64(perSession):
		return nil, Limit.Errorf("a connection may have %d subscriptions", perSession)
	case !principal.Admin && s.account.subscriptions.Load() >= int64(perPrincipal):
		return nil, Limit.Errorf("a principal may have %d subscriptions", perPrincipal)
	}
	return scope, nil
}

func (s *Session) start(sub *Subscription, from replay.Place) error {
	if err := sub.begin(from); err != nil {
		return err
	}
	s.mu.Lock()
	replaced := s.subscriptions[sub.key()]
	closed := s.closed
	if !closed {
		if s.subscriptions == nil {
			s.subscriptions = map[string]*Subscription{}
		}
		s.subscriptions[sub.key()] = sub
	}
	s.mu.Unlock()
	if replaced != nil {
		replaced.end()
		if sub.seat != nil {
			s.broker.presence.succeed(replaced.seat, sub.seat)
		}
	}
	if closed {
		sub.end()
		return errClosed
	}
	return nil
}

// Subscription returns the session's subscription to a name or pattern, or nil.
func (s *Session) Subscription(name string) *Subscription {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.subscriptions[name]
}

// Unsubscribe ends a subscription, if there is one. Its durable cursor is kept
// unless forget is set; that of a client key never is.
func (s *Session) Unsubscribe(ctx context.Context, name string, forget bool) error {
	_, err := s.admit(1)
	if err = cmp.Or(err, checkPattern(name)); err != nil {
		return s.Refuse("unsubscribe", name, err)
	}
	s.mu.Lock()
	sub := s.subscriptions[name]
	delete(s.subscriptions, name)
	s.mu.Unlock()
	s.note(store.KindUnsubscribe, name, nil)
	if sub != nil {
		if sub.end(); forget && sub.opts.Durable != "" {
			_, err = s.submitAndWait(ctx, s.forgetCommand(sub.cursorName, name))
		}
	}
	if s.peer.ClientKey != "" && err == nil {
		_, err = s.submitAndWait(ctx, s.forgetCommand(s.keyedCursorName(), name))
	}
	return err
}
