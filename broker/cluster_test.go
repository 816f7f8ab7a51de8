package broker_test

import (
	"fmt"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/annal-project/annal/broker"
)

func numberedBy(producer string, number int) broker.Publish {
	p := textMessage("chat", "message "+strconv.Itoa(number))
	p.Producer, p.ProducerSeq = producer, uint64(number)
	return p
}

func TestClusterKnowsAResendOnAnotherNode(t *testing.T) {
	f, a, b := pair(t, plain, plain)
	withKey := textMessage("chat", "once")
	withKey.IdempotencyKey = "k"
	for _, p := range []broker.Publish{withKey, numberedBy("tab", 1)} {
		want := a.as("ann").publish(p)
		if want.Duplicate = true; b.as("ann").publish(p) != want {
			t.Errorf("the resend of %s did not get the first receipt", p.Payload.Data)
		}
	}
	withKey.Payload = textPayload("another")
	_, err := b.as("ann").Publish(b.ctx, withKey)
	wantRefusal(t, err, broker.KeyReused)
	wantTexts(t, b.as("ann").everything("chat"), "once", "message 1")
	f.agree()
}

func TestClusterKeepsCursorsAndMarkersForEveryNode(t *testing.T) {
	f, a, b := pair(t, plain, plain)
	durable := broker.Subscribe{Channel: "chat", Durable: "job"}
	first := a.user("bob").follow(durable)
	sent := b.user("ann").fill("chat", 5)
	wantMessages(t, first.take(5), sent)
	a.must(confirmAt(first.Subscription, sent[1].ID))
	_, err := a.user("bob").MarkRead(a.ctx, "chat", &sent[3].ID)
	a.must(err)

	wantMessages(t, b.user("bob").follow(durable).take(3), sent[2:])
	unread, err := b.user("bob").MarkRead(b.ctx, "chat", &sent[0].ID)
	if b.must(err); unread.ReadID != sent[3].ID || unread.Unread != 1 {
		t.Errorf("the other node has %+v", unread)
	}
	f.agree()
}

func TestClusterNodeThatLagsCatchesUpBeforeItAnswers(t *testing.T) {
	_, a, b := pair(t, plain, plain)
	b.link.lag()
	sent, bob := a.as("ann").fill("chat", 3), b.as("bob")
	var sub *broker.Subscription
	var page broker.Page
	resumed := later(func() (err error) {
		sub, err = bob.Subscribe(b.ctx, broker.Subscribe{Channel: "chat", After: &sent[1].ID})
		return err
	})
	read := later(func() (err error) {
		page, err = b.as("cy").History("chat", broker.Range{})
		return err
	})
	outlast(testHeartbeat)
	b.link.heal()
	b.must(<-read)
	wantMessages(t, page.Messages, sent)
	if b.must(<-resumed); sub.Reset() {
		t.Fatal("the lag was taken for a foreign cursor")
	}
	wantMessages(t, (&follower{Subscription: sub, rig: b.rig}).take(1), sent[2:])
}

func TestClusterLetsOneWriterWinEachOffset(t *testing.T) {
	f := newFleet(t, plain, plain, plain)
	f.nodes[0].as("ann").defineSwitch("a")
	for round := range 20 {
		seen := f.nodes[round%3].as("ann").operate(broker.MachineOp{Action: broker.GetInstance, Instance: "a"})[0]
		var won atomic.Int32
		var racing sync.WaitGroup
		for i, m := range slices.Repeat(f.nodes, 2) {
			op, writer := flip("a", fmt.Sprintf(`{"by":%d}`, i)), m.as("ann")
			if op.ExpectedOffset = &seen.Offset; round%2 == 0 {
				op.ExpectedOffset = nil
				op.ExpectedState = &seen.State
				op.IdempotencyKey = strconv.Itoa(round)
			}
			racing.Go(func() {
				results, err := writer.Operate(m.ctx, op)
				if err == nil && !results[0].Duplicate {
					won.Add(1)
				} else if err != nil && broker.AsError(err).Code != 409 {
					t.Errorf("a loser got %v", err)
				}
			})
		}
		if racing.Wait(); won.Load() != 1 {
			t.Fatalf("%d writers won round %d", won.Load(), round)
		}
	}
	f.agree()
}

func TestClusterRevocationIsAnsweredOnceEveryNodeHasActed(t *testing.T) {
	_, a, b := pair(t, plain, plain)
	// Whichever is ended first holds up the other, while its node goes on sending.
	ending, proceed := make(chan struct{}, 2), make(chan struct{})
	peer := userPeer("bob", "*")
	peer.OnEnd = func(error) {
		ending <- struct{}{}
		<-proceed
	}
	tabs, root := []actor{b.connect(peer), b.connect(peer)}, a.as("root")
	b.settle()
	revoked := later(func() error { return root.Revoke(a.ctx, "bob") })
	<-ending
	if outlast(3 * testHeartbeat); len(revoked) > 0 {
		t.Error("the admin was answered while a session was still open")
	}
	close(proceed)
	a.must(<-revoked)
	for _, tab := range tabs {
		wantRefusal(t, tab.Err(), broker.Revoked)
	}
	_, err := b.Attach(peer)
	wantRefusal(t, err, broker.Revoked)
	b.must(b.as("root").Reinstate(b.ctx, "bob"))
	a.user("bob").say("chat", "back")
}

