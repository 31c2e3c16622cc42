package main

import (
	"fmt"
	"html"
	"strings"
)

// bar is one ratio in the chart.
type bar struct {
	label string
	ratio float64
}

// drawChart returns an SVG with a bar for each ratio to stock netstack. It has a
// background of its own, so that it reads on light and on dark pages.
func drawChart(bars []bar) string {
	const width, left, whole, top, step = 720, 300, 340, 58, 26
	height := top + step*len(bars) + 12
	var svg strings.Builder
	line := func(format string, args ...any) { fmt.Fprintf(&svg, format+"\n", args...) }
	line(`<svg xmlns="http://www.w3.org/2000/svg" width="%d" height="%d" font-family="sans-serif" font-size="13" fill="#222">`, width, height)
	line(`<rect width="%d" height="%d" fill="#fff"/>`, width, height)
	line(`<text x="12" y="24" font-size="15" font-weight="bold">What tapmld costs, as a share of what stock netstack does</text>`)
	line(`<text x="%d" y="%d" text-anchor="middle" fill="#666">stock netstack</text>`, left+whole, top-10)
	line(`<path d="M%d %dV%d" stroke="#888" stroke-dasharray="4 3"/>`, left+whole, top-4, height-12)
	for i, b := range bars {
		y, length := top+step*i, b.ratio*whole
		line(`<text x="%d" y="%d" text-anchor="end">%s</text>`, left-10, y+14, html.EscapeString(b.label))
		line(`<rect x="%d" y="%d" width="%.0f" height="18" fill="#2b6cb0"/>`, left, y, length)
		line(`<text x="%.0f" y="%d">%.2f</text>`, left+length+6, y+14, b.ratio)
	}
	line(`</svg>`)
	return svg.String()
}
