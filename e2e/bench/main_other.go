//go:build !linux

// Bench needs Linux.
package main

import "log"

func main() { log.Fatal("the benchmarks need Linux network namespaces") }
