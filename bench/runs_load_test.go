package main

import (
	"context"
	"strings"
	"testing"
	"time"

	"github.com/annal-project/annal/client"
)

func TestViewerChecksEveryChunk(t *testing.T) {
	for events, sound := range map[string]bool{
		"1.0 1.1 end": true, "1.1 1.0 end": false, "1.0 1.0 1.1 end": false, "1.0 end": false, "1.0 1.1 1.1 end": false, "1.0 0.1 end": false,
	} {
		l := newRunLoad(t.Context(), agentRuns{Runs: 2, Rate: 2, Seconds: 1})
		close(l.begun)
		left := strings.Fields(events)
		err := l.view(1, func(context.Context) (event client.RunEvent, _ error) {
			if event.Text, left = left[0]+" ", left[1:]; len(left) == 0 {
				event = client.RunEvent{State: "completed"}
			}
			return event, nil
		})
		if (err == nil) != sound {
			t.Errorf("%s: got %v", events, err)
		}
	}
}

func TestChunksAreEvenlyPhased(t *testing.T) {
	l := runLoad{agentRuns: agentRuns{Runs: 1000, Rate: 50}}
	if got := l.due(3, 2).Sub(l.start); got != 40*time.Millisecond+60*time.Microsecond {
		t.Errorf("got %v", got)
	}
}
