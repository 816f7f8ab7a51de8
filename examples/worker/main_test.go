package main

import (
	"context"
	"testing"
	"time"

	"github.com/annal-project/annal/client"
	"github.com/annal-project/annal/internal/testserver"
)

func TestWordCount(t *testing.T) {
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	server := testserver.Start(t, testserver.WithAuth)
	workerToken := server.Token(map[string]any{"sub": "counter", "serve": []string{"agent.wordcount"}, "publish": []string{reportChannel}})
	served := make(chan error, 1)
	go func() { served <- serve(ctx, server.URL, workerToken) }()

	userToken := server.Token(map[string]any{"sub": "ada", "publish": []string{"agent.wordcount"}, "subscribe": []string{reportChannel}})
	c, err := client.Dial(ctx, server.URL, client.Options{Token: userToken})
	must(err)
	defer c.Close()

	const working = "words in line 1: 3\nwords in line 2: 1\nwords in all: 4\n"
	for answer, want := range map[string]string{"Yes\n": working + "published to reports\n", "no": working + "not published\n"} {
		run, err := c.Ask(ctx, client.Task{Agent: "wordcount", Payload: client.Text("the cat  sat\r\ndown")})
		must(err)
		var event client.RunEvent
		for event.ToolCall == nil {
			event, err = run.Next(ctx)
			must(err)
		}
		must(run.Answer(ctx, client.ToolResult{ID: event.ToolCall.ID, Content: answer}))
		if text, err := run.Wait(ctx); err != nil || text != want {
			t.Errorf("after %q: got %q, %v", answer, text, err)
		}
	}
	page, err := c.History(ctx, reportChannel, client.HistoryOptions{})
	if err != nil || len(page.Messages) != 1 || string(page.Messages[0].Payload.Data) != "words in all: 4" {
		t.Errorf("the reports are %+v, %v", page, err)
	}

	run, err := c.Ask(ctx, client.Task{Agent: "wordcount"})
	must(err)
	if _, err := run.Wait(ctx); err == nil || err.Error() != "give me a text with some words in it (500 failed)" {
		t.Errorf("an empty task: got %v", err)
	}
	cancel()
	must(<-served)
}
