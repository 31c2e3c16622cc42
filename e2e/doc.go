// Package e2e tests tapmld against the Linux kernel: its bridge, its own MLD and
// its TAP driver. Every test makes its own network namespaces, and uses only the
// binary and the public API.
package e2e
