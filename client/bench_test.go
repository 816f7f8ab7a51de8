package client

import (
	"context"
	"testing"

	"github.com/annal-project/annal/internal/testserver"
)

// These run the server in the same process, so their figures cover both ends.

var sample = JSON([]byte(`{"seq":123456,"type":"message.created","user":{"id":48213,"name":"user-48213","verified":true},` +
	`"sent_at":"2026-03-14T09:26:53.589Z","reply_to":null,"tags":["deploy","eu-west"],` +
	`"text":"The \"checkout\" rollout is at 40% and error rates look flat.\nGoing o"}`))

func publishSamples(b *testing.B, c *Client, count int) {
	ctx := context.Background()
	for range count {
		if _, err := c.PublishAsync(ctx, "chat.general", sample); err != nil {
			b.Fatal(err)
		}
	}
	must(b, c.Flush(ctx))
}

func BenchmarkPublishAsync(b *testing.B) {
	c := dial(b, testserver.Start(b).URL, Options{})
	b.ResetTimer()
	publishSamples(b, c, b.N)
}

func BenchmarkReplay(b *testing.B) {
	const stored = 200_000
	c := dial(b, testserver.Start(b).URL, Options{})
	publishSamples(b, c, stored)
	b.ResetTimer()
	for left := b.N; left > 0; left -= stored {
		sub := subscribe(b, c, "chat.general", SubscribeOptions{FromStart: true})
		for range min(left, stored) {
			if _, err := sub.Next(context.Background()); err != nil {
				b.Fatal(err)
			}
		}
		must(b, sub.Close())
	}
}
