package broker_test

import (
	"slices"
	"strings"
	"testing"

	"github.com/oklog/ulid/v2"

	"github.com/annal-project/annal/broker"
	"github.com/annal-project/annal/protocol/mtw"
)

func TestWhoMayDoWhatWithARun(t *testing.T) {
	t.Parallel()
	everything := []string{"*", "_run.*", "_run.**"}
	principals := map[string]broker.Principal{
		"requester": {Publish: []string{"agent.calc", "room"}},
		"worker":    {Serve: []string{"agent.calc"}},
		"reader":    {Subscribe: []string{"room"}},
		"admin":     {Admin: true},
		"stranger":  {Publish: everything, Subscribe: []string{"_run.*", "_run.**", "agent.*", "elsewhere"}, Serve: everything},
	}
	const seers = "requester worker reader admin"
	found := func(count int, err error) error {
		if err == nil && count == 0 {
			return broker.NotFound.Errorf("not listed")
		}
		return err
	}
	for name, c := range map[string]struct {
		allowed string
		try     func(actor, ulid.ULID) error
	}{
		"show":   {seers, func(a actor, run ulid.ULID) error { _, err := a.Run(run); return err }},
		"follow": {seers, func(a actor, run ulid.ULID) error { _, err := a.Follow(run, "", nil); return err }},
		"list":   {seers, func(a actor, _ ulid.ULID) error { return found(len(a.listRuns(broker.RunFilter{})), nil) }},
		"history": {seers, func(a actor, run ulid.ULID) error {
			_, err := a.History(broker.RunChannel(run), broker.Range{})
			return err
		}},
		"subscribe": {seers, func(a actor, run ulid.ULID) error {
			sub, err := a.Subscribe(a.rig.ctx, broker.Subscribe{Channel: broker.RunChannel(run)})
			if err == nil {
				_, err = sub.Next(a.rig.ctx)
			}
			return err
		}},
		"answer": {"requester admin", func(a actor, run ulid.ULID) error { return a.answerTool(run, "c1", "") }},
		"cancel": {"requester worker admin", func(a actor, run ulid.ULID) error { _, err := a.Cancel(a.rig.ctx, run); return err }},
		"erase":  {"requester admin", func(a actor, run ulid.ULID) error { _, err := a.EraseRun(a.rig.ctx, run); return err }},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			for who := range principals {
				r := newRig(t, broker.Options{})
				as := func(name string) actor {
					principal := principals[name]
					principal.ID = name
					return r.connect(broker.Peer{Principal: principal})
				}
				w := as("worker").register(broker.WorkerOptions{})
				run := w.running(as("requester"), broker.Task{Chat: "room"}, "a")
				w.write(toolCallOf(run, "c1", "add"))
				switch err := c.try(as(who), run); {
				case strings.Contains(c.allowed, who):
					r.must(err)
				case who == "stranger":
					wantRefusal(t, err, broker.NotFound)
				default:
					wantRefusal(t, err, broker.Forbidden)
				}
			}
		})
	}
}

func TestAskingServingAndNamingAParentTakeRights(t *testing.T) {
	t.Parallel()
	r := newRig(t, broker.Options{})
	ann, rpc := r.connect(userPeer("ann", "agent.calc")), broker.Handler{Channel: "rpc"}
	for _, task := range []broker.Task{{Handler: broker.Handler{Agent: "other"}}, {Handler: rpc}, {Handler: calc, Chat: "room"}} {
		_, err := ann.Start(r.ctx, task)
		wantRefusal(t, err, broker.Forbidden)
	}
	for _, handler := range []broker.Handler{calc, rpc} {
		_, err := r.user("bob").Register(broker.WorkerOptions{Handler: handler})
		wantRefusal(t, err, broker.Forbidden)
	}
	w := r.hire(broker.WorkerOptions{ID: "w1"})
	run := w.running(ann, broker.Task{}, "a")
	_, err := r.user("bob").Start(r.ctx, broker.Task{Handler: calc, Parent: run})
	wantRefusal(t, err, broker.NotFound)

	// The same worker ID, even an admin's, is nothing to another principal.
	rival := r.connect(adminPeer("rival")).register(broker.WorkerOptions{ID: "w1"})
	rival.wantOutputRefused(chunkOf(run, 0, "forged"), broker.NotFound)
	wantRefusal(t, rival.Resume(r.ctx, run, true), broker.NotFound)
	ann.wantOutputRefused(completionOf(run), broker.NotFound)
	w.write(chunkOf(run, 0, "b"))

	r.must(w.Renew(broker.Principal{ID: "worker"}, ""))
	w.wantOutputRefused(chunkOf(run, 0, "no longer allowed"), broker.Forbidden)
	_, err = w.worker.Next(r.ctx)
	wantRefusal(t, err, broker.Forbidden)
	ann.wantRun(run, "running", "ab")
}

