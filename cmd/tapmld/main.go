// Tapmld runs an IPv6 host with MLDv2 on a network interface or a TAP device: it
// joins multicast groups with source filters, and can be the link's querier. Run
// "tapmld demo" to see it work, and "tapmld help" for the rest.
package main

import (
	"context"
	"os"
	"os/signal"
	"syscall"

	"github.com/tapmld/tapmld/cmd/tapmld/internal/cli"
)

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	context.AfterFunc(ctx, stop) // A second signal ends the process at once.
	os.Exit(cli.Main(ctx, os.Args[1:], os.Stdin, os.Stdout, os.Stderr))
}
