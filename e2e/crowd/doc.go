// Package crowd tests a VXLAN hub with many peers. It has a process of its own, so
// that no other test disturbs its counts of memory and goroutines.
package crowd
