package broker_test

import (
	"bytes"
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/oklog/ulid/v2"

	"github.com/annal-project/annal/broker"
)

func channelOfRecord(r broker.LogRecord) string { return r.Channel }

// logIDs pages through the log in either direction, and returns the IDs oldest first.
func (a actor) logIDs(filter broker.LogFilter, limit int, backward bool) (ids []ulid.ULID) {
	a.rig.t.Helper()
	r := broker.Range{Limit: limit}
	if !backward {
		r.After = new(ulid.ULID)
	}
	for {
		page, err := a.Log(filter, r)
		if a.rig.must(err); len(page.Records) > limit {
			a.rig.t.Fatalf("a page of %d has %d records", limit, len(page.Records))
		}
		found := pluck(page.Records, func(r broker.LogRecord) ulid.ULID { return r.ID })
		if backward {
			ids, r.Before = slices.Concat(found, ids), &page.Next
		} else {
			ids, r.After = append(ids, found...), &page.Next
		}
		if !page.HasMore {
			return ids
		}
	}
}

func (r *rig) wantNotInLogFiles(secret string) {
	r.t.Helper()
	for path, data := range r.disk.Files() {
		if bytes.Contains(data, []byte(secret)) {
			r.t.Fatalf("%s holds %q", path, secret)
		}
	}
}

func TestASessionIsLoggedInOrder(t *testing.T) {
	t.Parallel()
	r := newRig(t, broker.Options{})
	peer := adminPeer("ann")
	peer.Door, peer.Address, peer.UserAgent = broker.DoorMTW, "192.0.2.1:5000", "test/1"
	peer.Principal.Service = true // so that it keeps no read markers
	ann := r.connect(peer)
	start := ann.follow(broker.Subscribe{Channel: "chat"}).Start()
	p := keyedMessage("chat", "hi", "secret key")
	p.Metadata = []byte(`{"auth_token":"secret token"}`)
	first := ann.publish(p)
	ann.wantDuplicate(p, first)
	ann.page("chat", broker.Range{Before: &first.ID})
	ann.wantRefused(keyedMessage("chat", "secret body", "secret key"), broker.KeyReused)
	ann.wantRefused(textMessage("secret\x00name", "secret body"), broker.BadChannel)
	r.must(ann.Unsubscribe(r.ctx, "chat", false))
	ann.Close("normal")
	ann.Close("twice")

	got := pluck(r.as("auditor").audit(broker.LogFilter{Except: []string{"batch"}}), func(record broker.LogRecord) string {
		if record.Principal != "ann" || record.Door != "mtw" || record.Source != ann.ID() {
			t.Errorf("%+v does not say who sent it", record)
		}
		return fmt.Sprintf("%s|%s|%s", record.Kind, record.Channel, record.Payload.Data)
	})
	wantSame(t, "records", got, []string{
		`connect||{"address":"192.0.2.1:5000","user_agent":"test/1"}`,
		`subscribe|chat|{"cursor":"` + start.String() + `"}`,
		`publish|chat|hi`,
		`duplicate|chat|{"original":"` + first.ID.String() + `"}`,
		`read|chat|{"action":"history","before":"` + first.ID.String() + `"}`,
		`refusal|chat|{"action":"publish","reason":"key_reused"}`,
		`refusal||{"action":"publish","reason":"bad_channel"}`,
		`unsubscribe|chat|`,
		`disconnect||{"reason":"normal"}`,
	})
	r.wantNotInLogFiles("secret")
}

func TestRefusalsAreLoggedAtABoundedRate(t *testing.T) {
	t.Parallel()
	const burst, perSecond = 1000, 100
	started := time.Now()
	ann := newRig(t, broker.Options{}).as("ann")
	for range 10 * burst {
		ann.wantRefused(textMessage("_own", "hi"), broker.Forbidden)
	}
	allowed := burst + int(time.Since(started).Seconds()*perSecond) + 1
	if logged := len(ann.audit(broker.LogFilter{Kind: "refusal"})); logged < burst || logged > allowed {
		t.Fatalf("%d refusals were logged, want %d to %d", logged, burst, allowed)
	}
}

