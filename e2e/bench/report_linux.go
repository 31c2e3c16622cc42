package main

import (
	"fmt"
	"math"
	"os"
	"regexp"
	"runtime"
	"slices"
	"strconv"
	"strings"
)

// figure names one number.
type figure struct {
	trial
	name string
}

// row compares a figure with a peer's. A target is the highest ratio that meets it.
type row struct {
	title      string
	ours, peer figure
	target     float64 // zero for none, or mustBeZero
	chart      string  // its label in the chart, if it is there
	large      bool    // it is measured only on request
}

// mustBeZero is the target for a figure of which any is too much, whatever the peer's.
const mustBeZero = -1

type section struct {
	title, peer string
	rows        []row
}

// beside is the rows for figures that two subjects both have.
func beside(job string, ours, peer subject, size int, prefix string, targets ...target) (rows []row) {
	for _, t := range targets {
		rows = append(rows, row{title: prefix + t.name, ours: figure{trial{job, ours, size}, t.name}, peer: figure{trial{job, peer, size}, t.name}, target: t.ratio})
	}
	return rows
}

// within is a row for two figures of one trial.
func within(job string, size int, title, ours, peer string, ratio float64) row {
	t := trial{job, library, size}
	return row{title: title, ours: figure{t, ours}, peer: figure{t, peer}, target: ratio}
}

type target struct {
	name  string
	ratio float64
}

// charted puts the first of rows into the chart.
func charted(label string, rows []row) []row {
	rows[0].chart = label
	return rows
}

func (r row) asLarge() row {
	r.large = true
	return r
}

func large(rows []row) []row {
	for i := range rows {
		rows[i] = rows[i].asLarge()
	}
	return rows
}

// runs is how often a section is measured by default. Any other process can upset a figure
// of the whole machine.
func (s section) runs() int {
	if s.rows[0].ours.name == machineCPU {
		return 3
	}
	return 1
}

func (s section) trials() (trials []trial) {
	for _, r := range s.rows {
		for _, t := range []trial{r.ours.trial, r.peer.trial} {
			if !slices.Contains(trials, t) {
				trials = append(trials, t)
			}
		}
	}
	return trials
}

// print writes the section as a Markdown table, and returns its bars of the chart.
func (s section) print(medians map[trial]figures) (bars []bar) {
	fmt.Printf("\n### %s\n\n| | tapmld | %s | ratio | target |\n|---|--:|--:|--:|---|\n", s.title, s.peer)
	for _, r := range s.rows {
		ours, ok := medians[r.ours.trial][r.ours.name]
		verify(ok, "no figure %v", r.ours)
		peer, hasPeer := medians[r.peer.trial][r.peer.name]
		peerText, ratio, verdict := "", "", ""
		if hasPeer {
			peerText = format(peer)
		}
		if peer != 0 {
			ratio = strconv.FormatFloat(ours/peer, 'f', 3, 64)
		}
		if outcome := (map[bool]string{true: "met", false: "**missed**"}); r.target == mustBeZero {
			verdict = "0, " + outcome[ours == 0]
		} else if r.target != 0 {
			verdict = fmt.Sprintf("≤ %g, %s", r.target, outcome[ours <= r.target*peer])
		}
		fmt.Printf("| %s | %s | %s | %s | %s |\n", r.title, format(ours), peerText, ratio, verdict)
		if r.chart != "" {
			bars = append(bars, bar{r.chart, ours / peer})
		}
	}
	return bars
}

func format(value float64) string {
	if value >= 100 {
		return strconv.FormatFloat(value, 'f', 0, 64)
	}
	return strconv.FormatFloat(math.Round(value*100)/100, 'f', -1, 64)
}

func printMachine() {
	cpu := runtime.GOARCH
	if match := regexp.MustCompile(`model name\s*: (.*)`).FindSubmatch(must(os.ReadFile("/proc/cpuinfo"))); match != nil {
		cpu = string(match[1])
	}
	kernel, _, _ := strings.Cut(strings.TrimSpace(string(must(os.ReadFile("/proc/sys/kernel/osrelease")))), "-")
	fmt.Printf("On %d cores of %s, Linux %s, %s.\n", runtime.NumCPU(), cpu, kernel, runtime.Version())
}
