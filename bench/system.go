package main

import (
	"context"
	"fmt"
)

// A system is a server under test, with its client library.
type system struct {
	name    string
	title   string
	durable bool // acknowledged messages survive a power loss
	tool    tool
	skips   map[string]string // workload name to the reason it is not run

	// setups lists the ways to run a workload. The first round tries each, and later rounds use the fastest.
	setups func(w workload) []setup
}

// A setup is one way to configure and drive a system.
type setup struct {
	name string // empty when it is the only one

	// start runs the binary with its data in dir, and returns once channels can be published to.
	start func(ctx context.Context, binary, dir string, w workload) (*server, error)
}

// A server is a running system.
type server struct {
	*process
	dial func(ctx context.Context) (conn, error)

	// profile, if not nil, writes a CPU profile of the next seconds to a file.
	profile func(ctx context.Context, seconds int, file string) error
}

// A conn is one network connection through a system's own client library.
type conn interface {
	// publish sends one message and waits for its acknowledgement.
	publish(ctx context.Context, channel string, payload []byte) error
	// publishAll sends the messages in order, and then waits for all their acknowledgements.
	publishAll(ctx context.Context, channel string, payloads [][]byte) error
	// subscribe feeds r in the background with what is published to a channel that is still empty.
	subscribe(ctx context.Context, r *reader) error
	// replay feeds r in the background with what a channel has stored, from its start.
	replay(ctx context.Context, r *reader) error
	close()
}

var systems = []system{annalSystem, redisSystem, jetStreamSyncSystem, jetStreamSystem, centrifugoSystem}

func onlySetup(start func(ctx context.Context, binary, dir string, w workload) (*server, error)) func(workload) []setup {
	return func(workload) []setup { return []setup{{start: start}} }
}

func channelName(i int) string { return fmt.Sprintf("room.%d", i) }
