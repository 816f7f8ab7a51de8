package broker

import (
	"cmp"
	"context"
	"slices"
	"strings"
	"time"

	"github.com/oklog/ulid/v2"

	"github.com/annal-project/annal/protocol/mtw"
	"github.com/annal-project/annal/replay"
	"github.com/annal-project/annal/store"
	"github.com/annal-project/annal/wal"
)

// RunOptions set how long runs may wait. A zero field takes its default.
type RunOptions struct {
	// Idle fails an agent's run that has no new record for this long, queued or not. The default is 10 minutes.
	Idle time.Duration
	// RequestIdle is the same for a request. The default is 25 seconds, just inside upstream's client's wait.
	RequestIdle time.Duration
	// ToolWait replaces Idle while a tool call is unanswered. The default is 24 hours.
	ToolWait time.Duration
	// Grace is how long a run waits for its worker to come back. The default is 30 seconds.
	Grace time.Duration
	// MaxAge drops a run this long after it ended. Zero keeps it for ever.
	MaxAge time.Duration
}

func (o RunOptions) withDefaults() RunOptions {
	o.Idle, o.RequestIdle = cmp.Or(o.Idle, 10*time.Minute), cmp.Or(o.RequestIdle, 25*time.Second)
	o.ToolWait, o.Grace = cmp.Or(o.ToolWait, 24*time.Hour), cmp.Or(o.Grace, 30*time.Second)
	return o
}

const (
	maxTimeout = 30 * 24 * time.Hour
	// agentSpace turns an agent's name into the one that rights are given on.
	agentSpace = "agent."
	// agentPrincipal, before its name, signs an agent's chat messages and is a built-in agent's own.
	agentPrincipal = "_agent."
	maxAgentLen    = 128
)

// AgentPrincipal is the principal for an agent that runs inside the server. Only
// [DoorServer] may use it.
func AgentPrincipal(name string) Principal {
	return Principal{ID: agentPrincipal + name, Admin: true, Service: true}
}

// RunChannel names the channel that holds a run's records.
func RunChannel(run ulid.ULID) string { return store.RunChannel(run) }

// Handler is who a call is for: the workers of an Agent, or those that answer
// requests on a Channel.
type Handler struct {
	Agent, Channel string
}

func handlerOf(task store.TaskArgs) Handler {
	if task.Request {
		return Handler{Channel: task.Handler}
	}
	return Handler{Agent: task.Handler}
}

// right returns the name that rights on the handler are given on.
func (h Handler) right() (string, error) {
	switch {
	case (h.Agent == "") == (h.Channel == ""):
		return "", BadRequest.Errorf("name either an agent or a channel")
	case h.Agent == "":
		return h.Channel, checkChannel(h.Channel)
	case len(h.Agent) > maxAgentLen || mtw.ValidateChannel(h.Agent) != nil:
		return "", BadRequest.Errorf("an agent's name is like a channel's, and at most %d bytes", maxAgentLen)
	}
	return agentSpace + h.Agent, nil
}

// Task starts a run.
type Task struct {
	Handler
	Payload        mtw.Payload
	Metadata       []byte
	ClientID       string
	IdempotencyKey string
	// Chat ties an agent's run to a channel, which gets one message for it and whose readers can see it.
	Chat   string
	Parent ulid.ULID
	// Cause is the MIST request that the task repeats. They are erased together, so a peer must not choose it.
	Cause ulid.ULID
	// Timeout, if set, limits the whole run, and replaces the limits on silence.
	Timeout time.Duration
	// Follow says that the session will call [Session.Follow], and that its client key should restore that.
	Follow bool
}

// Start stores a task and returns once it is durable. The receipt's ID is the run's.
func (s *Session) Start(ctx context.Context, t Task) (Receipt, error) {
	return await(ctx, func(done func(Receipt, error)) { s.StartAsync(t, done) })
}

