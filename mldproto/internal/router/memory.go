package router

// What each kind of record costs a proxy, in bytes: in this table, in the proxy's
// database, and on the upstream link. TestTheBudgetBoundsTheHeap holds them to the truth.
const (
	groupCost   = 896
	SourceCost  = 256
	trackedCost = 112
)

// usage counts records.
type usage struct{ groups, sources, tracked int }

func (u usage) plus(v usage) usage {
	return usage{u.groups + v.groups, u.sources + v.sources, u.tracked + v.tracked}
}

func (u usage) cost() int64 {
	return groupCost*int64(u.groups) + SourceCost*int64(u.sources) + trackedCost*int64(u.tracked)
}

// FullCost returns what a table costs that has reached all its limits.
func (c Config) FullCost() int64 {
	return usage{c.MaxGroups, c.MaxSourcesTotal, c.MaxTracked}.cost()
}

// cost returns what the router would owe with so many more records and probes. A
// record's price includes its probe, so a full table can still be pruned. Only probes
// that outnumber the records cost more.
func (r *Router) cost(records, probes usage) int64 {
	records = records.plus(usage{r.groups.Len(), r.sources, r.tracked})
	probes = probes.plus(usage{groups: r.probes.byGroup.Len(), sources: r.probes.sources})
	return usage{max(records.groups, probes.groups), max(records.sources, probes.sources), records.tracked}.cost()
}

// affords reports whether the account has paid for so many more records and probes.
func (r *Router) affords(records, probes usage) bool {
	if due := r.cost(records, probes) - r.paid; due > 0 {
		if !r.config.Account.Take(due) {
			r.stats.MemoryLimit++
			return false
		}
		r.paid += due
	}
	return true
}

// refund hands back what the router no longer needs.
func (r *Router) refund() {
	spare := r.paid - r.cost(usage{}, usage{})
	r.config.Account.Give(spare)
	r.paid -= spare
}
