// Package lab builds networks for the e2e tests and the benchmarks: namespaces,
// links and bridges, and a tap on the wire that decodes with gopacket. It imports
// nothing of tapmld, so that it can judge it.
package lab
