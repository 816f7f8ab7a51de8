package e2e

import (
	"context"
	"net/http"
	"strings"
	"testing"

	"github.com/annal-project/annal/client"
	"github.com/annal-project/annal/internal/wstest"
)

func TestClusterWriteWithAnUnknownOutcomeIsSafeToRepeat(t *testing.T) {
	t.Parallel()
	c := newCluster(t, sharedNATS(t))
	other, n := c.add(), c.add("ANNAL_CLUSTER_WRITE_TIMEOUT=3s")
	for _, text := range []string{"its answer is lost", "it arrives late"} {
		stored := text == "its answer is lost"
		n.uplink.stallAt(text, stored)
		n.post("room", text).Problem(t, http.StatusServiceUnavailable, "outcome_unknown")
		if receipt := other.publish("room", text); receipt.Duplicate != stored {
			t.Errorf("%s: the retry got %+v", text, receipt)
		}
		n.uplink.mend()
		n.awaitReadiness(http.StatusOK)
	}
	n.wantTexts("room", "its answer is lost", "it arrives late")
	agree(t, n, other)
}

func TestClusterNodeThatLagsCatchesUpToACursor(t *testing.T) {
	t.Parallel()
	c := newCluster(t, sharedNATS(t))
	ahead, lagging := c.add(), c.add()
	p := wstest.Dial(t, lagging.addr, wstest.Text)
	p.Connect()
	lagging.uplink.stall()
	cursor := ahead.publish("room", "seen").ID
	ahead.publish("room", "unseen")
	request := p.Send(wstest.Message{Type: "subscribe", Channel: "room", Metadata: `"presence":false,"after":` + wstest.Quote(cursor)})
	ahead.publish("room", "later") // a round of the stream, in which the subscribe arrives
	lagging.uplink.mend()
	if answer := p.Want("response", request); answer.Data().Reset {
		t.Fatalf("got %v", answer)
	}
	p.Expect("unseen", "later")
}

func TestClusterNodeThatIsCutOffRefusesAndRecovers(t *testing.T) {
	t.Parallel()
	c := newCluster(t, sharedNATS(t))
	other, n := c.add(), c.add(quickToRefuse, "ANNAL_CLUSTER_NODE_TIMEOUT=1m") // so that it keeps its sockets
	n.publish("room", "before")
	p := wstest.Dial(t, n.addr, wstest.Text)
	p.Connect()
	n.uplink.cut()
	n.awaitReadiness(http.StatusServiceUnavailable)
	n.post("room", "refused").Problem(t, http.StatusServiceUnavailable, "unavailable")
	n.wantTexts("room", "before")
	wstest.Get[struct{}](t, n.url("/healthz"))
	if _, printed := run(t, "cluster", "status", "--server", n.addr); !strings.Contains(printed, "refusing writes") {
		t.Errorf("the status is %s", printed)
	}

	// A cursor that it has not reached is not taken for another log's.
	cursor := other.publish("room", "seen").ID
	other.publish("room", "unseen")
	wstest.Do(t, "GET", n.messagesURL("room")+"?after="+cursor, "").Problem(t, http.StatusServiceUnavailable, "unavailable")
	if e := p.Ask(wstest.Message{Type: "subscribe", Channel: "room", Metadata: `"after":` + wstest.Quote(cursor)}, "error"); e.Data().Code != http.StatusServiceUnavailable {
		t.Errorf("got %v", e)
	}
	ctx, cancel := context.WithTimeout(t.Context(), wstest.Patience)
	defer cancel()
	mover, err := client.Dial(ctx, n.addr+","+other.addr, client.Options{})
	must(t, err)
	defer mover.Close()
	sub, err := mover.Subscribe(ctx, "room", client.SubscribeOptions{After: cursor})
	must(t, err)
	if m, err := sub.Next(ctx); err != nil || string(m.Payload.Data) != "unseen" {
		t.Errorf("the client got %s, %v", m.Raw, err)
	}

	n.uplink.mend()
	n.publish("room", "after")
	n.wantTexts("room", "before", "seen", "unseen", "after")
	agree(t, n, other)
}

func TestClusterSubscriberLeavesANodeThatStaysCutOff(t *testing.T) {
	t.Parallel()
	c := newCluster(t, sharedNATS(t), quickToExpire)
	other, n := c.add(), c.add(quickToRefuse)
	ctx, cancel := context.WithTimeout(t.Context(), wstest.Patience)
	defer cancel()
	listener, err := client.Dial(ctx, n.addr+","+other.addr, client.Options{})
	must(t, err)
	defer listener.Close()
	sub, err := listener.Subscribe(ctx, "room", client.SubscribeOptions{})
	must(t, err)
	n.uplink.cut()
	other.publish("room", "elsewhere")
	if m, err := sub.Next(ctx); err != nil || string(m.Payload.Data) != "elsewhere" {
		t.Errorf("the client got %s, %v", m.Raw, err)
	}
}

func TestClusterNodeRecoversFromBehindTheStreamsStart(t *testing.T) {
	t.Parallel()
	c := newCluster(t, sharedNATS(t), quickToExpire, quickToTrim)
	other, n := c.add(), c.add(quickToRefuse)
	n.publish("room", "before")
	n.uplink.cut()
	other.publish("room", "meanwhile")
	c.awaitTrim()
	n.uplink.mend()
	wstest.Eventually(t, "the node takes a copy", n.hasCopied)
	n.awaitReadiness(http.StatusOK)
	n.publish("room", "after")
	n.wantTexts("room", "before", "meanwhile", "after")
	agree(t, n, other)
}
