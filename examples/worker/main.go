// Worker is a small agent that needs no model and no key. It counts the words of a text, streaming the count of each line,
// and asks for approval before it publishes the total to the channel "reports".
//
//	annal serve
//	go run ./examples/worker
//	annal ask wordcount 'the cat sat on the mat'
//
// It takes the server's address and a token from ANNAL_SERVER and ANNAL_TOKEN. A token needs the right to serve
// agent.wordcount and to publish to reports.
package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log"
	"os"
	"os/signal"
	"strings"
	"syscall"

	"github.com/annal-project/annal/client"
)

const reportChannel = "reports"

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	context.AfterFunc(ctx, stop) // a second signal does not wait for the jobs in hand
	if err := serve(ctx, cmp.Or(os.Getenv("ANNAL_SERVER"), "localhost:7741"), os.Getenv("ANNAL_TOKEN")); err != nil {
		log.Fatal(err)
	}
}

func serve(ctx context.Context, server, token string) error {
	c, err := client.Dial(ctx, server, client.Options{Token: token})
	if err != nil {
		return err
	}
	defer c.Close()
	log.Print("connected; waiting for tasks for the agent wordcount")
	return c.Work(ctx, client.WorkerOptions{Agent: "wordcount"}, func(ctx context.Context, job *client.Job) error {
		return countWords(ctx, c, job)
	})
}

// countWords need not check each write: once one fails, so do CallTool and the run.
func countWords(ctx context.Context, c *client.Client, job *client.Job) error {
	lines, words := 0, 0
	for line := range strings.Lines(job.Text()) {
		count := len(strings.Fields(line))
		lines, words = lines+1, words+count
		fmt.Fprintf(job, "words in line %d: %d\n", lines, count)
	}
	if words == 0 {
		return errors.New("give me a text with some words in it")
	}
	report := fmt.Sprintf("words in all: %d", words)
	fmt.Fprintln(job, report)

	answer, err := job.CallTool(ctx, "approve", map[string]string{"question": "Publish the total to " + reportChannel + "? (yes or no)"})
	if err != nil {
		return err
	}
	if answer.IsError || !strings.EqualFold(strings.TrimSpace(answer.Content), "yes") {
		fmt.Fprintln(job, "not published")
		return nil
	}
	if _, err := c.Publish(ctx, reportChannel, client.Text(report)); err != nil {
		return fmt.Errorf("publish the total: %w", err)
	}
	fmt.Fprintln(job, "published to", reportChannel)
	return nil
}
