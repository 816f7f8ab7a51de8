package main

import "fmt"

// A target is the least ratio by which Annal should beat the best of some peers.
type target struct {
	workload string
	peers    []string
	ratio    float64
	p99      bool // compare p99 latency instead of the rate
}

var targets = []target{
	{workload: "single", peers: []string{"redis"}, ratio: 1.0},
	{workload: "chat", peers: []string{"redis"}, ratio: 1.1},
	{workload: "chat", peers: []string{"jetstream"}, ratio: 1.2},
	{workload: "chat", peers: []string{"redis"}, ratio: 1.0, p99: true},
	{workload: "pipelined", peers: []string{"redis"}, ratio: 1.5},
	{workload: "fanout", peers: []string{"jetstream", "jetstream-sync"}, ratio: 3},
	{workload: "replay", peers: []string{"redis"}, ratio: 1.5},
}

// A verdict says how a run did against a target. Ratios above 1 favour Annal, for latency too.
type verdict struct {
	Workload string  `json:"workload"`
	Against  string  `json:"against"`
	Target   float64 `json:"target"`
	Ratio    float64 `json:"ratio_of_medians"`
	ByRound  spread  `json:"ratio_by_round"`
	Met      bool    `json:"met"`
}

func sampleRate(s sample) float64 { return s.Rate }
func sampleP99(s sample) float64  { return s.P99 }

// judgeTargets leaves out the targets whose systems or workload did not run.
func judgeTargets(rep *comparisonReport) []verdict {
	var verdicts []verdict
	for _, t := range targets {
		annal := rep.find(t.workload, annalSystem.name)
		var peer *result
		for _, name := range t.peers {
			if r := rep.find(t.workload, name); r != nil && (peer == nil || r.Rate.Median > peer.Rate.Median) {
				peer = r
			}
		}
		if annal == nil || peer == nil {
			continue
		}
		v := verdict{Workload: t.workload, Against: peer.system.title, Target: t.ratio}
		over, under := collect(annal.Samples, sampleRate), collect(peer.Samples, sampleRate)
		if t.p99 {
			v.Against = fmt.Sprintf("%s: its p99 over Annal's", v.Against)
			over, under = collect(peer.Samples, sampleP99), collect(annal.Samples, sampleP99)
		}
		ratios := make([]float64, len(over))
		for i := range ratios {
			ratios[i] = over[i] / under[i]
		}
		v.Ratio, v.ByRound = spreadOf(over).Median/spreadOf(under).Median, spreadOf(ratios)
		v.Met = v.Ratio >= t.ratio
		verdicts = append(verdicts, v)
	}
	return verdicts
}
