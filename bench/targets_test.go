package main

import (
	"slices"
	"testing"
)

func TestTargets(t *testing.T) {
	measured := func(workload string, s system, p99 float64, rates ...float64) *result {
		r := &result{Workload: workload, System: s.name, system: s, Rate: spreadOf(rates)}
		for _, rate := range rates {
			r.Samples = append(r.Samples, sample{Rate: rate, P99: p99})
		}
		return r
	}
	got := judgeTargets(&comparisonReport{Results: []*result{
		measured("single", annalSystem, 1, 10, 10, 10), // Redis did not run it
		measured("chat", annalSystem, 4, 100, 300, 200),
		measured("chat", redisSystem, 2, 100, 100, 50),
		measured("fanout", annalSystem, 1, 500, 500, 500),
		measured("fanout", jetStreamSystem, 1, 100, 100, 100),
		measured("fanout", jetStreamSyncSystem, 1, 200, 200, 200),
	}})
	want := []verdict{
		{"chat", redisSystem.title, 1.1, 2, spread{3, 1, 4}, true},
		{"chat", redisSystem.title + ": its p99 over Annal's", 1, 0.5, spread{0.5, 0.5, 0.5}, false},
		{"fanout", jetStreamSyncSystem.title, 3, 2.5, spread{2.5, 2.5, 2.5}, false},
	}
	if !slices.Equal(got, want) {
		t.Errorf("got  %v\nwant %v", got, want)
	}
}

func TestGrowthTargets(t *testing.T) {
	rep := &growthReport{MaxBacklog: 100, Sizes: []growthResult{
		{PublishRate: 100, PageP50: 1, Restarts: []float64{0.2, 0.2, 1.1}, PeakHeap: 10e6, LogOverhead: 100, IndexOverhead: 29},
		{PublishRate: 80, PageP50: 1.4, Restarts: []float64{0.4, 0.4, 0.4}, PeakHeap: 300e6, PeakBacklog: 99},
	}}
	rep.judge()
	var missed []string
	for _, v := range rep.Targets {
		if !v.Met {
			missed = append(missed, v.Item)
		}
	}
	want := []string{
		"Page deep in a quiet channel, median", "Restart after SIGKILL, median", "Restart after SIGKILL, worst", "Go heap, peak under load",
	}
	if !slices.Equal(missed, want) {
		t.Errorf("missed %q, want %q", missed, want)
	}
}
