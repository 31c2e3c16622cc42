package main

import "slices"

// sections is all that is measured, with the targets.
func sections() []section {
	return slices.Concat(hubSections(), streamSections(), receiveSections(), proxySections(), isolationSections(), joinSections(), otherSections())
}

// whole is the targets of a job that counts the whole machine's CPU.
func whole(ratio float64, loss string) []target {
	return []target{{machineCPU, ratio}, {processCPU, 0}, {loss, mustBeZero}}
}

func hubSections() []section {
	var flat []row
	for _, t := range whole(1.1, relayLoss) {
		flat = append(flat, row{title: t.name, ours: figure{trial{"hub-bursty", binary, 1000}, t.name}, peer: figure{trial{"hub-bursty", binary, 100}, t.name}, target: t.ratio})
	}
	return []section{
		{"Hub, for each copy", "Linux bridge and vxlan", slices.Concat(
			beside("hub-bursty", binary, linux, 20, "20 peers, bursts of 32: ", whole(1, relayLoss)...),
			beside("hub-bursty", binary, linux, 100, "100 peers, bursts of 32: ", whole(1, relayLoss)...),
			beside("hub-batched", binary, linux, 20, "20 peers, evenly spaced, --batch 10ms: ", whole(1.3, relayLoss)...),
			beside("hub-batched", binary, linux, 100, "100 peers, evenly spaced, --batch 10ms: ", whole(1.3, relayLoss)...),
			large(beside("hub-steady", binary, linux, 20, "20 peers, evenly spaced: ", whole(0, relayLoss)...)),
		)},
		{"Hub beside a loop, for each copy", "loop", large(slices.Concat(
			beside("hub-bursty", binary, loop, 20, "20 peers, bursts of 32: ", whole(0, relayLoss)...),
			beside("hub-batched", binary, loop, 20, "20 peers, evenly spaced, waiting 10 ms: ", whole(0, relayLoss)...),
		))},
		{"Hub at 1,000 peers, for each copy in bursts of 32", "at 100 peers", large(flat)},
	}
}

func streamSections() []section {
	return []section{
		{"Record 4,000 evenly spaced datagrams a second, for each", "multicat", slices.Concat(
			beside("record-file", binary, multicat, 4000, "to a file: ", whole(0.7, receiveLoss)...),
			beside("record-pipe", binary, multicat, 4000, "to a pipe: ", whole(1.5, receiveLoss)...),
		)},
		{"Proxy between two interfaces, for each of 4,000 evenly spaced datagrams a second", "loop", beside("interfaces", binary, loop, 1, "", whole(1.3, relayLoss)...)},
	}
}

func receiveSections() []section {
	const few, many = 20_000, 100_000
	costs := func(ratio float64) []target { return []target{{receiveCPU, ratio}, {receiveLoss, 1}} }
	cpu := func(ratio float64) target { return target{receiveCPU, ratio} }
	fromInterface := func(pace string, s subject, size int, title string) row {
		return row{title: title, ours: figure{trial{pace + "-interface", s, size}, receiveCPU}, peer: figure{trial{pace, s, size}, receiveCPU}, target: 1}
	}
	return []section{
		{"Receive 1,316-byte datagrams from a TAP", "stock", slices.Concat(
			charted("CPU to receive, in bursts", beside("bursty", library, stock, many, "in bursts: ", append(costs(0.25), target{receiveAllocations, 0})...)),
			beside("bursty", binary, stock, many, "binary, in bursts: ", costs(0.25)...),
			charted("CPU to receive, evenly spaced", beside("steady", library, stock, few, "evenly spaced: ", costs(0.7)...)),
			beside("steady", binary, stock, few, "binary, evenly spaced: ", costs(0.7)...),
			large(beside("bursty", library, stock, 10*many, "ten times as many, in bursts: ", costs(0.25)...)),
			large(beside("steady", library, stock, 10*few, "ten times as many, evenly spaced: ", costs(0.7)...)),
		)},
		{"Receive, beside a loop that only reads the TAP", "loop", slices.Concat(
			beside("bursty", library, loop, many, "in bursts: ", cpu(0)),
			beside("steady", library, loop, few, "evenly spaced: ", cpu(0)),
		)},
		{"Receive from an existing interface: CPU, µs a datagram", "from a TAP", []row{
			fromInterface("bursty", library, many, "in bursts"),
			fromInterface("bursty", binary, many, "binary, in bursts"),
			fromInterface("steady", library, few, "evenly spaced"),
			fromInterface("bursty", library, 10*many, "ten times as many, in bursts").asLarge(),
		}},
	}
}

