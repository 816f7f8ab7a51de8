package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"log"
	"os"
	"slices"
	"strconv"
	"strings"
	"time"
)

// checkpointRecords is about how many records Annal's index takes in at a time.
const checkpointRecords = 128 << 10

// growth measures Annal alone, on logs of several sizes.
type growth struct {
	sizeList                             string
	channels, window, kills, connections int
	maxBacklog                           int

	sizes []int
}

func (g *growth) define(flags *flag.FlagSet) {
	flags.StringVar(&g.sizeList, "sizes", "1000000,10000000", "the sizes of the log, in messages")
	flags.IntVar(&g.channels, "channels", 100_000, "how many channels share the messages")
	flags.IntVar(&g.window, "window", 4*checkpointRecords, "time the publishing of this many messages at the end of each log")
	flags.IntVar(&g.kills, "kills", 5, "how often to kill the server under load")
	flags.IntVar(&g.connections, "connections", 10_000, "how many idle connections to open")
	flags.IntVar(&g.maxBacklog, "max-backlog", 300_000, "the target for the index backlog, in records")
}

func (g *growth) check() error {
	if g.channels < loadConnections || min(g.window, g.kills, g.connections) < 1 {
		return fmt.Errorf("-channels must be at least %d, and -window, -kills and -connections above zero", loadConnections)
	}
	for field := range strings.SplitSeq(g.sizeList, ",") {
		size, err := strconv.Atoi(field)
		if err != nil {
			return fmt.Errorf("-sizes: %q is not a whole number", field)
		}
		if least := 2 * g.untimed(); size < least {
			return fmt.Errorf("-sizes: %d is too small for %d channels: give at least %d, or fewer -channels", size, g.channels, least)
		}
		g.sizes = append(g.sizes, size)
	}
	slices.Sort(g.sizes)
	g.window = min(g.window, g.sizes[0]-g.untimed())
	return nil
}

// untimed is how many messages it takes, at most, until every busy channel exists.
func (g *growth) untimed() int { return g.channels + quietTotal }

func (g *growth) run(ctx context.Context, env environment) (report, error) {
	b, err := install(ctx, annalTool)
	if err != nil {
		return nil, err
	}
	rep := &growthReport{Machine: env.machine, Channels: g.channels, Window: g.window, Connections: g.connections, MaxBacklog: g.maxBacklog}
	rep.Machine.Versions = append(rep.Machine.Versions, b.String())
	// The client waits for a lost server for ever. This allows for a pace of 10,000 messages a second.
	limit := time.Duration(len(g.sizes)) * (10*time.Minute + time.Duration(slices.Max(g.sizes))*100*time.Microsecond)
	ctx, cancel := context.WithTimeoutCause(ctx, limit, fmt.Errorf("not finished within %v", limit))
	defer cancel()
	var trials []*growthTrial
	for _, size := range g.sizes {
		t := &growthTrial{growth: g, binary: b.path, profileFile: env.profileFile("growth-%d", size), load: newLoader(layout{size, g.channels})}
		if t.dir, err = os.MkdirTemp(env.dir, "growth-"); err != nil {
			return nil, err
		}
		if _, err := t.start(ctx); err != nil {
			return nil, err
		}
		defer func() { t.server.kill() }()
		t.result.Messages, trials = size, append(trials, t)
	}
	if err := measureGrowth(ctx, trials); err != nil {
		return nil, err
	}
	for _, t := range trials {
		rep.Sizes = append(rep.Sizes, t.result)
	}
	rep.judge()
	return rep, nil
}

// A growthTrial fills a new log to one size and measures it.
type growthTrial struct {
	*growth
	binary, dir, profileFile string
	load                     *loader
	server                   *annalServer // replaced by each restart
	result                   growthResult
}

// measureGrowth takes each step at every size before the next, largest first, so that what is
// compared is measured at nearly the same time. The steps that add messages come last.
func measureGrowth(ctx context.Context, trials []*growthTrial) error {
	each := func(step func(*growthTrial, context.Context) error) func(context.Context, []*growthTrial) error {
		return func(ctx context.Context, trials []*growthTrial) error {
			for _, t := range slices.Backward(trials) {
				if err := errors.Join(step(t, ctx), t.server.settle()); err != nil {
					return t.server.explain(fmt.Errorf("at %d messages: %w", t.load.size, cause(ctx, err)))
				}
			}
			return nil
		}
	}
	for _, step := range []struct {
		name string
		run  func(context.Context, []*growthTrial) error
	}{
		{"fill the logs", each((*growthTrial).fill)},
		{"read pages", timePages},
		{"measure the files, and rebuild the index", each((*growthTrial).rebuild)},
		{"open idle connections", each((*growthTrial).holdConnections)},
		{"kill under load", each((*growthTrial).killUnderLoad)},
		{"stall a reader", each((*growthTrial).stallReader)},
	} {
		log.Print(step.name)
		if err := step.run(ctx, trials); err != nil {
			return fmt.Errorf("%s: %w", step.name, err)
		}
	}
	return nil
}

// start returns the seconds from running the binary to its being ready.
func (t *growthTrial) start(ctx context.Context) (float64, error) {
	s, err := startAnnal(ctx, t.binary, t.dir)
	if err != nil {
		return 0, err
	}
	t.server = s
	return time.Since(s.started).Seconds(), nil
}
