//go:build linux

// Bench measures tapmld beside stock netstack, Linux and multicat, on the same work in
// the same run. Each measurement is a process of its own in an empty network
// namespace, and fails unless the work was really done. docs/performance.md
// describes the method.
package main

import (
	"cmp"
	"encoding/json"
	"flag"
	"fmt"
	"log"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime/pprof"
	"slices"
	"strconv"
	"time"

	"github.com/tapmld/tapmld/e2e/internal/lab"
)

// subject is what does the work.
type subject string

const (
	library  subject = "tapmld"
	binary   subject = "binary" // tapmld run
	stock    subject = "stock"
	linux    subject = "Linux"
	multicat subject = "multicat"
	loop     subject = "loop" // makes the same system calls, and does nothing else
)

// figures is the result of one measurement, by name.
type figures map[string]float64

// trial is one job for one subject at one size.
type trial struct {
	job     string
	subject subject
	size    int
}

var jobs = map[string]func(subject, int) figures{
	"join":             measureJoin,
	"steady":           receiveJob{tapDevice, steadyStream}.measure,
	"bursty":           receiveJob{tapDevice, burstyStream}.measure,
	"steady-interface": receiveJob{vethDevice, steadyStream}.measure,
	"bursty-interface": receiveJob{vethDevice, burstyStream}.measure,
	"forward":          forwardJob{burst: 50}.measure,
	"forward-singly":   forwardJob{burst: 1}.measure,
	"tap-climb":        relayJob{start: tapRelay}.climb,
	"hub-climb":        relayJob{start: hubRelay}.climb,
	"hub-bursty":       relayJob{hubRelay, 0, inBursts}.measure,
	"hub-steady":       relayJob{hubRelay, 0, evenly(1000)}.measure,
	"hub-batched":      relayJob{hubRelay, batchTime, evenly(1000)}.measure,
	"interfaces":       relayJob{interfaceRelay, 0, evenly(4000)}.measure,
	"record-file":      recordJob{}.measure,
	"record-pipe":      recordJob{pipe: true}.measure,
	"misbehaving":      isolationJob{misbehave: true}.measure,
	"behaving":         isolationJob{}.measure,
	"delay":            measureJoinDelay,
	"stall":            measureStall,
	"unicast":          measureUnicast,
	"filter":           measureFilter,
	"sockets":          measureSockets,
	"policy":           measurePolicy,
	"change":           measureChange,
	"router":           measureRouter,
}

const binaryVariable = "TAPMLD_BENCH_BINARY"

func main() {
	log.SetFlags(0)
	if lab.IsIsolated() {
		runChild(os.Args[1:])
		return
	}
	repeat := flag.Int("repeat", 0, "measure each figure `N` times (default 3 for the whole machine's CPU, and 1 for the rest)")
	large := flag.Bool("large", false, "add the large sizes, and the other slow jobs")
	only := flag.String("run", "", "run only the sections whose title matches `REGEXP`")
	chart := flag.String("chart", "", "after a run of all sections, draw the chart into `FILE`")
	flag.Parse()
	pattern := must(regexp.Compile(*only))

	dir := must(os.MkdirTemp("", "tapmld-bench"))
	defer os.RemoveAll(dir)
	check(os.Setenv(binaryVariable, filepath.Join(dir, "tapmld")))
	build := exec.Command("go", "build", "-o", os.Getenv(binaryVariable), "github.com/tapmld/tapmld/cmd/tapmld")
	build.Dir, build.Stderr = "..", os.Stderr
	check(build.Run())

	printMachine()
	var bars []bar
	for _, s := range sections() {
		s.rows = slices.DeleteFunc(s.rows, func(r row) bool { return r.large && !*large })
		if start := time.Now(); len(s.rows) > 0 && pattern.MatchString(s.title) {
			runs, stolen := cmp.Or(*repeat, s.runs()), stolenTime()
			bars = append(bars, s.print(measure(s.trials(), runs))...)
			fmt.Printf("\nMedians of %d, in %v. The machine's host took the cores away for %v.\n", runs, time.Since(start).Round(time.Second), stolenTime()-stolen)
		}
	}
	if *chart != "" && *only == "" {
		check(os.WriteFile(*chart, []byte(drawChart(bars)), 0o666))
	}
}

// measure takes the trials in turns, so that a slow spell of the machine falls on
// all alike, and returns the median of each figure.
func measure(trials []trial, repeat int) map[trial]figures {
	samples := map[trial][]figures{}
	for range repeat {
		for _, t := range trials {
			child := lab.Isolated(t.job, string(t.subject), strconv.Itoa(t.size))
			child.Stderr = os.Stderr
			out, err := child.Output()
			if err != nil {
				log.Panicf("%v: %v", t, err)
			}
			var f figures
			check(json.Unmarshal(out, &f))
			samples[t] = append(samples[t], f)
		}
	}
	medians := map[trial]figures{}
	for t, list := range samples {
		medians[t] = medianOfEach(list)
	}
	return medians
}

func medianOfEach(list []figures) figures {
	medians := figures{}
	for name := range list[0] {
		var values []float64
		for _, f := range list {
			values = append(values, f[name])
		}
		slices.Sort(values)
		medians[name] = (values[len(values)/2] + values[(len(values)-1)/2]) / 2
	}
	return medians
}

func runChild(args []string) {
	if args[0] == senderJob {
		runSender(args[1:])
		return
	}
	check(lab.Sysctl("default", "disable_ipv6", "1"))
	if path := os.Getenv("TAPMLD_BENCH_PROFILE"); path != "" && args[1] == string(library) {
		check(pprof.StartCPUProfile(must(os.Create(path))))
		defer pprof.StopCPUProfile()
	}
	check(json.NewEncoder(os.Stdout).Encode(jobs[args[0]](subject(args[1]), must(strconv.Atoi(args[2])))))
}

// A benchmark that meets an error has no result, so these stop it.

func check(err error) {
	if err != nil {
		log.Panic(err)
	}
}

func must[T any](value T, err error) T {
	check(err)
	return value
}

func verify(ok bool, format string, args ...any) {
	if !ok {
		log.Panic("the work was not done: " + fmt.Sprintf(format, args...))
	}
}