func TestClusterRevocationReachesANodeThatWasCutOff(t *testing.T) {
	_, a, b := pair(t, givesUp, plain)
	tab := b.connect(userPeer("bob", "*"))
	b.link.cut()
	a.must(a.as("root").Revoke(a.ctx, "bob"))
	b.link.heal()
	b.settle()
	wantRefusal(t, tab.Err(), broker.Revoked)
}

func TestClusterNodeThatLagsRefusesAPrincipalOnceItLearnsOfItsRevocation(t *testing.T) {
	_, a, b := pair(t, givesUp, plain)
	tab, request, admin := b.connect(userPeer("bob", "*")), b.user("bob"), b.as("bob")
	b.settle()
	b.link.lag()
	a.must(a.as("root").Revoke(a.ctx, "bob"))
	a.as("root").say("chat", "after the revocation")
	refusals := []<-chan error{
		later(func() error { _, err := tab.History("chat", broker.Range{}); return err }),
		later(func() error { _, err := request.History("chat", broker.Range{}); return err }),
		later(func() error { _, err := admin.Erase(b.ctx, broker.Erasure{Channel: "chat"}); return err }),
		later(func() error { return admin.Reinstate(b.ctx, "bob") }),
	}
	outlast(testHeartbeat)
	b.link.heal()
	for _, refusal := range refusals {
		wantRefusal(t, <-refusal, broker.Revoked)
	}
}

func TestClusterWaitsForANodeAsSoonAsItServes(t *testing.T) {
	f, a, _ := pair(t, plain, plain)
	late := f.add(plain)
	late.opts.Cluster = late.opts.Cluster.Beating(time.Hour)
	late.open()
	late.link.lag()
	revoked := later(func() error { return a.as("root").Revoke(a.ctx, "bob") })
	if outlast(3 * testHeartbeat); len(revoked) > 0 {
		t.Error("the admin was answered before the new node had acted")
	}
	late.link.heal()
	a.must(<-revoked)
}

func (r *roster) await(users ...string) {
	r.rig.t.Helper()
	r.rig.eventually(fmt.Sprint("the other members are ", users), func() bool {
		r.apply(r.drain())
		return len(r.users) == len(users) && !slices.ContainsFunc(users, func(user string) bool { return !r.users[user] })
	})
}

func TestClusterPresenceSpansNodes(t *testing.T) {
	f := newFleet(t, plain, plain, plain)
	a, b, c := f.nodes[0], f.nodes[1], f.nodes[2]
	list := a.as("ann").watch(broker.Subscribe{Channel: "chat"})
	onB, onC := b.as("bob").enter("chat"), c.as("bob").enter("chat")
	c.as("cy").enter("chat")
	list.await("bob", "cy")
	onB.Close("")
	f.meet()
	wantSame(t, "notices while bob has a tab", list.drain().Notices, nil)
	onC.Close("")
	list.await("cy")

	late := f.add(plain)
	late.open()
	late.as("dee").watch(broker.Subscribe{Channel: "chat"}).await("ann", "cy")
	c.must(c.Close())
	list.await("dee")
}

func TestClusterPresenceExpiresAndIsSentAgainAfterAnOutage(t *testing.T) {
	_, a, b := pair(t, forgets, givesUp)
	list := a.as("ann").watch(broker.Subscribe{Channel: "chat"})
	b.as("bob").enter("chat")
	leaver := b.as("cy").enter("chat")
	list.await("bob", "cy")
	b.link.cut()
	list.await()
	leaver.Close("")
	b.as("dee").enter("chat")
	a.as("eve").enter("chat")
	b.link.heal()
	list.await("bob", "dee", "eve")
	b.as("bob").watch(broker.Subscribe{Channel: "chat"}).await("ann", "dee", "eve")
}

func TestClusterLateCopyDoesNotReviveANodeThatLeft(t *testing.T) {
	_, a, b := pair(t, plain, plain)
	b.as("bob").enter("chat")
	b.settle()
	b.must(b.Close())
	for _, message := range b.link.carried("") {
		b.inject(message)
		if a.settle(); len(a.Cluster().Peers) > 0 {
			t.Fatalf("the peers are %v", a.Cluster().Peers)
		}
	}
	wantSame(t, "members", a.as("ann").memberNames("chat"), nil)
}
