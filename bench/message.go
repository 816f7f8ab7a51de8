package main

import (
	"fmt"
	"strconv"
)

const (
	messageSize = 256

	messageHead = `{"seq":`
	messageBody = `,"type":"message.created","user":{"id":48213,"name":"user-48213","verified":true},` +
		`"sent_at":"2026-03-14T09:26:53.589Z","reply_to":null,"tags":["deploy","eu-west"],` +
		`"text":"The \"checkout\" rollout is at 40% and error rates look flat.\nGoing on to the next zone after lunch.`
	messageTail = `"}`
)

// appendMessage appends message number seq. Its text is cut so that the whole is always messageSize bytes.
func appendMessage(dst []byte, seq int) []byte {
	start := len(dst)
	dst = strconv.AppendInt(append(dst, messageHead...), int64(seq), 10)
	room := messageSize - (len(dst) - start) - len(messageTail)
	return append(append(dst, messageBody[:room]...), messageTail...)
}

// messageSeq returns the number of a message. It takes either type so that no client's result needs a copy.
func messageSeq[T string | []byte](payload T) (int, error) {
	if len(payload) != messageSize || string(payload[:len(messageHead)]) != messageHead {
		return 0, fmt.Errorf("not one of our messages (%d bytes): %.60q", len(payload), payload)
	}
	seq := 0
	for i := len(messageHead); i < len(payload) && '0' <= payload[i] && payload[i] <= '9'; i++ {
		seq = seq*10 + int(payload[i]-'0')
	}
	return seq, nil
}
