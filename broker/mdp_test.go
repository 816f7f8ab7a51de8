package broker_test

import (
	"testing"

	"github.com/annal-project/annal/broker"
	"github.com/annal-project/annal/protocol/mdp"
)

func TestAnAgentStartsNoCallForAnErasedRun(t *testing.T) {
	t.Parallel()
	r := newRig(t, broker.Options{})
	ada := r.as("ada")
	agent := r.connect(broker.Peer{Principal: broker.AgentPrincipal("calc"), Door: broker.DoorServer})
	parent := ada.ask("hello")
	call := broker.Task{Handler: broker.Handler{Channel: "tools"}, Payload: textPayload("early arguments"), Parent: parent, IdempotencyKey: "k"}
	early := agent.startTask(call)
	_, err := ada.EraseRun(r.ctx, parent)
	r.must(err)

	if again := agent.startTask(call); again != early {
		t.Errorf("a repeat got run %s, not %s", again, early)
	}
	call.Payload, call.IdempotencyKey = textPayload("late arguments"), ""
	_, err = agent.Start(r.ctx, call)
	wantRefusal(t, err, broker.RunEnded)
	wantSame(t, "files with the arguments", r.filesHolding(" arguments"), nil)
	ada.startTask(broker.Task{Parent: parent, Payload: textPayload("a follow-up")})
}

func TestAnMDPClientsIDCannotPutItsCredentialInTheLog(t *testing.T) {
	t.Parallel()
	r := newRig(t, broker.Options{})
	const key = "a-pasted-api-key"
	for _, admin := range []bool{true, false} {
		app := r.connect(broker.Peer{Principal: broker.Principal{ID: "app", Admin: admin}, Secret: key})
		_, err := app.RegisterMDP(r.ctx, mdp.Client{ID: "my-" + key, Paths: mdp.Catalog{}}, broker.MDPOptions{})
		wantRefusal(t, err, broker.BadRequest)
	}
	r.restart()
	wantSame(t, "files with the key", r.filesHolding(key), nil)
}
