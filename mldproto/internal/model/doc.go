// Package model holds a reference model of the MLD listener, and the property
// test that holds mldproto to it. All of it is in test files.
//
// The model follows RFC 3810 §3-6 and §8.2, RFC 2710 §5 and RFC 3678 §4.1.3. It
// must not know how mldproto works: it uses the public API alone, imports no
// other internal package, and has its own packet encoder and decoder. It is
// naive on purpose, with maps for everything and nothing cached.
//
// A listener picks its delays at random, so the model does not predict packets.
// It keeps what is owed and by when, and fails on a message that nothing calls
// for and on a deadline that passes.
//
// The test has a fixed seed. For a long run with a random one:
//
//	go test ./mldproto/internal/model -run TestListenerMatchesModel -rapid.checks=20000 -rapid.seed=0
package model
