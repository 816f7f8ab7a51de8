package client_test

import (
	"context"
	"fmt"
	"log"
	"log/slog"
	"os"

	"github.com/annal-project/annal/client"
	"github.com/annal-project/annal/config"
	"github.com/annal-project/annal/internal/server"
	"github.com/annal-project/annal/wal"
)

func Example() {
	address, stop := startServer()
	defer stop()
	ctx := context.Background()

	c, err := client.Dial(ctx, address, client.Options{User: "ada"})
	check(err)
	defer c.Close()

	_, err = c.Publish(ctx, "chat.general", client.Text("hello"))
	check(err)

	sub, err := c.Subscribe(ctx, "chat.*", client.SubscribeOptions{FromStart: true})
	check(err)
	m, err := sub.Next(ctx)
	check(err)
	fmt.Printf("%s #%d %s: %s\n", m.Channel, m.Seq, m.Sender, m.Payload.Data)
	// Output: chat.general #1 ada: hello
}

func ExampleClient_PublishAsync() {
	address, stop := startServer()
	defer stop()
	ctx := context.Background()

	c, err := client.Dial(ctx, address, client.Options{})
	check(err)
	defer c.Close()

	for n := 1; n <= 1000; n++ {
		_, err := c.PublishAsync(ctx, "readings", client.JSON(fmt.Appendf(nil, `{"n":%d}`, n)))
		check(err)
	}
	check(c.Flush(ctx)) // all are on disk now

	page, err := c.History(ctx, "readings", client.HistoryOptions{Limit: 2})
	check(err)
	for _, m := range page.Messages {
		fmt.Println(string(m.Payload.Data))
	}
	// Output:
	// {"n":999}
	// {"n":1000}
}

func ExampleSubscription_Ack() {
	address, stop := startServer()
	defer stop()
	ctx := context.Background()

	c, err := client.Dial(ctx, address, client.Options{})
	check(err)
	defer c.Close()
	for _, job := range []string{"first", "second"} {
		_, err := c.Publish(ctx, "jobs", client.Text(job))
		check(err)
	}

	// Each round could be another run of the program.
	for range 2 {
		sub, err := c.Subscribe(ctx, "jobs", client.SubscribeOptions{Durable: "mailer", FromStart: true})
		check(err)
		m, err := sub.Next(ctx)
		check(err)
		fmt.Println(string(m.Payload.Data))
		check(sub.Ack(ctx, m))
		check(sub.Close())
	}
	// Output:
	// first
	// second
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

// startServer stands in for running "annal serve".
func startServer() (address string, stop func()) {
	dir, err := os.MkdirTemp("", "annal-example")
	check(err)
	settings := config.Default()
	settings.Data, settings.Listen = dir, "127.0.0.1:0"
	s, err := server.StartOn(context.Background(), wal.Disk, settings, slog.New(slog.DiscardHandler))
	check(err)
	return s.Addr(), func() {
		check(s.Shutdown(context.Background()))
		check(os.RemoveAll(dir))
	}
}

func ExampleClient_Work() {
	address, stop := startServer()
	defer stop()
	ctx := context.Background()

	c, err := client.Dial(ctx, address, client.Options{})
	check(err)
	defer c.Close()

	go func() {
		_ = c.Work(ctx, client.WorkerOptions{Agent: "greeter"}, func(_ context.Context, job *client.Job) error {
			_, err := fmt.Fprintf(job, "hello, %s", job.Text())
			return err
		})
	}()

	run, err := c.Ask(ctx, client.Task{Agent: "greeter", Payload: client.Text("Ada")})
	check(err)
	text, err := run.Wait(ctx)
	check(err)
	fmt.Println(text)
	// Output: hello, Ada
}
