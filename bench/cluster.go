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

const (
	// clusterTarget is the least that three nodes may reach, as a multiple of publishing straight to a replicated stream.
	clusterTarget = 3
	// failoverTarget is the longest that writes may stop, in seconds, when the stream's leader is killed.
	failoverTarget = 10
)

// clustered compares three Annal nodes on three NATS servers with those servers alone.
type clustered struct {
	Rounds   int           `json:"rounds"`
	Duration time.Duration `json:"duration_nanoseconds"`
	Kills    int           `json:"kills"`

	workloadNames string
	workloads     []workload
}

func (c *clustered) define(flags *flag.FlagSet) {
	flags.StringVar(&c.workloadNames, "workloads", "single,chat,pipelined", "the workloads to run")
	flags.IntVar(&c.Rounds, "rounds", 5, "how many times each trial is repeated")
	flags.DurationVar(&c.Duration, "duration", 3*time.Second, "how long each measurement lasts")
	flags.IntVar(&c.Kills, "kills", 8, "how many times the stream's leader is killed")
}

func (c *clustered) check() (err error) {
	if c.Rounds < 1 || c.Duration <= 0 || c.Kills < 0 {
		return errors.New("-rounds and -duration must be above zero, and -kills not below it")
	}
	writing := slices.DeleteFunc(slices.Clone(workloads), func(w workload) bool { return w.messages > 0 }) // reading is each node's own affair
	c.workloads, err = pick("workload", writing, workloadName, c.workloadNames)
	return err
}

type clusterResult struct {
	Workload  string   `json:"workload"`
	Annal     []sample `json:"annal"`
	JetStream []sample `json:"jetstream"`
	Ratio     spread   `json:"ratio"`
}

type clusterReport struct {
	Machine machine         `json:"machine"`
	Load    clustered       `json:"load"`
	Results []clusterResult `json:"results"`
	// Pauses are the longest waits for an ack, in seconds, after each kill.
	Pauses []float64 `json:"failover_seconds"`
}

func (c *clustered) run(ctx context.Context, env environment) (report, error) {
	annal, annalErr := install(ctx, annalTool)
	nats, natsErr := install(ctx, natsTool)
	if err := errors.Join(annalErr, natsErr); err != nil {
		return nil, err
	}
	rep := &clusterReport{Machine: env.machine, Load: *c}
	rep.Machine.Versions = append(rep.Machine.Versions, annal.String(), nats.String())
	for _, w := range c.workloads {
		result, err := c.compare(ctx, env, w, annal.path, nats.path)
		if err != nil {
			return nil, fmt.Errorf("%s: %w", w.name, err)
		}
		rep.Results = append(rep.Results, result)
	}
	for kill := range c.Kills {
		pause, err := measureFailover(ctx, env.dir, annal.path, nats.path)
		if err != nil {
			return nil, fmt.Errorf("failover: %w", err)
		}
		log.Printf("kill %d: writes paused for %s", kill+1, formatSeconds(pause))
		rep.Pauses = append(rep.Pauses, pause)
	}
	return rep, nil
}

func (c *clustered) compare(ctx context.Context, env environment, w workload, annal, nats string) (clusterResult, error) {
	result := clusterResult{Workload: w.name}
	sides := []struct {
		setup   setup
		samples *[]sample
	}{
		{setup{"annal", func(ctx context.Context, _, dir string, _ workload) (*server, error) {
			nodes, err := startAnnalCluster(ctx, annal, nats, dir)
			if err != nil {
				return nil, err
			}
			return nodes.server(), nil
		}}, &result.Annal},
		{setup{"jetstream", startReplicatedJetStream}, &result.JetStream},
	}
	var ratios []float64
	for round := range c.Rounds {
		for _, side := range sides {
			t := &trial{workload: w, duration: c.Duration, profileFile: env.profileFile("%s-%d", w.name, round+1)}
			if err := t.run(ctx, side.setup, nats, env.dir); err != nil {
				return result, fmt.Errorf("%s: %w", side.setup.name, err)
			}
			log.Printf("round %d, %s, %s: %s a second", round+1, w.name, side.setup.name, formatCount(t.sample.Rate))
			*side.samples = append(*side.samples, t.sample)
		}
		ratios = append(ratios, result.Annal[round].Rate/result.JetStream[round].Rate)
		slices.Reverse(sides) // so that drift favours neither
	}
	result.Ratio = spreadOf(ratios)
	return result, nil
}

func (r *clusterReport) markdown() string {
	rows := [][]string{{"Workload", "System", "A second", "p50", "p99", "Servers' CPU each", "Annal is"}}
	verdicts := ""
	for _, result := range r.Results {
		row := func(name string, samples []sample, ratio string) []string {
			return []string{
				result.Workload, name, formatCount(medianOf(samples, sampleRate)), formatSeconds(medianOf(samples, func(s sample) float64 { return s.P50 })),
				formatSeconds(medianOf(samples, func(s sample) float64 { return s.P99 })), formatSeconds(medianOf(samples, func(s sample) float64 { return s.ServerCPU })), ratio,
			}
		}
		ratio := fmt.Sprintf("%s (%s to %s)", formatRatio(result.Ratio.Median), formatRatio(result.Ratio.Min), formatRatio(result.Ratio.Max))
		rows = append(rows, row("Annal, 3 nodes", result.Annal, ""), row("JetStream, 3 replicas", result.JetStream, ratio))
		if result.Workload == "pipelined" {
			verdicts += fmt.Sprintf("Pipelined, against a target of %s: %s.\n", formatRatio(clusterTarget), formatMet(result.Ratio.Median >= clusterTarget))
		}
	}
	if pauses := spreadOf(r.Pauses); len(r.Pauses) > 0 {
		verdicts += fmt.Sprintf("After each of %d kills of the stream's leader, writes paused for %s (%s to %s). Target %d s: %s.\n", len(r.Pauses),
			formatSeconds(pauses.Median), formatSeconds(pauses.Min), formatSeconds(pauses.Max), failoverTarget, formatMet(pauses.Max <= failoverTarget))
	}
	return fmt.Sprintf("## Cluster\n\n%s\nNATS syncs every write on both sides. Medians of %d interleaved rounds of %v.\n\n%s\n%s",
		r.Machine, r.Load.Rounds, r.Load.Duration, formatTable("llrrrrr", rows), verdicts)
}
