package broker_test

import (
	"context"
	"fmt"
	"log"
	"os"

	"github.com/annal-project/annal/broker"
	"github.com/annal-project/annal/protocol/mtw"
)

// A program embeds the broker, publishes, and replays what it stored.
func Example() {
	check := func(err error) {
		if err != nil {
			log.Panic(err)
		}
	}
	ctx := context.Background()
	dir, err := os.MkdirTemp("", "annal")
	check(err)
	defer os.RemoveAll(dir)

	b, err := broker.Open(ctx, dir, broker.Options{})
	check(err)
	defer b.Close()
	session, err := b.Connect(broker.Peer{Principal: broker.Principal{ID: "shop", Admin: true}})
	check(err)
	defer session.Close("done")

	// Publish returns once the message is on disk. The key makes a retry safe.
	for _, event := range []string{"placed", "paid", "paid"} {
		receipt, err := session.Publish(ctx, broker.Publish{
			Channel:        "orders.17",
			Payload:        mtw.Payload{Kind: mtw.KindText, Data: []byte(event)},
			IdempotencyKey: "17/" + event,
		})
		check(err)
		fmt.Println("seq", receipt.Seq, "duplicate", receipt.Duplicate)
	}

	// Next gives the history first, and would then wait for new messages.
	sub, err := session.Subscribe(ctx, broker.Subscribe{Channel: "orders.*", History: 10})
	check(err)
	for seen := 0; seen < 2; {
		delivery, err := sub.Next(ctx)
		check(err)
		for _, m := range delivery.Messages {
			fmt.Printf("%s #%d from %s: %s\n", m.Channel, m.Seq, m.Principal, m.Payload.Data)
			seen++
		}
	}
	// Output:
	// seq 1 duplicate false
	// seq 2 duplicate false
	// seq 2 duplicate true
	// orders.17 #1 from shop: placed
	// orders.17 #2 from shop: paid
}
