package cli

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

// This file puts the flags of --config and of the command line together.

// commandLine is the key under which a command's context has all its arguments.
type commandLine struct{}

// instanceFlags is the flags of a command that starts an instance.
type instanceFlags interface {
	register(*cobra.Command)

	// resolve checks the flags. It is called for many sets of them, so it changes
	// nothing else.
	resolve(*cobra.Command) error

	// check is for --check. It finds what only a start would, as far as that changes nothing.
	check(context.Context) error
}

// loaded is flags that have been set and resolved.
type loaded[F instanceFlags] struct {
	flags F
	set   *pflag.FlagSet
	uses  []use
}

// loader gives a command its flags anew each time, as those cannot be unset.
type loader[F instanceFlags] struct {
	cmd    *cobra.Command
	blank  func() F
	given  []use  // on the command line
	path   string // of the file; empty for none
	isPipe bool   // the file can be read only once
}

// configurable gives cmd the flags that blank returns, and has it call start with them.
func configurable[F instanceFlags](cmd *cobra.Command, blank func() F, start func(loaded[F], *loader[F]) error) *cobra.Command {
	blank().register(cmd)
	completeValues(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		l, err := newLoader(cmd, blank)
		if err != nil {
			return err
		}
		check := cmd.Flag("check").Value.String() == "true"
		if check && l.path == "" {
			return errors.New("--check has no effect without --config")
		}
		first, err := l.load()
		if err != nil {
			return err
		} else if check {
			if err := first.flags.check(cmd.Context()); err != nil {
				return failed(err)
			}
			_, err := fmt.Fprintf(cmd.OutOrStdout(), "%s is valid.\n", l.path)
			return failed(err)
		}
		return start(first, l)
	}
	return cmd
}

func newLoader[F instanceFlags](cmd *cobra.Command, blank func() F) (*loader[F], error) {
	l := &loader[F]{cmd: cmd, blank: blank, path: cmd.Flag("config").Value.String()}
	l.isPipe = isIrregular(l.path)
	args, _ := cmd.Context().Value(commandLine{}).([]string)
	err := cmd.Flags().ParseAll(args, func(flag *pflag.Flag, value string) error {
		if flag.Name != "help" {
			l.given = append(l.given, use{flag: flag.Name, value: value})
		}
		return nil
	})
	if err == nil && slices.ContainsFunc(l.given, func(u use) bool { return u.flag == "config" && u.value != l.path }) {
		err = errors.New("give one --config at most")
	}
	return l, err
}

func isIrregular(path string) bool {
	info, err := os.Stat(path)
	return err == nil && !info.Mode().IsRegular()
}

// load reads the file. The command line adds to its lists, and otherwise wins.
func (l *loader[F]) load() (loaded[F], error) {
	if l.path == "" {
		return l.resolve(l.given)
	}
	flags := l.cmd.Flags()
	uses, err := readConfig(l.path, flags)
	if err != nil {
		return loaded[F]{}, err
	}
	uses = slices.DeleteFunc(uses, func(u use) bool { return flags.Changed(u.flag) && !isList(flags.Lookup(u.flag)) })
	uses = append(uses, l.given...)
	result, err := l.resolve(uses)
	if err != nil {
		culprit := blame(uses, err, func(fewer []use) error {
			_, err := l.resolve(fewer)
			return err
		})
		return result, culprit.locate(l.path, err)
	}
	return result, nil
}

// isList reports whether the uses of a flag add up. Those of --upstream are kept only
// so that a second one can be refused.
func isList(flag *pflag.Flag) bool {
	_, isSwitch := flag.Value.(*switchFlag)
	_, isPorts := flag.Value.(*portsFlag)
	_, isSlice := flag.Value.(pflag.SliceValue)
	return isSwitch || isPorts || isSlice && flag.Name != "upstream"
}

func (l *loader[F]) resolve(uses []use) (loaded[F], error) {
	cmd, f := new(cobra.Command), l.blank()
	cmd.SetIn(l.cmd.InOrStdin())
	cmd.SetOut(l.cmd.OutOrStdout())
	cmd.SetErr(l.cmd.ErrOrStderr())
	f.register(cmd)
	for _, u := range uses {
		if err := cmd.Flags().Set(u.flag, u.value); err != nil {
			return loaded[F]{}, err
		}
	}
	return loaded[F]{f, cmd.Flags(), uses}, f.resolve(cmd)
}
