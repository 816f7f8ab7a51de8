package main

import (
	"fmt"
	"strings"
)

type comparisonReport struct {
	Machine machine     `json:"machine"`
	Clients []string    `json:"clients"`
	Rounds  int         `json:"rounds"`
	Seconds float64     `json:"publish_seconds"`
	Disk    []syncRates `json:"disk_by_round"`
	Results []*result   `json:"results"`
	Targets []verdict   `json:"targets"`

	workloads []workload
}

// measured returns a workload's results, less the skipped ones.
func (rep *comparisonReport) measured(workload string) []*result {
	var results []*result
	for _, r := range rep.Results {
		if r.Workload == workload && r.Skipped == "" {
			results = append(results, r)
		}
	}
	return results
}

// find returns nil if the system did not run the workload.
func (rep *comparisonReport) find(workload, system string) *result {
	for _, r := range rep.measured(workload) {
		if r.System == system {
			return r
		}
	}
	return nil
}

func (rep *comparisonReport) markdown() string {
	var b strings.Builder
	appends := spreadOf(collect(rep.Disk, func(r syncRates) float64 { return r.Append }))
	overwrites := spreadOf(collect(rep.Disk, func(r syncRates) float64 { return r.Overwrite }))
	fmt.Fprintf(&b, "%v- Clients: %s\n", rep.Machine, strings.Join(rep.Clients, ", "))
	fmt.Fprintf(&b, "- Disk, 4 KiB and fdatasync, per second: %s appends (%s), %s overwrites (%s)\n",
		formatCount(appends.Median), formatRange(appends, formatCount), formatCount(overwrites.Median), formatRange(overwrites, formatCount))
	fmt.Fprintf(&b, "- Rounds: %d, of which figures are medians. CPU is per message. Every message arrived, in order.\n", rep.Rounds)
	for _, w := range rep.workloads {
		fmt.Fprintf(&b, "\n### %s: %s\n\n%s%s", w.name, w.about, rep.workloadTable(w.name), rep.workloadNotes(w.name))
	}
	if len(rep.Targets) > 0 {
		rows := [][]string{{"Workload", "Against", "Target", "Measured", "Range by round", "Verdict"}}
		for _, v := range rep.Targets {
			rows = append(rows, []string{
				v.Workload, v.Against, formatRatio(v.Target), formatRatio(v.Ratio), formatRange(v.ByRound, formatRatio), formatMet(v.Met),
			})
		}
		b.WriteString("\n### Targets\n\n" + formatTable("llrrrl", rows))
	}
	return b.String()
}

func formatRange(s spread, format func(float64) string) string {
	return format(s.Min) + " to " + format(s.Max)
}

func (rep *comparisonReport) workloadTable(workload string) string {
	rows := [][]string{{"System", "Per second", "Range", "Annal is", "p50", "p99", "Server CPU", "Client CPU", "Peak RSS"}}
	annal := rep.find(workload, annalSystem.name)
	for _, r := range rep.measured(workload) {
		ratio := ""
		if annal != nil && r != annal {
			ratio = formatRatio(annal.Rate.Median / r.Rate.Median)
		}
		rows = append(rows, []string{
			r.system.title, formatCount(r.Rate.Median), formatRange(r.Rate, formatCount), ratio,
			formatSeconds(r.median(func(s sample) float64 { return s.P50 })),
			formatSeconds(r.median(sampleP99)),
			formatSeconds(r.median(func(s sample) float64 { return s.ServerCPU })),
			formatSeconds(r.median(func(s sample) float64 { return s.ClientCPU })),
			formatBytes(r.median(func(s sample) float64 { return s.PeakRSS })),
		})
	}
	return formatTable("lrrrrrrrr", rows)
}

// workloadNotes says which systems were skipped and which setups were chosen.
func (rep *comparisonReport) workloadNotes(workload string) string {
	notes := ""
	for _, r := range rep.Results {
		switch {
		case r.Workload != workload:
		case r.Skipped != "":
			notes += fmt.Sprintf("- %s: skipped, as %s.\n", r.system.title, r.Skipped)
		case len(r.Tried) > 0:
			tried := make([]string, len(r.Tried))
			for i, t := range r.Tried {
				tried[i] = t.Setup + " " + formatCount(t.Rate)
			}
			notes += fmt.Sprintf("- %s: used **%s**. The first round gave: %s.\n", r.system.title, r.Setup, strings.Join(tried, "; "))
		}
	}
	if notes == "" {
		return ""
	}
	return "\n" + notes
}
