package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"log"
	"slices"
	"time"
)

// rcpTarget is the least that APPLY_EVENT may reach, as a share of the chat workload's rate.
const rcpTarget = 0.7

// transitions compares APPLY_EVENT with the chat workload, on Annal alone.
type transitions struct {
	Rounds   int           `json:"rounds"`
	Duration time.Duration `json:"duration_nanoseconds"`
}

func (tr *transitions) define(flags *flag.FlagSet) {
	flags.IntVar(&tr.Rounds, "rounds", 5, "how many times each of the two is measured")
	flags.DurationVar(&tr.Duration, "duration", 4*time.Second, "how long each measurement lasts")
}

func (tr *transitions) check() error {
	if tr.Rounds < 1 || tr.Duration <= 0 {
		return errors.New("-rounds and -duration must be above zero")
	}
	return nil
}

func (tr *transitions) run(ctx context.Context, env environment) (report, error) {
	b, err := install(ctx, annalTool)
	if err != nil {
		return nil, err
	}
	rep := &rcpReport{Machine: env.machine, Load: *tr}
	rep.Machine.Versions = append(rep.Machine.Versions, b.String())
	chat := workloads[slices.IndexFunc(workloads, func(w workload) bool { return w.name == "chat" })]
	sides := []struct {
		name    string
		setup   setup
		samples *[]sample
	}{{"chat", annalSystem.setups(chat)[0], &rep.Chat}, {"rcp", setup{start: startAnnalWithRCP}, &rep.Apply}}
	var ratios []float64
	for round := range tr.Rounds {
		for _, side := range sides {
			t := &trial{workload: chat, duration: tr.Duration, profileFile: env.profileFile("%s-%d", side.name, round+1)}
			if err := t.run(ctx, side.setup, b.path, env.dir); err != nil {
				return nil, fmt.Errorf("%s: %w", side.name, err)
			}
			log.Printf("round %d, %s: %s a second", round+1, side.name, formatCount(t.sample.Rate))
			*side.samples = append(*side.samples, t.sample)
		}
		ratios = append(ratios, rep.Apply[round].Rate/rep.Chat[round].Rate)
		slices.Reverse(sides) // so that drift favours neither
	}
	rep.Ratio = spreadOf(ratios)
	rep.Met = rep.Ratio.Median >= rcpTarget
	return rep, nil
}

type rcpReport struct {
	Machine machine     `json:"machine"`
	Load    transitions `json:"load"`
	Chat    []sample    `json:"chat"`
	Apply   []sample    `json:"apply_event"`
	Ratio   spread      `json:"ratio"`
	Met     bool        `json:"target_met"`
}

func (r *rcpReport) markdown() string {
	row := func(name string, samples []sample) []string {
		return []string{
			name, formatCount(medianOf(samples, func(s sample) float64 { return s.Rate })),
			formatSeconds(medianOf(samples, func(s sample) float64 { return s.P50 })), formatSeconds(medianOf(samples, func(s sample) float64 { return s.P99 })),
			formatSeconds(medianOf(samples, func(s sample) float64 { return s.ServerCPU })), formatSeconds(medianOf(samples, func(s sample) float64 { return s.ClientCPU })),
		}
	}
	return fmt.Sprintf("## State machines\n\n%s\n64 connections, one write of %d bytes in flight on each. Medians of %d interleaved rounds of %v.\n\n%s\n"+
		"APPLY_EVENT reaches %s of chat (%s to %s). Target %s: %s.\n",
		r.Machine, messageSize, r.Load.Rounds, r.Load.Duration,
		formatTable("lrrrrr", [][]string{{"Write", "A second", "p50", "p99", "Server CPU each", "Client CPU each"}, row("Publish (chat)", r.Chat), row("APPLY_EVENT", r.Apply)}),
		formatRatio(r.Ratio.Median), formatRatio(r.Ratio.Min), formatRatio(r.Ratio.Max), formatRatio(rcpTarget), formatMet(r.Met))
}
