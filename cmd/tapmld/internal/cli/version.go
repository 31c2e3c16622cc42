package cli

import (
	"fmt"
	"runtime"
	"runtime/debug"

	"github.com/spf13/cobra"
)

// release is set by the linker in "make dist".
var release string

func version() string {
	name, netstack := release, "unknown"
	if info, ok := debug.ReadBuildInfo(); ok {
		if name == "" {
			name = info.Main.Version
		}
		for _, module := range info.Deps {
			if module.Path == "gvisor.dev/gvisor" {
				netstack = module.Version
			}
		}
	}
	return fmt.Sprintf("%s (%s %s/%s, gVisor %s)", name, runtime.Version(), runtime.GOOS, runtime.GOARCH, netstack)
}

func newVersion() *cobra.Command {
	return &cobra.Command{
		Use:   "version",
		Short: "Print the version",
		Args:  noArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			_, err := fmt.Fprintln(cmd.OutOrStdout(), "tapmld", version())
			return failed(err)
		},
	}
}
