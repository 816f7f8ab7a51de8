package broker

import (
	"context"

	"github.com/oklog/ulid/v2"

	"github.com/annal-project/annal/replay"
	"github.com/annal-project/annal/store"
)

// cursorRule says when a cursor command takes effect.
type cursorRule uint8

const (
	always cursorRule = iota
	onlyIfAbsent
	onlyIfExists // and, unless it forgets the cursor, only forward
	refresh      // records a cursor again where it stands, so that it does not lapse
)

func (s *Session) keyedCursorName() string { return "key:" + s.id }

func (s *Session) followCursorName() string { return "run:" + s.id }

func (sub *Subscription) cursorCommand(args store.CursorArgs, rule cursorRule) *command {
	args.Name, args.Echo, args.Keyed = sub.cursorName, sub.opts.Echo, sub.opts.Durable == ""
	c := sub.session.detailed(store.KindCursor, sub.Name(), nil)
	c.record.Args, c.cursorRule = args.Append(nil), rule
	return c
}

func (s *Session) forgetCommand(cursor, channel string) *command {
	c := s.detailed(store.KindCursor, channel, nil)
	c.record.Args, c.cursorRule = store.CursorArgs{Name: cursor, Forget: true}.Append(nil), onlyIfExists
	return c
}

// decideCursor gives the cursor as it then stands in the receipt's ID.
func (d *decider) decideCursor(c *command) {
	r := &c.record
	args := store.ParseCursorArgs(r.Args)
	current, exists := d.get(store.Cursors, r.Principal, args.Name, r.Channel)
	if c.cursorRule == onlyIfAbsent && exists || c.cursorRule == refresh && !exists ||
		c.cursorRule == onlyIfExists && (!exists || !args.Forget && args.After.Compare(current.ID) <= 0) {
		c.receipt.ID = current.ID
		return
	}
	if c.cursorRule == refresh {
		args.After = current.ID
		r.Args = args.Append(nil)
	}
	d.append(c)
	c.receipt.ID = args.After
}

// keepCursor finds or makes the subscription's durable cursor, if it should have
// one, and returns where the subscription then begins.
func (sub *Subscription) keepCursor(ctx context.Context, from replay.Place) (replay.Place, error) {
	s := sub.session
	if sub.opts.Durable == "" {
		if s.peer.ClientKey != "" {
			sub.cursorName = s.keyedCursorName()
			// A failed log must not stop reads; the client merely is not restored.
			_, _ = s.submitAndWait(ctx, sub.cursorCommand(store.CursorArgs{After: from.After}, always))
		}
		return from, nil
	}
	sub.cursorName = "durable:" + sub.opts.Durable
	// Asking through the commit loop sees what an earlier connection has just confirmed.
	stands, err := s.submitAndWait(ctx, sub.cursorCommand(store.CursorArgs{After: from.After}, onlyIfAbsent))
	if err != nil {
		stored, found, readErr := s.broker.index.Get(store.Cursors, store.AppendKey(nil, s.peer.Principal.ID, sub.cursorName, sub.Name()))
		if !found || readErr != nil {
			return from, Unavailable.Errorf("the durable cursor could not be created: %s", AsError(err).Message)
		}
		stands.ID = stored.ID
	}
	if stands.ID == from.After {
		return from, nil
	}
	return sub.resumeAt(stands.ID)
}

// Durable reports whether the broker keeps a cursor for the subscription.
func (sub *Subscription) Durable() bool { return sub.cursorName != "" }

// Confirm moves the subscription's durable cursor forward to a message that the
// subscriber has dealt with. done is as for [Session.PublishAsync].
func (sub *Subscription) Confirm(id ulid.ULID, done func(error)) {
	s := sub.session
	_, err := s.admit(1)
	if err == nil {
		err = s.broker.readFailed(s.broker.holds(id))
	}
	if !sub.Durable() {
		err = BadRequest.Errorf("the subscription has no durable cursor to move")
	}
	if err != nil {
		done(s.Refuse("ack", sub.Name(), err))
		return
	}
	// A run that was followed to its end has nothing left to restore.
	args := store.CursorArgs{After: id, Forget: sub.Ended() && id == sub.finalID}
	s.submit(sub.cursorCommand(args, onlyIfExists), func(_ Receipt, err error) { done(err) })
}

// Restore starts again the subscriptions that earlier sessions with the same client
// key left, each after what was last confirmed. They get Presence and Wake from like.
// One that is no longer allowed says so when it is polled.
func (s *Session) Restore(ctx context.Context, like Subscribe) ([]*Subscription, error) {
	if s.peer.ClientKey == "" {
		return nil, nil
	}
	principal, err := s.admit(1)
	if err != nil {
		return nil, err
	}
	// This waits for what the last session confirmed. If the log has failed, reads go on.
	_, _ = s.submitAndWait(ctx, s.barrier())

	var found []*Subscription
	prefix := store.AppendKey(nil, s.peer.Principal.ID, s.keyedCursorName())
	err = s.broker.index.Range(store.Cursors, prefix, nil, func(key string, e store.Entry) bool {
		opts := Subscribe{Channel: store.LastKeyPart(key), Echo: e.Number == 1, Presence: like.Presence, Wake: like.Wake}
		found = append(found, &Subscription{session: s, opts: opts, start: e.ID, restored: true, cursorName: s.keyedCursorName()})
		return len(found) < s.broker.opts.MaxSubscriptions
	})
	if err == nil {
		err = s.broker.index.Range(store.Cursors, store.AppendKey(nil, s.peer.Principal.ID, s.followCursorName()), nil, func(key string, e store.Entry) bool {
			run, _ := store.RunOf(store.LastKeyPart(key))
			sub := s.follower(run, like.Wake)
			sub.start, found = e.ID, append(found, sub)
			return len(found) < s.broker.opts.MaxSubscriptions+maxOpenRunsOfPrincipal
		})
	}
	if err != nil {
		return nil, s.broker.readFailed(err)
	}
	for _, sub := range found {
		// A cursor is not a credential: rights and limits are checked afresh.
		if sub.follows {
			err = sub.loadTask(principal)
		} else {
			_, err = sub.check(principal)
		}
		if NotFound.Is(err) { // a run that has expired
			s.submit(s.forgetCommand(sub.cursorName, sub.Name()), func(Receipt, error) {})
		}
		if err == nil {
			err = s.start(sub, replay.Place{After: sub.start})
		}
		if err != nil {
			sub.refusal = s.Refuse("subscribe", sub.Name(), s.broker.readFailed(err))
			sub.ended.Store(true)
			continue
		}
		s.note(store.KindSubscribe, sub.Name(), details{"cursor": sub.start, "restored": true})
		s.submit(sub.cursorCommand(store.CursorArgs{}, refresh), func(Receipt, error) {})
	}
	return found, nil
}
