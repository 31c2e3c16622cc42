// Package install tests tapmld as people get it, away from the checkout: from
// make dist, from go install, and as an import. It has only tests.
package install
