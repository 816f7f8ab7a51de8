package main

import (
	"fmt"
	"strings"
	"unicode/utf8"

	"github.com/dustin/go-humanize"
)

// formatTable lays rows out as a padded Markdown table. align has an l or r for each column; rows[0] is the heading.
func formatTable(align string, rows [][]string) string {
	widths := make([]int, len(align))
	for _, row := range rows {
		for i, cell := range row {
			widths[i] = max(widths[i], 3, utf8.RuneCountInString(cell))
		}
	}
	rule := make([]string, len(align))
	for i, width := range widths {
		rule[i] = strings.Repeat("-", width)
		if align[i] == 'r' {
			rule[i] = rule[i][1:] + ":"
		}
	}
	var b strings.Builder
	for _, row := range append([][]string{rows[0], rule}, rows[1:]...) {
		for i, cell := range row {
			width := widths[i]
			if align[i] == 'l' {
				width = -width
			}
			fmt.Fprintf(&b, "| %*s ", width, cell)
		}
		b.WriteString("|\n")
	}
	return b.String()
}

func formatCount(n float64) string { return humanize.Comma(int64(n + 0.5)) }

// formatScaled gives at least three digits, in the largest of units that leaves 1 or more. Each is 1000 of the last.
func formatScaled(v float64, units ...string) string {
	size := max(v, -v)
	for len(units) > 1 && size >= 999.5 {
		v, size, units = v/1000, size/1000, units[1:]
	}
	decimals := 0
	switch {
	case v == float64(int(v)):
	case size < 9.995:
		decimals = 2
	case size < 99.95:
		decimals = 1
	}
	return fmt.Sprintf("%.*f%s", decimals, v, units[0])
}

func formatBytes(n float64) string { return formatScaled(n, " B", " KB", " MB", " GB") }

func formatSeconds(s float64) string {
	if s == 0 {
		return ""
	}
	return formatScaled(s*1e6, " µs", " ms", " s")
}

func formatRatio(r float64) string { return fmt.Sprintf("%.2fx", r) }

func formatMet(met bool) string {
	if met {
		return "met"
	}
	return "MISSED"
}
