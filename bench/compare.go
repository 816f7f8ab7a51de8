package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"log"
	"runtime/pprof"
	"slices"
	"strings"
	"time"
)

// A comparison runs the workloads against Annal and its peers.
type comparison struct {
	systemNames, workloadNames string
	rounds                     int
	duration                   time.Duration
	chartFile                  string

	systems   []system
	workloads []workload
}

// A result is every sample of one system on one workload.
type result struct {
	Workload string   `json:"workload"`
	System   string   `json:"system"`
	Skipped  string   `json:"skipped,omitempty"`
	Setup    string   `json:"setup,omitempty"`
	Tried    []tryout `json:"setups_tried,omitempty"`
	Rate     spread   `json:"messages_per_second,omitzero"`
	Samples  []sample `json:"rounds,omitempty"`

	system system
	setups []setup // those still in the running
}

type tryout struct {
	Setup string  `json:"setup"`
	Rate  float64 `json:"messages_per_second"`
}

func (r *result) median(figure func(sample) float64) float64 {
	return medianOf(r.Samples, figure)
}

func systemName(s system) string     { return s.name }
func workloadName(w workload) string { return w.name }

func (c *comparison) define(flags *flag.FlagSet) {
	flags.StringVar(&c.systemNames, "systems", joinNames(systems, systemName), "the systems to run")
	flags.StringVar(&c.workloadNames, "workloads", joinNames(workloads, workloadName), "the workloads to run")
	flags.IntVar(&c.rounds, "rounds", 9, "how often to repeat every trial")
	flags.DurationVar(&c.duration, "duration", 2*time.Second, "the timed part of single, chat and pipelined")
	flags.StringVar(&c.chartFile, "chart", "", "write an SVG chart to `FILE`")
}

func (c *comparison) check() error {
	if c.rounds < 1 || c.duration <= 0 {
		return errors.New("-rounds and -duration must be above zero")
	}
	var systemErr, workloadErr error
	c.systems, systemErr = pick("system", systems, systemName, c.systemNames)
	c.workloads, workloadErr = pick("workload", workloads, workloadName, c.workloadNames)
	return errors.Join(systemErr, workloadErr, checkOutputs(c.chartFile))
}

func joinNames[T any](all []T, name func(T) string) string {
	names := make([]string, len(all))
	for i, item := range all {
		names[i] = name(item)
	}
	return strings.Join(names, ",")
}

// pick returns the items named in a comma-separated list, in the order of all.
func pick[T any](kind string, all []T, name func(T) string, list string) ([]T, error) {
	wanted := strings.Split(list, ",")
	for _, w := range wanted {
		if !slices.ContainsFunc(all, func(item T) bool { return name(item) == w }) {
			return nil, fmt.Errorf("unknown %s %q: choose from %s", kind, w, joinNames(all, name))
		}
	}
	return slices.DeleteFunc(slices.Clone(all), func(item T) bool { return !slices.Contains(wanted, name(item)) }), nil
}

func (c *comparison) run(ctx context.Context, env environment) (report, error) {
	rep := &comparisonReport{Machine: env.machine, Rounds: c.rounds, Seconds: c.duration.Seconds(), workloads: c.workloads}
	binaries := map[string]string{}
	for _, s := range c.systems {
		b, err := install(ctx, s.tool)
		if err != nil {
			return nil, err
		}
		binaries[s.name] = b.path
		if !slices.Contains(rep.Machine.Versions, b.String()) {
			rep.Machine.Versions = append(rep.Machine.Versions, b.String())
		}
		for _, w := range c.workloads {
			rep.Results = append(rep.Results, &result{
				Workload: w.name, System: s.name, Skipped: s.skips[w.name], system: s, setups: s.setups(w),
			})
		}
	}
	rep.Clients = clientVersions()

	for round := range c.rounds {
		rates, err := measureSyncRates(env.dir)
		if err != nil {
			return nil, fmt.Errorf("measure the disk: %w", err)
		}
		rep.Disk = append(rep.Disk, rates)
		for _, w := range c.workloads {
			results := rep.measured(w.name)
			for i := range results {
				r := results[(i+round)%len(results)] // each round, another system goes first
				if err := c.sample(ctx, env, w, r, binaries[r.System]); err != nil {
					return nil, fmt.Errorf("%s on %s: %w", w.name, r.System, err)
				}
			}
		}
	}
	rep.Targets = judgeTargets(rep)
	if c.chartFile != "" {
		if err := writeOutput(c.chartFile, rep.chart()); err != nil {
			return nil, err
		}
	}
	return rep, nil
}

// sample adds one round to r. If r still has several setups it tries each, and keeps only the fastest.
func (c *comparison) sample(ctx context.Context, env environment, w workload, r *result, binary string) (err error) {
	round := len(r.Samples) + 1
	var best sample
	setups := r.setups
	for _, s := range setups {
		t := &trial{workload: w, duration: c.duration, profileFile: env.profileFile("%s-%d", w.name, round)}
		pprof.Do(ctx, pprof.Labels("system", r.System, "workload", w.name), func(ctx context.Context) {
			err = t.run(ctx, s, binary, env.dir)
		})
		if err != nil {
			return err
		}
		log.Printf("round %d/%d  %-9s  %-14s  %10s/s  %s", round, c.rounds, w.name, r.System, formatCount(t.sample.Rate), s.name)
		if len(setups) > 1 {
			r.Tried = append(r.Tried, tryout{s.name, t.sample.Rate})
		}
		if t.sample.Rate > best.Rate {
			best, r.Setup, r.setups = t.sample, s.name, []setup{s}
		}
	}
	r.Samples = append(r.Samples, best)
	r.Rate = spreadOf(collect(r.Samples, sampleRate))
	return nil
}