// StartAsync is to Start as [Session.PublishAsync] is to Publish.
func (s *Session) StartAsync(t Task, done func(Receipt, error)) {
	var handoff []byte
	if isMDP(t.Handler) {
		var err error
		if done, handoff, err = s.prepareMDP(&t, done); err != nil {
			done(Receipt{}, s.Refuse("task", t.Channel, err))
			return
		}
	}
	c, err := s.taskCommand(t)
	if err != nil {
		done(Receipt{}, s.Refuse("task", cmp.Or(t.Channel, t.Chat), s.broker.readFailed(err)))
		return
	}
	c.handoff = handoff
	s.submit(c, done)
}

func (s *Session) checkTask(t Task) error {
	principal, err := s.admit(1)
	right, badName := t.right()
	if err = cmp.Or(err, badName); err != nil {
		return err
	}
	if err := principal.checkWrite(right); err != nil {
		return err
	}
	switch {
	case t.Timeout < 0 || t.Timeout > maxTimeout:
		return BadRequest.Errorf("a run's timeout is at most %d days", maxTimeout/(24*time.Hour))
	case t.Chat != "" && t.Agent == "":
		return BadRequest.Errorf("only an agent's run can be tied to a chat")
	case t.Chat != "":
		err = principal.checkWrite(t.Chat)
	}
	if err == nil && !t.Parent.IsZero() {
		_, err = s.broker.visibleRun(principal, t.Parent)
	}
	return cmp.Or(err, s.broker.calls.checkRoom(principal))
}

func (s *Session) taskCommand(t Task) (*command, error) {
	if err := s.checkTask(t); err != nil {
		return nil, err
	}
	c, err := s.contentCommand(store.KindTask, &Publish{Payload: t.Payload, Metadata: t.Metadata, ClientID: t.ClientID, IdempotencyKey: t.IdempotencyKey})
	if err != nil {
		return nil, err
	}
	limits := s.broker.opts.Runs
	if t.Agent == "" {
		limits.Idle = limits.RequestIdle
	}
	millis := func(d time.Duration) uint64 { return uint64((d + time.Millisecond - 1).Milliseconds()) }
	c.record.Args = store.TaskArgs{
		Size: uint64(len(t.Payload.Data)), Handler: t.Agent + t.Channel, Request: t.Agent == "", Chat: t.Chat, Parent: t.Parent, Cause: t.Cause,
		Timeout: millis(t.Timeout), Idle: millis(cmp.Or(t.Timeout, limits.Idle)), ToolWait: millis(cmp.Or(t.Timeout, limits.ToolWait)),
	}.Append(nil)
	if c.members = []*command{c}; !t.Cause.IsZero() {
		if err := s.broker.checkCause(c, t.Cause); err != nil {
			return nil, err
		}
	}
	if t.Chat != "" {
		c.members = append(c.members, s.broker.chatCommand(store.KindPublish, t.Agent, t.Chat))
	}
	if t.Follow && s.peer.ClientKey != "" {
		c.members = append(c.members, s.follower(ulid.ULID{}, nil).cursorCommand(store.CursorArgs{}, always))
	}
	return c, nil
}

// decideTask names the run's channel after the task's own ID, so the records that
// go with the task can only be finished here.
func (d *decider) decideTask(c *command) {
	if d.repeats(c) || !d.causeStands(c) {
		return
	}
	if c.err = d.checkToolRun(&c.record); c.err != nil {
		return
	}
	id := wal.NextID(d.frame.Head().ID, d.batch.now, d.batch.entropy)
	c.record.Channel, c.record.Seq = store.RunChannel(id), 1
	d.append(c)
	for _, member := range c.members[1:] {
		r := &member.record
		if r.Kind == store.KindCursor {
			r.Channel = c.record.Channel
		} else {
			run, _ := d.tx.Run(id)
			r.SetBody(r.Salt, chatContent(&run, store.Running, "", false).Encode())
			r.Seq, r.Args = d.tx.Channel(r.Channel).Seq+1, store.MessageArgs{}.Append(nil)
		}
		d.append(member)
	}
}

func noSuchRun(id ulid.ULID) error { return NotFound.Errorf("no run %s", id) }