func proxySections() []section {
	var memory []row
	for _, c := range []struct {
		links  int
		name   string
		target float64
	}{{1, "1 link", 0.33}, {100, "100 links", 0.2}, {1000, "1,000 links", 0.2}, {10_000, "10,000 links", 0.2}} {
		rows := []row{
			within("forward", c.links, c.name+", bursts of 50", queued, byNetstack, c.target),
			within("forward", c.links, c.name+", bursts of 50, NonBlocking", unqueued, byNetstack, c.target),
		}
		if c.links <= 100 {
			rows = append(charted("CPU to forward to "+c.name, rows),
				within("forward-singly", c.links, c.name+", single packets", queued, byNetstack, c.target),
				within("forward-singly", c.links, c.name+", single packets, NonBlocking", unqueued, byNetstack, c.target))
		}
		if c.links > 100 {
			rows = large(rows)
		}
		memory = append(memory, rows...)
	}
	relayed, delays := []target{{relayCPU, 1.3}, {relayRate, 0}}, []target{{medianDelay, 0}, {worstDelay, 0}}
	return []section{
		{"Proxy in memory: CPU, ns a copy", "netstack's forwarding", memory},
		{"Proxy in memory, with idle links: CPU, ns a copy", "without them", []row{
			within("forward", 1, "1 link wants the packet, and 1,000 do not", withIdle, unqueued, 1.1),
		}},
		{"Proxy on real links", "loop", slices.Concat(
			large(beside("tap-climb", binary, loop, 1, "1 TAP: ", relayed...)),
			large(beside("tap-climb", binary, loop, 4, "4 TAPs: ", relayed...)),
			large(beside("tap-climb", binary, loop, 40, "40 TAPs: ", relayed...)),
			large(beside("hub-climb", binary, loop, 100, "hub, 100 peers: ", relayed...)),
			large(beside("hub-climb", binary, loop, 1000, "hub, 1,000 peers: ", relayed...)),
		)},
		{"Proxy delay, from a join to its Report upstream", "a Linux host", slices.Concat(
			beside("delay", binary, linux, 100, "100 joins: ", delays...),
			large(beside("delay", binary, linux, 1000, "1,000 joins: ", delays...)),
		)},
	}
}

func isolationSections() []section {
	const peers = 1000
	var rows []row
	for _, t := range []target{{peersLoss, mustBeZero}, {peersWorst, 2}, {peersP99, 2}, {hubPeak, 0}, {misdeedsTaken, 0}} {
		rows = append(rows, row{title: t.name, ours: figure{trial{"misbehaving", binary, peers}, t.name}, peer: figure{trial{"behaving", binary, peers}, t.name}, target: t.ratio})
	}
	return []section{{"Hub with 1,000 peers, of which a tenth misbehave: the other 900", "when all behave", large(rows)}}
}

func joinSections() []section {
	const groups = 100_000
	cpu, heap := target{joinCPU, 0.3}, target{busyHeap, 0.5}
	rest := []target{{joinFrames, 0.05}, {joinHeap, 0.5}, {joinPeak, 1.5}, {busyPeak, 1.5}, {answerFrames, 1}, {answerSpread, 0}, {answerBurst, 0}, {idleCPU, 0}}
	return []section{
		{"Join 100,000 groups on a TAP", "stock", slices.Concat(
			charted("CPU to join 100,000 groups", beside("join", library, stock, groups, "", cpu)),
			charted("Heap for a group that has had traffic", beside("join", library, stock, groups, "", heap)),
			beside("join", library, stock, groups, "", rest...),
			beside("join", binary, stock, groups, "binary: ", cpu, target{joinFrames, 0.05}, target{joinPeak, 1.5}, target{answerFrames, 1}, target{idleCPU, 0}),
		)},
		{"Join 1,000,000 groups on a TAP", "stock", large(beside("join", library, stock, 10*groups, "", append([]target{cpu, heap}, rest...)...))},
		{"Join 30,000 groups", "Linux", beside("join", library, linux, 30_000, "", target{joinCPU, 0.05})},
		{"Worst delay of a datagram", "stock", slices.Concat(
			large(beside("stall", library, stock, groups, "100,000 groups: ", target{idleDelay, 0}, target{joinDelay, 0}, target{answerDelay, 0})),
			large(beside("stall", library, stock, 10*groups, "1,000,000 groups: ", target{joinDelay, 0}, target{answerDelay, 0})),
		)},
	}
}

func otherSections() []section {
	routerTargets := []target{{learnTime, 1}, {refreshTime, 1}}
	return []section{
		{"Unicast in memory", "stock", slices.Concat(charted("Time for unicast UDP", []row{
			within("unicast", 1, "UDP, ns a datagram", "our UDP", "stock UDP", 1.03),
		}), []row{
			within("unicast", 1, "TCP, ns a kB", "our TCP", "stock TCP", 1.03),
			within("unicast", 10, "UDP, ten times as much", "our UDP", "stock UDP", 1.03).asLarge(),
			within("unicast", 10, "TCP, ten times as much", "our TCP", "stock TCP", 1.03).asLarge(),
			within("unicast", 1, "the noise: TCP with stock netstack in both columns", "control TCP", "stock TCP", 0),
		})},
		{"Filters in memory", "base", []row{
			within("filter", 4096, "deliver at 4,096 sources, ns; base: 1 source", "many", "one", 2),
			within("filter", 40_960, "deliver at 40,960 sources, ns; base: 1 source", "many", "one", 2).asLarge(),
			within("filter", 4096, "deliver at 1 source, ns; base: stock", "one", "stock", 0),
			within("filter", 4096, "allocations to deliver at 4,096; base: stock", "many allocations", "stock allocations", 1),
			within("filter", 4096, "drop at 4,096 sources, ns; base: stock's delivery", "drop", "stock", 0.3),
			within("filter", 4096, "allocations to drop; base: stock's delivery", "drop allocations", "stock allocations", 0),
			within("sockets", 1000, "deliver among 1,000 Conns on a port, ns; base: 1", "many", "one", 2),
			within("policy", 2000, "forward among 2,000 allowed channels, ns; base: 1", "many", "one", 2),
			within("change", 1000, "change a source among 1,000 sockets, ns; base: 10", "many", "few", 2),
			within("change", 10_000, "change a source among 10,000 sockets, ns; base: 10", "many", "few", 2).asLarge(),
		}},
		{"Router", "Linux bridge", slices.Concat(
			beside("router", library, linux, 100_000, "100,000 groups: ", append(routerTargets, target{refreshAllocations, 0})...),
			large(beside("router", library, linux, 1_000_000, "1,000,000 groups: ", routerTargets...)),
		)},
	}
}
