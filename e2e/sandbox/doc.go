// Package sandbox tests the runsc that "make runsc" builds. One static program, in
// the folder guest, is told to do the same on the kernel and inside the sandbox.
package sandbox