func TestLogFiltersAndPagesBothWays(t *testing.T) {
	t.Parallel()
	r := newRig(t, broker.Options{SegmentSize: 8 << 10})
	overHTTP := adminPeer("bob")
	overHTTP.Door = broker.DoorHTTP
	ann, bob, auditor := r.as("ann"), r.connect(overHTTP), r.as("auditor")
	annChat := ann.fill("chat.a", 7)
	noise := ann.fill("noise", 700)
	r.clock.advance(time.Minute)
	bobChat, bobNoise := bob.fill("chat.b", 7), bob.fill("noise", 2)
	for filter, want := range map[*broker.LogFilter][]broker.Receipt{
		{Kind: "publish"}:                                   slices.Concat(annChat, noise, bobChat, bobNoise),
		{Kind: "publish", Channel: "chat.*"}:                slices.Concat(annChat, bobChat),
		{Kind: "publish", Door: "http"}:                     slices.Concat(bobChat, bobNoise),
		{Principal: "ann", Channel: "chat.a"}:               annChat,
		{Principal: "bob", Channel: "noise", Door: "http"}:  bobNoise,
		{Principal: "bob", Channel: "noise", Door: "mtw"}:   nil,
		{Principal: "bob", Channel: "*", Kind: "connect"}:   nil,
		{Principal: "nobody", Channel: "", Kind: "publish"}: nil,
	} {
		for _, limit := range []int{7, 300} {
			wantSame(t, fmt.Sprintf("%+v forward", filter), auditor.logIDs(*filter, limit, false), receiptIDs(want))
			wantSame(t, fmt.Sprintf("%+v backward", filter), auditor.logIDs(*filter, limit, true), receiptIDs(want))
		}
	}

	page, err := auditor.Log(broker.LogFilter{Kind: "publish"}, broker.Range{Since: new(r.clock.now()), Limit: 1})
	r.must(err)
	encoded, err := json.Marshal(page)
	if r.must(err); !page.HasMore || page.Records[0].ID != bobChat[0].ID ||
		!strings.Contains(string(encoded), `"channel":"chat.b","seq":1,"payload":{"kind":"Text","data":"1"}`) {
		t.Fatalf("the page since the last minute is %s", encoded)
	}
}

func TestLogRefusesBadFiltersAndAllButAdmins(t *testing.T) {
	t.Parallel()
	r := newRig(t, broker.Options{})
	for filter, reason := range map[*broker.LogFilter]broker.Reason{
		{Kind: "nope"}: broker.BadRequest, {Door: "nope"}: broker.BadRequest, {Channel: "a.*.b"}: broker.BadChannel,
	} {
		_, err := r.as("ann").Log(*filter, broker.Range{})
		wantRefusal(t, err, reason)
	}
	_, err := r.connect(broker.Peer{Principal: broker.Principal{ID: "bob", Subscribe: []string{"*"}}}).Log(broker.LogFilter{}, broker.Range{})
	wantRefusal(t, err, broker.Forbidden)
}

func TestVerifyChecksANotedHead(t *testing.T) {
	t.Parallel()
	oneNodeOnly(t, "it names exact positions")
	r := newRig(t, broker.Options{SegmentSize: 4 << 10})
	verify := func(head string) (broker.Report, error) {
		return broker.Verify(r.ctx, r.dir, broker.VerifyOptions{FS: r.opts.FS, Head: head})
	}
	wantFault := func(head, fault string) {
		t.Helper()
		if _, err := verify(head); err == nil || !strings.Contains(err.Error(), fault) {
			t.Fatalf("got error %v, want one that says %q", err, fault)
		}
	}
	r.as("ann").fill("chat", 100)
	backup := r.disk.Clone()
	last := r.as("ann").say("chat", "pay 10")
	noted, err := verify("")
	if r.must(err); noted.Records != 101 || noted.LastID != last.ID.String() || !strings.HasPrefix(noted.Head, "101:") {
		t.Fatalf("the report on 101 records is %+v", noted)
	}
	r.as("ann").fill("chat", 100)
	_, err = verify(noted.Head + "\n")
	r.must(err)
	for _, malformed := range []string{"101", "101:abc", "x" + noted.Head} {
		wantFault(malformed, "is not a head")
	}

	r.opts.FS = backup
	r.restart()
	wantFault(noted.Head, "shortened")
	r.as("ann").say("chat", "pay 99")
	wantFault(noted.Head, "rewritten")
}
