package broker_test

import (
	"maps"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/annal-project/annal/broker"
)

// roster is the member list that a client builds from its notices.
type roster struct {
	*puller
	users  map[string]bool
	resets int
}

func (a actor) watch(opts broker.Subscribe) *roster {
	opts.Presence = true
	return &roster{puller: a.pull(opts), users: map[string]bool{}}
}

func (r *roster) apply(d broker.Delivery) {
	r.rig.t.Helper()
	for _, n := range d.Notices {
		switch {
		case n.Event == broker.EventPresenceReset:
			r.resets++
			clear(r.users)
		case n.Event == broker.EventJoin && !r.users[n.UserID]:
			r.users[n.UserID] = true
		case n.Event == broker.EventLeave && r.users[n.UserID]:
			delete(r.users, n.UserID)
		default:
			r.rig.t.Fatalf("the notice %+v does not follow from the earlier ones", n)
		}
	}
}

func (r *roster) want(users ...string) {
	r.rig.t.Helper()
	r.apply(r.drain())
	wantSame(r.rig.t, "other members", slices.Sorted(maps.Keys(r.users)), slices.Sorted(slices.Values(users)))
}

func (a actor) enter(channel string) actor {
	a.follow(broker.Subscribe{Channel: channel})
	return a
}

func (a actor) memberNames(channel string) []string {
	members, err := a.Members(channel)
	a.rig.must(err)
	return pluck(members, func(m broker.Member) string { return m.UserID })
}

func TestUserWithTwoTabsStaysUntilBothClose(t *testing.T) {
	t.Parallel()
	r := newRig(t, broker.Options{})
	ann := r.as("ann")
	list := ann.watch(broker.Subscribe{Channel: "chat"})
	first, second := r.as("bob").enter("chat"), r.as("bob").enter("chat")
	list.want("bob")
	first.Close("tab closed")
	wantSame(t, "notices", list.drain().Notices, nil)
	wantSame(t, "members", ann.memberNames("chat"), []string{"ann", "bob"})
	r.must(second.Unsubscribe(r.ctx, "chat", false))
	list.want()
	wantSame(t, "members", ann.memberNames("chat"), []string{"ann"})
}

func TestEachUnnamedConnectionIsAMember(t *testing.T) {
	t.Parallel()
	r := newRig(t, broker.Options{})
	peer := adminPeer("local")
	peer.Principal.Anonymous = true
	first, second := r.connect(peer).enter("chat"), r.connect(peer).enter("chat")
	members, err := first.Members("chat")
	r.must(err)
	wantSame(t, "members", members, []broker.Member{{ConnID: first.ID()}, {ConnID: second.ID()}})
}

func TestRestartAndReplayReviveNobody(t *testing.T) {
	t.Parallel()
	r := newRig(t, broker.Options{})
	for _, restart := range []func(){r.restart, r.rebuild} {
		r.connect(clientKeyPeer("bob", "tab")).enter("chat").say("chat", "here") // and never leaves
		restart()
		ann := r.as("ann")
		ann.watch(broker.Subscribe{Channel: "chat", History: 10}).want()
		wantSame(t, "members", ann.memberNames("chat"), []string{"ann"})
	}
}

func TestMovedSubscriptionKeepsItsMemberListTrue(t *testing.T) {
	t.Parallel()
	r := newRig(t, broker.Options{})
	ann, bob := r.as("ann"), r.as("bob").enter("chat")
	r.as("cy").enter("chat")
	list := ann.watch(broker.Subscribe{Channel: "chat"})
	list.want("bob", "cy")
	bob.Close("gone")
	list.puller = ann.watch(broker.Subscribe{Channel: "chat", After: new(list.Start())}).puller
	list.want("cy")
}

func TestPresenceConvergesUnderChurn(t *testing.T) {
	t.Parallel()
	r, rng := newRig(t, broker.Options{}), rand.New(rand.NewPCG(1, 1))
	// Each listener polls once in so many changes; the last falls behind what a room remembers.
	lists := map[int]*roster{}
	for _, every := range []int{1, 100, 900, 7000} {
		lists[every] = r.as("listener" + strconv.Itoa(every)).watch(broker.Subscribe{Channel: "chat"})
	}
	present := map[string]actor{}
	for i := 1; i <= 16_000; i++ {
		user := "user" + strconv.Itoa(rng.IntN(1200))
		if session, found := present[user]; found {
			session.Close("gone")
			delete(present, user)
		} else {
			present[user] = r.as(user).enter("chat")
		}
		for every, list := range lists {
			if i%every == 0 {
				d, _ := list.step()
				list.apply(d)
			}
		}
	}
	lists[0] = r.as("listener0").watch(broker.Subscribe{Channel: "chat"})
	members := r.as("ann").memberNames("chat")
	wantSame(t, "members",
		slices.DeleteFunc(slices.Sorted(slices.Values(members)), func(name string) bool { return strings.HasPrefix(name, "listener") }),
		slices.Sorted(maps.Keys(present)))
	for every, list := range lists {
		list.want(slices.DeleteFunc(slices.Clone(members), func(name string) bool { return name == "listener"+strconv.Itoa(every) })...)
	}
	if lists[7000].resets == 0 || lists[100].resets > 0 {
		t.Fatalf("the slowest listener had %d resets and a quick one %d", lists[7000].resets, lists[100].resets)
	}
}
