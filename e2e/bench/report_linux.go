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
	target     float64 // zero for none
}

type section struct {
	title, peer string
	rows        []row
}

// beside is the rows for figures that two subjects both have.
func beside(job string, ours, peer subject, size int, prefix string, targets ...target) (rows []row) {
	for _, t := range targets {
		rows = append(rows, row{prefix + t.name, figure{trial{job, ours, size}, t.name}, figure{trial{job, peer, size}, t.name}, t.ratio})
	}
	return rows
}

// within is a row for two figures of one trial.
func within(job string, size int, title, ours, peer string, ratio float64) row {
	t := trial{job, library, size}
	return row{title, figure{t, ours}, figure{t, peer}, ratio}
}

type target struct {
	name  string
	ratio float64
}

func sections() []section {
	joinTargets := []target{{joinCPU, 0.5}, {joinFrames, 0.05}, {joinHeap, 1.5}, {joinPeak, 1.5}, {busyHeap, 1.5}, {busyPeak, 1.5},
		{answerFrames, 1}, {answerSpread, 0}, {answerBurst, 0}, {idleCPU, 0}}
	receiveTargets := []target{{receiveCPU, 0.8}, {receiveLoss, 1}}
	routerTargets := []target{{learnTime, 1}, {refreshTime, 1}}
	return []section{
		{"Join 100,000 groups on a TAP", "stock", slices.Concat(
			beside("join", library, stock, 100_000, "", joinTargets...),
			beside("join", binary, stock, 100_000, "binary: ", target{joinCPU, 0.5}, target{joinFrames, 0.05}, target{joinPeak, 1.5}, target{answerFrames, 1}, target{idleCPU, 0}),
		)},
		{"Join 1,000,000 groups on a TAP", "stock", beside("join", library, stock, 1_000_000, "", joinTargets...)},
		{"Join 30,000 groups", "Linux", beside("join", library, linux, 30_000, "", target{joinCPU, 0.05})},
		{"Receive 1,316-byte datagrams from a TAP", "stock", slices.Concat(
			beside("steady", library, stock, 20_000, "evenly spaced: ", receiveTargets...),
			beside("steady", binary, stock, 20_000, "binary, evenly spaced: ", receiveTargets...),
			beside("bursty", library, stock, 100_000, "in bursts: ", receiveTargets...),
			beside("bursty", binary, stock, 100_000, "binary, in bursts: ", receiveTargets...),
			beside("bursty", library, stock, 1_000_000, "in bursts, ten times as many: ", receiveTargets...),
		)},
		{"Worst delay of a datagram", "stock", slices.Concat(
			beside("stall", library, stock, 100_000, "100,000 groups: ", target{idleDelay, 0}, target{joinDelay, 0}, target{answerDelay, 0}),
			beside("stall", library, stock, 1_000_000, "1,000,000 groups: ", target{joinDelay, 0}, target{answerDelay, 0}),
		)},
		{"Unicast in memory", "stock", []row{
			within("unicast", 1, "UDP, ns a datagram", "our UDP", "stock UDP", 1.03),
			within("unicast", 1, "TCP, ns a kB", "our TCP", "stock TCP", 1.03),
			within("unicast", 10, "UDP, ten times as much", "our UDP", "stock UDP", 1.03),
			within("unicast", 10, "TCP, ten times as much", "our TCP", "stock TCP", 1.03),
			within("unicast", 1, "the noise: TCP with stock netstack in both columns", "control TCP", "stock TCP", 0),
		}},
		{"Filters in memory", "base", []row{
			within("filter", 4096, "deliver at 4,096 sources, ns; base: 1 source", "many", "one", 2),
			within("filter", 40_960, "deliver at 40,960 sources, ns; base: 1 source", "many", "one", 2),
			within("filter", 4096, "deliver at 1 source, ns; base: stock", "one", "stock", 0),
			within("filter", 4096, "allocations to deliver at 4,096; base: stock", "many allocations", "stock allocations", 1),
			within("filter", 4096, "drop at 4,096 sources, ns; base: deliver", "drop", "one", 0.3),
			within("filter", 4096, "allocations to drop; base: deliver", "drop allocations", "many allocations", 0),
			within("change", 1000, "change a source among 1,000 sockets, ns; base: 10", "many", "few", 2),
			within("change", 10_000, "change a source among 10,000 sockets, ns; base: 10", "many", "few", 2),
		}},
		{"Router", "Linux bridge", slices.Concat(
			beside("router", library, linux, 100_000, "100,000 groups: ", append(routerTargets, target{refreshAllocations, 0})...),
			beside("router", library, linux, 1_000_000, "1,000,000 groups: ", routerTargets...),
		)},
	}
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

// print writes the section as a Markdown table.
func (s section) print(medians map[trial]figures) {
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
		if r.target != 0 {
			verdict = fmt.Sprintf("≤ %g, %s", r.target, map[bool]string{true: "met", false: "**missed**"}[ours <= r.target*peer])
		}
		fmt.Printf("| %s | %s | %s | %s | %s |\n", r.title, format(ours), peerText, ratio, verdict)
	}
}

func format(value float64) string {
	if value >= 100 {
		return strconv.FormatFloat(value, 'f', 0, 64)
	}
	return strconv.FormatFloat(math.Round(value*100)/100, 'f', -1, 64)
}

func printMachine(repeat int) {
	cpu := runtime.GOARCH
	if match := regexp.MustCompile(`model name\s*: (.*)`).FindSubmatch(must(os.ReadFile("/proc/cpuinfo"))); match != nil {
		cpu = string(match[1])
	}
	kernel, _, _ := strings.Cut(strings.TrimSpace(string(must(os.ReadFile("/proc/sys/kernel/osrelease")))), "-")
	fmt.Printf("Medians of %d runs on %d cores of %s, Linux %s, %s.\n", repeat, runtime.NumCPU(), cpu, kernel, runtime.Version())
}