func TestNoPatternOrListingShowsAStrangersRun(t *testing.T) {
	t.Parallel()
	r := newRig(t, broker.Options{})
	eve := r.connect(userPeer("eve", "*", "_run.*"))
	w := r.hire(broker.WorkerOptions{})
	w.running(eve, broker.Task{}, "own")
	run := w.running(r.user("ann"), broker.Task{}, "private")
	newest := w.running(eve, broker.Task{}, "own")
	r.as("root").say("public", "only this")
	if page, err := eve.Runs(broker.RunFilter{Limit: 1}); err != nil || page.Next != newest {
		t.Errorf("a listing goes on from %s (%v); want eve's own %s", page.Next, err, newest)
	}
	wantTexts(t, eve.pull(broker.Subscribe{Channel: "*", After: new(ulid.ULID)}).drain().Messages, "only this")
	name := broker.RunChannel(run)
	for _, pattern := range []string{"_run.*", "_run.**", name + ".**"} {
		_, err := eve.Subscribe(r.ctx, broker.Subscribe{Channel: pattern, History: 10})
		wantRefusal(t, err, broker.Forbidden)
	}
	for _, pattern := range []string{"", "*", "_run.*", name, name + ".**"} {
		channels, err := eve.Channels(pattern, "", 0)
		r.must(err)
		inbox, err := eve.Inbox(pattern, "", 0)
		r.must(err)
		if slices.ContainsFunc(channels.Channels, func(c broker.ChannelInfo) bool { return c.Name == name }) ||
			slices.ContainsFunc(inbox.Channels, func(c broker.InboxChannel) bool { return c.Channel == name }) {
			t.Errorf("%q lists the run", pattern)
		}
	}
	_, err := eve.Unread(name)
	wantRefusal(t, err, broker.Forbidden)
	r.as("root").wantRefused(textMessage(name, "forged"), broker.Forbidden)
}

func TestChatsReaderLosesTheRunWithTheChat(t *testing.T) {
	t.Parallel()
	r := newRig(t, broker.Options{})
	w, peer := r.hire(broker.WorkerOptions{}), userPeer("bob", "room")
	run := w.running(r.user("ann"), broker.Task{Chat: "room"}, "a")
	live := r.connect(peer)
	viewer := live.watchRun(run)
	viewer.take(3)
	peer.ClientKey = "tab"
	r.connect(peer).watchRun(run)

	peer.Principal.Subscribe = []string{"elsewhere"}
	r.must(live.Renew(peer.Principal, ""))
	w.write(chunkOf(run, 0, "b"))
	_, err := viewer.Next(r.ctx)
	wantRefusal(t, err, broker.Forbidden)
	_, err = r.connect(peer).restored()[0].Next(r.ctx)
	wantRefusal(t, err, broker.NotFound)
}

func TestClientKeyRestoresATaskUntilItsEndIsConfirmed(t *testing.T) {
	t.Parallel()
	r := newRig(t, broker.Options{})
	w, ann := r.hire(broker.WorkerOptions{}), r.connect(clientKeyPeer("ann", "tab"))
	run := w.running(ann, broker.Task{ClientID: "t1", Follow: true}, "a")
	task := ann.followTask(run)
	r.must(confirmAt(task.Subscription, task.take(1)[0].ID))
	w.write(chunkOf(run, 0, "b"), completionOf(run))
	r.rebuild()
	wantSame(t, "another's with that key", r.connect(clientKeyPeer("bob", "tab")).restored(), nil)
	task = r.connect(clientKeyPeer("ann", "tab")).restored()[0]
	if id, follows := task.Task(); id != "t1" || !follows {
		t.Errorf("it was restored as task %q", id)
	}
	rest := task.toEnd()
	wantTypes(t, rest, mtw.TypeAgentChunk, mtw.TypeAgentComplete)
	r.must(confirmAt(task.Subscription, rest[1].ID))
	wantSame(t, "restored", r.connect(clientKeyPeer("ann", "tab")).restored(), nil)
}
