package broker_test

import (
	"testing"

	"github.com/oklog/ulid/v2"

	"github.com/annal-project/annal/broker"
	"github.com/annal-project/annal/protocol/mist"
)

func TestAnErasedRequestGetsNoRunAndNoReply(t *testing.T) {
	t.Parallel()
	requests := mist.Channel(mist.TypeInferRequest)
	for name, erasure := range map[string]func(request, run ulid.ULID) broker.Erasure{
		"request":   func(request, _ ulid.ULID) broker.Erasure { return broker.Erasure{Channel: requests, Message: &request} },
		"run":       func(_, run ulid.ULID) broker.Erasure { return broker.Erasure{Channel: broker.RunChannel(run)} },
		"channel":   func(_, _ ulid.ULID) broker.Erasure { return broker.Erasure{Channel: requests} },
		"principal": func(_, _ ulid.ULID) broker.Erasure { return broker.Erasure{Principal: "ada"} },
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, broker.Options{})
			ada := r.as("ada")
			request := ada.say(requests, "secret").ID
			task := broker.Task{Handler: calc, Cause: request, Payload: textPayload("secret")}
			run := ada.startTask(task)

			// This task is queued right behind the order, so it meets the erasure under way, or else finished.
			erased := make(chan error, 1)
			r.as("root").EraseAsync(erasure(request, run), func(_ broker.Erased, err error) { erased <- err })
			if _, err := ada.Start(r.ctx, task); !broker.Limit.Is(err) && !broker.NotFound.Is(err) {
				t.Fatalf("a run that follows the order got %v, want a refusal", err)
			}
			r.must(<-erased)
			_, err := ada.Start(r.ctx, task)
			wantRefusal(t, err, broker.NotFound)
			reply := broker.Publish{Channel: mist.Channel(mist.TypeInferResponse), Payload: textPayload("secret")}
			_, err = ada.PublishReply(r.ctx, requests, request, reply)
			wantRefusal(t, err, broker.NotFound)
			_, err = ada.PublishReply(r.ctx, requests, ada.say(requests, "later").ID, reply)
			r.must(err)
		})
	}
}
