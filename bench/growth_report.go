package main

import (
	"fmt"
	"slices"
)

// A growthResult holds the figures for one size of log.
type growthResult struct {
	Messages       int       `json:"messages"`
	PublishRate    float64   `json:"publishes_per_second"`
	PeakBacklog    float64   `json:"peak_index_backlog"`
	PageP50        float64   `json:"page_p50_seconds"`
	PageP99        float64   `json:"page_p99_seconds"`
	Restarts       []float64 `json:"restart_seconds"`
	Rebuild        float64   `json:"rebuild_seconds"`
	RebuildReports float64   `json:"rebuild_progress_lines"`
	RebuildRSS     float64   `json:"rebuild_peak_rss_bytes"`
	PeakHeap       float64   `json:"peak_heap_bytes"`
	LiveHeap       float64   `json:"live_heap_bytes"`
	PeakRSS        float64   `json:"peak_rss_bytes"`
	ConnectionGo   float64   `json:"heap_and_stack_bytes_per_connection"`
	ConnectionRSS  float64   `json:"rss_bytes_per_connection"`
	StalledReader  float64   `json:"stalled_reader_bytes"`
	LogOverhead    float64   `json:"log_bytes_per_message_beyond_payload"`
	IndexOverhead  float64   `json:"index_bytes_per_message"`
}

type growthReport struct {
	Machine     machine         `json:"machine"`
	Channels    int             `json:"channels"`
	Window      int             `json:"timed_messages"`
	Connections int             `json:"idle_connections"`
	MaxBacklog  int             `json:"max_backlog"`
	Sizes       []growthResult  `json:"sizes"`
	Targets     []growthVerdict `json:"targets"`
}

// A growthItem is one row of the report, and its target if it has one.
type growthItem struct {
	name   string
	figure func(growthResult) float64
	format func(float64) string
	under  float64 // the limit at every size; 0 for none
	within float64 // the limit on the largest figure over the smallest; 0 for none
}

type growthVerdict struct {
	Item   string `json:"item"`
	Target string `json:"target"`
	Met    bool   `json:"met"`
}

func (rep *growthReport) items() []growthItem {
	type r = growthResult
	return []growthItem{
		{"Publishes per second", func(r r) float64 { return r.PublishRate }, formatCount, 0, 1.3},
		{"Largest index backlog, records", func(r r) float64 { return r.PeakBacklog }, formatCount, float64(rep.MaxBacklog), 0},
		{"Page deep in a quiet channel, median", func(r r) float64 { return r.PageP50 }, formatSeconds, 0, 1.3},
		{"Page deep in a quiet channel, p99", func(r r) float64 { return r.PageP99 }, formatSeconds, 0, 0},
		{"Restart after SIGKILL, median", func(r r) float64 { return spreadOf(r.Restarts).Median }, formatSeconds, 1, 1.5},
		{"Restart after SIGKILL, worst", func(r r) float64 { return spreadOf(r.Restarts).Max }, formatSeconds, 1, 0},
		{"Index rebuild", func(r r) float64 { return r.Rebuild }, formatSeconds, 0, 0},
		{"Index rebuild, progress lines", func(r r) float64 { return r.RebuildReports }, formatCount, 0, 0},
		{"Index rebuild, peak RSS", func(r r) float64 { return r.RebuildRSS }, formatBytes, 0, 0},
		{"Go heap, peak under load", func(r r) float64 { return r.PeakHeap }, formatBytes, 256e6, 0},
		{"Go heap, live after a collection", func(r r) float64 { return r.LiveHeap }, formatBytes, 256e6, 0},
		{"Peak RSS under load", func(r r) float64 { return r.PeakRSS }, formatBytes, 0, 0},
		{"Idle connection, heap and stacks", func(r r) float64 { return r.ConnectionGo }, formatBytes, 40e3, 0},
		{"Idle connection, RSS", func(r r) float64 { return r.ConnectionRSS }, formatBytes, 40e3, 0},
		{"Stalled reader, 32 MiB behind", func(r r) float64 { return r.StalledReader }, formatBytes, 1e6, 0},
		{"Disk per message beyond its payload", func(r r) float64 { return r.LogOverhead + r.IndexOverhead }, formatBytes, 130, 0},
		{"The index's share of that", func(r r) float64 { return r.IndexOverhead }, formatBytes, 0, 0},
	}
}

// judge fills in Targets. A comparison between sizes needs more than one size.
func (rep *growthReport) judge() {
	for _, item := range rep.items() {
		s := spreadOf(collect(rep.Sizes, item.figure))
		v := growthVerdict{Item: item.name, Met: true}
		if item.under > 0 {
			v.Target, v.Met = "under "+item.format(item.under), s.Max < item.under
		}
		if item.within > 0 && len(rep.Sizes) > 1 {
			if v.Target != "" {
				v.Target += ", "
			}
			v.Target += fmt.Sprintf("within %gx", item.within)
			v.Met = v.Met && s.Max <= s.Min*item.within
		}
		if v.Target != "" {
			rep.Targets = append(rep.Targets, v)
		}
	}
}

func (rep *growthReport) markdown() string {
	heading, align := []string{"Messages in the log"}, "l"
	for _, r := range rep.Sizes {
		heading, align = append(heading, formatCount(float64(r.Messages))), align+"r"
	}
	rows := [][]string{append(heading, "Apart", "Target", "Verdict")}
	for _, item := range rep.items() {
		row, figures := []string{item.name}, collect(rep.Sizes, item.figure)
		for _, figure := range figures {
			row = append(row, item.format(figure))
		}
		var apart, target, verdict string
		if item.within > 0 && len(figures) > 1 {
			apart = formatRatio(slices.Max(figures) / slices.Min(figures))
		}
		if i := slices.IndexFunc(rep.Targets, func(v growthVerdict) bool { return v.Item == item.name }); i >= 0 {
			target, verdict = rep.Targets[i].Target, formatMet(rep.Targets[i].Met)
		}
		rows = append(rows, append(row, apart, target, verdict))
	}
	return fmt.Sprintf("%v- Load: %s channels; the last %s messages of each log were timed, which is %.1f index checkpoints; %s idle connections\n\n%s",
		rep.Machine, formatCount(float64(rep.Channels)), formatCount(float64(rep.Window)), float64(rep.Window)/checkpointRecords,
		formatCount(float64(rep.Connections)), formatTable(align+"rll", rows))
}
