package main

import (
	"fmt"
	"html"
	"strings"
)

// The chart has no background. Its colours are mid-tones, which show on both light and dark pages.
const (
	chartText  = "#757d87"
	chartAnnal = "#2f81f7"
	chartPeer  = "#8c959f"

	chartWidth    = 760
	chartBarLeft  = 170
	chartBarWidth = 520
	chartRow      = 22
)

// chart draws the median rates as SVG bars, with a scale for each workload.
func (rep *comparisonReport) chart() string {
	var b strings.Builder
	text := func(x float64, y int, attributes, content string) {
		fmt.Fprintf(&b, "<text x=\"%.1f\" y=\"%d\"%s>%s</text>\n", x, y, attributes, content)
	}
	text(8, 20, "", fmt.Sprintf("Messages per second; longer is better. Bars are medians of %d rounds, and lines their range.", rep.Rounds))
	text(8, 38, "", "Solid bars acknowledge after fsync. Hollow bars can lose acknowledged messages in a power cut.")
	y := 44
	for _, w := range rep.workloads {
		results := rep.measured(w.name)
		y += 30
		text(8, y, "", fmt.Sprintf(`<tspan font-weight="bold" font-size="15">%s</tspan><tspan dx="10">%s</tspan>`, w.name, html.EscapeString(w.about)))
		y += 2
		scale := chartBarWidth / spreadOf(collect(results, func(r *result) float64 { return r.Rate.Max })).Max
		for _, r := range results {
			y += chartRow
			colour, style, opacity := chartPeer, "", 0.12
			if r.System == annalSystem.name {
				colour, style = chartAnnal, ` font-weight="bold" fill="`+chartAnnal+`"`
			}
			if r.system.durable {
				opacity = 1
			}
			low, high := chartBarLeft+r.Rate.Min*scale, chartBarLeft+r.Rate.Max*scale
			text(chartBarLeft-10, y, ` text-anchor="end"`+style, html.EscapeString(r.system.title))
			fmt.Fprintf(&b, "<rect x=\"%d\" y=\"%d\" width=\"%.1f\" height=\"12\" fill=\"%s\" fill-opacity=\"%g\" stroke=\"%[4]s\"/>\n",
				chartBarLeft, y-12, r.Rate.Median*scale, colour, opacity)
			fmt.Fprintf(&b, "<path d=\"M%.1f %dH%.1f\" stroke=\"%s\" stroke-width=\"1.5\"/>\n", low, y+3, high, colour)
			text(high+8, y-1, style, formatScaled(r.Rate.Median, "", "k", "M"))
		}
	}
	return fmt.Sprintf(`<svg xmlns="http://www.w3.org/2000/svg" width="%d" height="%d" viewBox="0 0 %[1]d %[2]d" role="img" `+
		`font-family="system-ui, Helvetica, Arial, sans-serif" font-size="13" fill="%s">`+
		"\n<title>Messages per second for Annal and its peers</title>\n%s</svg>\n", chartWidth, y+16, chartText, b.String())
}
