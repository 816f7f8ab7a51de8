package broker_test

import (
	"encoding/json"
	"fmt"
	"testing"

	"github.com/annal-project/annal/broker"
	"github.com/annal-project/annal/protocol/mdp"
)

// app is an MDP client with the path GET /items/:id.
type app struct {
	*broker.MDPClient
	rig      *rig
	replaced chan struct{}
}

func (r *rig) offer(principal string) (*app, error) {
	var client mdp.Client
	r.must(json.Unmarshal([]byte(`{"id":"app","name":"App","paths":[{"type":"endpoint","path":"/items/:id","method":"GET"}]}`), &client))
	a := &app{rig: r, replaced: make(chan struct{}, 2)}
	var err error
	a.MDPClient, err = r.connect(adminPeer(principal)).RegisterMDP(r.ctx, client, broker.MDPOptions{Wake: func() {}, Replaced: func() { a.replaced <- struct{}{} }})
	return a, err
}

func (r *rig) app() *app {
	r.t.Helper()
	a, err := r.offer("owner")
	r.must(err)
	return a
}

func (a *app) nextCall() (m *mdp.Message) {
	a.rig.t.Helper()
	a.rig.eventually("the client has a call", func() bool {
		var err error
		m, err = a.Poll()
		a.rig.must(err)
		return m != nil
	})
	return m
}

func (r *rig) invoke(call mdp.Call, want string) <-chan error {
	call.Method, call.Path = "GET", "/items/7"
	host := r.as("host")
	return later(func() error {
		result, err := host.Invoke(r.ctx, broker.Invocation{ClientID: "app", Call: call})
		if err == nil && string(result.Data) != want {
			err = fmt.Errorf("the result is %s, not %s", result.Data, want)
		}
		return err
	})
}

func wantDisconnected(t *testing.T, err error) {
	t.Helper()
	if err == nil || broker.AsError(err).Reason != "disconnected" {
		t.Fatalf("the call ended with %v", err)
	}
}

func TestClusterMDPCredentialsReachOnlyTheClient(t *testing.T) {
	f, a, b := pair(t, plain, plain)
	client := b.app()
	const token, header = "a-bearer-token-of-the-host", "a-secret-header-value"
	done := a.invoke(mdp.Call{Query: []byte(`{"q":"in the open"}`), Auth: &mdp.Auth{Token: token}, Headers: map[string]string{"x-key": header}}, `"seven"`)
	call := client.nextCall()
	if call.Auth == nil || call.Auth.Token != token || call.Headers["x-key"] != header || call.Params["id"] != "7" {
		t.Fatalf("the client got %s", mdp.Encode(call))
	}
	b.must(client.Answer(b.ctx, call.RequestID, mdp.Result{OK: true, Data: []byte(`"seven"`)}))
	a.must(<-done)
	f.agree()
	for text, public := range map[string]bool{"in the open": true, token: false, header: false} {
		if f.inStream(text) != public || (a.filesHolding(text) != nil) != public || (b.filesHolding(text) != nil) != public {
			t.Errorf("%q is in the stream: %v; and in %v and %v", text, f.inStream(text), a.filesHolding(text), b.filesHolding(text))
		}
	}
}

func TestClusterMDPClientIsReplacedOnlyByItsOwnPrincipal(t *testing.T) {
	f, a, b := pair(t, plain, plain)
	first := a.app()
	_, err := b.offer("stranger")
	wantRefusal(t, err, broker.Forbidden)
	unanswered := b.invoke(mdp.Call{}, "")
	first.nextCall()

	second := b.app()
	wantDisconnected(t, <-unanswered)
	a.eventually("the first is told", func() bool { return len(first.replaced) > 0 })
	done := a.invoke(mdp.Call{}, "2")
	b.must(second.Answer(b.ctx, second.nextCall().RequestID, mdp.Result{OK: true, Data: []byte("2")}))
	a.must(<-done)
	listed, err := a.as("host").MDPClients()
	if a.must(err); len(listed) != 1 || len(second.replaced) > 0 {
		t.Errorf("%d clients are listed, and the second was replaced %d times", len(listed), len(second.replaced))
	}
	f.agree()
}

func TestClusterMDPCallsEndWithTheirClientsNode(t *testing.T) {
	_, a, b := pair(t, forgets, plain)
	client := b.app()
	sent := a.invoke(mdp.Call{}, "")
	client.nextCall()
	b.link.cut()
	host := a.as("host")
	unsent := host.startTask(broker.Task{Handler: broker.Handler{Channel: "mdp.app"}, Payload: jsonPayload(`{"method":"GET","path":"/items/8"}`)})
	wantDisconnected(t, <-sent)
	if host.watchRun(unsent).toEnd(); host.shownRun(unsent).Reason != "disconnected" {
		t.Errorf("the call that never reached its node is %+v", host.shownRun(unsent))
	}
	wantRefusal(t, <-a.invoke(mdp.Call{}, ""), broker.NotFound)
	_, err := a.offer("stranger")
	a.must(err)
}

func TestClusterMDPCallThatLandsAfterItWasGivenUpEnds(t *testing.T) {
	_, a, b := pair(t, plain, givesUp)
	b.app()
	lost := b.link.cutAt("/items/7")
	wantRefusal(t, <-b.invoke(mdp.Call{}, ""), broker.OutcomeUnknown)
	b.inject(<-lost)
	b.link.heal()
	host := a.as("host")
	run := host.listRuns(broker.RunFilter{})[0].ID
	if host.watchRun(run).toEnd(); host.shownRun(run).Reason != "disconnected" {
		t.Errorf("the call, whose credentials are gone, is %+v", host.shownRun(run))
	}
}
