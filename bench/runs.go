package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"log"
	"os"
	"slices"
	"time"
)

// runsTarget is the most that 99 chunks in 100 may take from their worker to their viewer.
const runsTarget = 25 * time.Millisecond

// agentRuns measures many agent runs that stream at once, on Annal alone.
type agentRuns struct {
	Runs    int `json:"runs"`
	Rate    int `json:"chunks_per_second_per_run"`
	Seconds int `json:"seconds"`
	Workers int `json:"worker_connections"`
	Viewers int `json:"viewer_connections"`
}

func (a *agentRuns) define(flags *flag.FlagSet) {
	flags.IntVar(&a.Runs, "runs", 1000, "how many runs stream at once")
	flags.IntVar(&a.Rate, "rate", 50, "chunks a second in each run")
	flags.IntVar(&a.Seconds, "seconds", 20, "how long they stream")
	flags.IntVar(&a.Workers, "workers", 10, "how many connections the workers share")
	flags.IntVar(&a.Viewers, "viewers", 0, "how many connections the viewers share; 0 gives each its own, like a browser tab")
}

func (a *agentRuns) check() error {
	const maxChunks = 100_000_000 // each keeps its latency in memory
	if min(a.Runs, a.Rate, a.Seconds, a.Workers) < 1 || a.Viewers < 0 {
		return errors.New("-runs, -rate, -seconds and -workers must be above zero, and -viewers not below it")
	}
	if float64(a.Runs)*float64(a.Rate)*float64(a.Seconds) > maxChunks {
		return fmt.Errorf("-runs, -rate and -seconds make more than %s chunks", formatCount(maxChunks))
	}
	if a.Workers = min(a.Workers, a.Runs); a.Viewers == 0 || a.Viewers > a.Runs {
		a.Viewers = a.Runs
	}
	return nil
}

func (a *agentRuns) run(ctx context.Context, env environment) (report, error) {
	b, err := install(ctx, annalTool)
	if err != nil {
		return nil, err
	}
	server, err := startAnnal(ctx, b.path, env.dir)
	if err != nil {
		return nil, err
	}
	defer server.kill()
	rep := &runsReport{Machine: env.machine, Load: *a}
	rep.Machine.Versions = append(rep.Machine.Versions, b.String())

	// The client waits for a lost server for ever.
	limit := 2*time.Minute + 10*time.Duration(a.Seconds)*time.Second
	ctx, cancel := context.WithTimeoutCause(ctx, limit, fmt.Errorf("not finished within %v", limit))
	defer cancel()
	if err := a.measure(ctx, server, env.profileFile("runs"), rep); err != nil {
		return nil, server.explain(cause(ctx, err))
	}
	return rep, nil
}

func (a *agentRuns) measure(ctx context.Context, server *annalServer, profileFile string, rep *runsReport) error {
	log.Printf("starting %s runs", formatCount(float64(a.Runs)))
	load := newRunLoad(ctx, *a)
	defer load.close()
	if err := load.open(server); err != nil {
		return err
	}
	if err := server.settle(); err != nil {
		return err
	}
	usages := func() (ofServer, ofLoad usage, err error) {
		if ofServer, err = server.usage(); err == nil {
			ofLoad, err = usageOf(os.Getpid())
		}
		return ofServer, ofLoad, err
	}
	serverBefore, loadBefore, err := usages()
	if err != nil {
		return err
	}
	log.Printf("streaming for %d s", a.Seconds)
	profiled := make(chan error, 1)
	if profileFile == "" {
		profiled <- nil
	} else {
		go func() { profiled <- server.profile(ctx, a.Seconds, profileFile) }()
	}
	elapsed, err := load.stream()
	if err != nil {
		return err
	}
	serverAfter, loadAfter, err := usages()
	if err := errors.Join(err, <-profiled); err != nil {
		return err
	}

	latencies := load.latencies
	slices.Sort(latencies)
	rep.Chunks, rep.Rate = len(latencies), float64(len(latencies))/elapsed.Seconds()
	rep.P50, rep.P99, rep.Max = percentile(latencies, 50), percentile(latencies, 99), percentile(latencies, 100)
	rep.ServerCores = (serverAfter.cpuSeconds - serverBefore.cpuSeconds) / elapsed.Seconds()
	rep.LoadCores = (loadAfter.cpuSeconds - loadBefore.cpuSeconds) / elapsed.Seconds()
	rep.PeakRSS, rep.Met = serverAfter.peakRSS, rep.P99 < runsTarget.Seconds()
	return nil
}

type runsReport struct {
	Machine     machine   `json:"machine"`
	Load        agentRuns `json:"load"`
	Chunks      int       `json:"chunks"`
	Rate        float64   `json:"chunks_per_second"`
	P50         float64   `json:"p50_seconds"`
	P99         float64   `json:"p99_seconds"`
	Max         float64   `json:"max_seconds"`
	Met         bool      `json:"target_met"`
	ServerCores float64   `json:"server_cores"`
	LoadCores   float64   `json:"load_generator_cores"`
	PeakRSS     float64   `json:"server_peak_rss_bytes"`
}

func (r *runsReport) markdown() string {
	count := func(n int) string { return formatCount(float64(n)) }
	a := r.Load
	return fmt.Sprintf("## Agent runs\n\n%s\n%s runs at %d chunks a second each for %d s, from %s worker connections to %s viewer connections.\n"+
		"All %s chunks arrived once and in order. Latency runs from when a chunk was due at its worker to when its viewer has it.\n\n%s",
		r.Machine, count(a.Runs), a.Rate, a.Seconds, count(a.Workers), count(a.Viewers), count(r.Chunks),
		formatTable("lrl", [][]string{
			{"Figure", "Measured", "Target"},
			{"Chunks a second", formatCount(r.Rate), count(a.Runs*a.Rate) + " offered"},
			{"Latency, p50", formatSeconds(r.P50), ""},
			{"Latency, p99", formatSeconds(r.P99), "under " + formatSeconds(runsTarget.Seconds()) + ": " + formatMet(r.Met)},
			{"Latency, max", formatSeconds(r.Max), ""},
			{"Server CPU, cores", fmt.Sprintf("%.2f", r.ServerCores), ""},
			{"Load generator CPU, cores", fmt.Sprintf("%.2f", r.LoadCores), ""},
			{"Server peak RSS", formatBytes(r.PeakRSS), ""},
		}))
}
