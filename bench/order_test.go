package main

import (
	"context"
	"encoding/json"
	"strings"
	"testing"
)

func TestMessagesAreJSONOfOneSize(t *testing.T) {
	for _, seq := range []int{1, 9, 10, 12345, 999_999_999} {
		payload := appendMessage([]byte("before"), seq)[len("before"):]
		var fields struct {
			Seq  int
			Text string
		}
		if err := json.Unmarshal(payload, &fields); err != nil || len(payload) != 256 || fields.Seq != seq || fields.Text == "" {
			t.Errorf("message %d has %d bytes and decodes as %+v, %v", seq, len(payload), fields, err)
		}
		if got, err := messageSeq(string(payload)); got != seq || err != nil {
			t.Errorf("message %d is read as %d, %v", seq, got, err)
		}
	}
}

// storedConn replays a fixed list of payloads.
type storedConn struct {
	conn
	payloads [][]byte
}

func (c storedConn) replay(_ context.Context, r *reader) error {
	for _, payload := range c.payloads {
		accept(r, payload) // like a client's callback, it goes on whatever the answer
	}
	return nil
}

func messages(seqs ...int) [][]byte {
	var payloads [][]byte
	for _, seq := range seqs {
		payloads = append(payloads, appendMessage(nil, seq))
	}
	return payloads
}

func TestOrderCheck(t *testing.T) {
	for name, test := range map[string]struct {
		payloads [][]byte
		want     string
	}{
		"in order":      {messages(1, 2, 3, 4), ""},
		"first lost":    {messages(2, 3, 4), "message 1 is lost"},
		"one lost":      {messages(1, 3, 4), "message 2 is lost"},
		"final lost":    {messages(1, 2, 4), "message 3 is lost"},
		"repeated":      {messages(1, 2, 2, 3, 4), "message 2 came again"},
		"final twice":   {messages(1, 2, 3, 3, 4), "message 3 came again"},
		"started again": {messages(1, 2, 1, 2, 3, 4), "message 1 came again"},
		"swapped":       {messages(1, 3, 2, 4), "message 2 is lost or late: 3 came"},
		"cut short":     {append(messages(1), appendMessage(nil, 2)[:255]), "not one of our messages"},
		"empty":         {[][]byte{nil}, "not one of our messages"},
	} {
		t.Run(name, func(t *testing.T) {
			err := readBack(t.Context(), storedConn{payloads: test.payloads}, "room.0", 4)
			if (err == nil) != (test.want == "") || err != nil && !strings.Contains(err.Error(), test.want) {
				t.Errorf("got %v, want %q", err, test.want)
			}
		})
	}
}

func TestOrderCheckDoesNotPassWhileMessagesAreMissing(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if readBack(ctx, storedConn{payloads: messages(1, 2, 3)}, "room.0", 4) == nil {
		t.Error("passed with 3 messages of 4")
	}
}