// isParty reports whether a principal is a run's requester, its worker or an admin.
func (p *Principal) isParty(run *store.Run) bool {
	return p.Admin || p.ID == run.Requester || p.ID == run.Worker
}

func (p *Principal) maySee(run *store.Run) bool {
	return p.isParty(run) || run.Chat != "" && p.mayRead(run.Chat)
}

// visibleRun does not tell a run that is someone else's from one that does not exist.
func (b *Broker) visibleRun(p *Principal, id ulid.ULID) (*store.Run, error) {
	if err := b.reach(id); err != nil {
		return nil, err
	}
	run, found, err := b.index.Run(id)
	if err == nil && (!found || !p.maySee(&run)) {
		err = noSuchRun(id)
	}
	return &run, err
}

// runIn returns the visible run whose channel this is, or nil for any other name.
func (b *Broker) runIn(p *Principal, channel string) (*store.Run, error) {
	if !strings.HasPrefix(channel, store.RunPrefix) || mtw.IsPattern(channel) {
		return nil, nil
	}
	id, ok := store.RunOf(channel)
	if !ok || channel != store.RunChannel(id) {
		return nil, BadChannel.Errorf("a run's channel is %s and its ULID in capitals", store.RunPrefix)
	}
	return b.visibleRun(p, id)
}

// Follow delivers what a run's requester is waiting for, from the run's beginning, as a
// subscription of its own that ends with the run. clientID is for [Subscription.Task].
func (s *Session) Follow(id ulid.ULID, clientID string, wake func(*Subscription)) (*Subscription, error) {
	sub := s.follower(id, wake)
	run, err := s.broker.visibleRun(s.principal.Load(), id)
	if err != nil {
		return nil, s.broker.readFailed(err)
	}
	sub.run, sub.taskID = run, clientID
	if err := s.keep(); err != nil {
		return nil, err
	}
	return sub, s.start(sub, replay.Place{})
}

func (s *Session) follower(id ulid.ULID, wake func(*Subscription)) *Subscription {
	sub := &Subscription{session: s, opts: Subscribe{Channel: store.RunChannel(id), Echo: true, Wake: wake}, follows: true}
	if s.peer.ClientKey != "" {
		sub.cursorName = s.followCursorName()
	}
	return sub
}

func (sub *Subscription) loadTask(principal *Principal) (err error) {
	b := sub.session.broker
	if sub.run, err = b.runIn(principal, sub.Name()); err != nil {
		return err
	}
	task, err := b.log.Get(wal.Position(sub.run.ID))
	sub.taskID = strings.Clone(replay.ParseContent(task.Body).ClientID)
	return err
}

// Task returns the ClientID of the task that the subscription follows, if it came from [Session.Follow].
func (sub *Subscription) Task() (clientID string, follows bool) { return sub.taskID, sub.follows }

// Spent reports whether the subscription is to a run, and began after that run's end.
func (sub *Subscription) Spent() bool {
	if sub.run == nil || !sub.run.State.Final() {
		return false
	}
	state, err := sub.session.broker.index.Channel(sub.Name())
	return err == nil && sub.start.Compare(state.LastID) >= 0
}

// forRequester keeps what a requester is waiting for, and ends the subscription with the run.
func (sub *Subscription) forRequester(messages []*Message) ([]*Message, error) {
	s, kept := sub.session, messages[:0]
	for _, m := range messages {
		switch m.Kind {
		case store.KindTask, store.KindToolResult:
			continue
		case store.KindAssign:
			if !store.ParseRunArgs(m.Args).Restart {
				continue
			}
		case store.KindToolCall: // one that has its result must not be run again
			run, _, err := s.broker.index.Run(sub.run.ID)
			if err != nil {
				return nil, err
			}
			if !slices.Contains(run.PendingAt, m.Position) {
				continue
			}
		case store.KindEnd:
			sub.finalID = m.ID // before Ended shows it to Confirm
			sub.drop()
		}
		kept = append(kept, m)
	}
	return kept, nil
}
