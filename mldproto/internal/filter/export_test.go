package filter

// Len returns how many groups the index holds.
func (x *Index) Len() int { return x.groups.Len() }
