package cli

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/pflag"

	"github.com/tapmld/tapmld/mldproto"
)

// The flags of this file read values as people type them, and their errors say
// what is accepted.

// parseInt is decimal even after a leading zero, which Go would take for octal.
func parseInt(text string) (int, error) {
	text = strings.TrimSpace(text)
	n, err := strconv.ParseInt(text, 10, 0)
	if errors.Is(err, strconv.ErrSyntax) {
		n, err = strconv.ParseInt(text, 0, 0) // 0x1389, 100_000
	}
	return int(n), err
}

type intFlag int

func (f *intFlag) String() string { return strconv.Itoa(int(*f)) }

func (f *intFlag) Type() string { return "int" }

func (f *intFlag) Set(text string) error {
	n, err := parseInt(text)
	if errors.Is(err, strconv.ErrRange) {
		return errors.New("the number is too large")
	} else if err != nil {
		return errors.New("give a whole number, such as 3")
	}
	*f = intFlag(n)
	return nil
}

type durationFlag time.Duration

// String is "0" for zero, which help takes for no default.
func (f *durationFlag) String() string {
	if *f == 0 {
		return "0"
	}
	return time.Duration(*f).String()
}

func (f *durationFlag) Type() string { return "duration" }

func (f *durationFlag) Set(text string) error {
	if text = strings.ReplaceAll(text, " ", ""); strings.Trim(text, "+-.0123456789") == "" {
		text += "s"
	}
	d, err := time.ParseDuration(text)
	if err != nil {
		return errors.New("give a number of seconds, or a time such as 500ms or 2m5s")
	}
	*f = durationFlag(d)
	return nil
}

// batchFlag is the one time that may be zero.
type batchFlag struct{ *durationFlag }

func (batchFlag) Type() string { return "batch" }

func (f batchFlag) Set(text string) error {
	if err := f.durationFlag.Set(text); err != nil {
		return err
	}
	return mldproto.ProxyOptions{Batch: time.Duration(*f.durationFlag)}.Validate()
}

// portsFlag adds up the ports of all its uses, each of which may be a list.
type portsFlag []uint16

func (f *portsFlag) String() string { return strings.Trim(fmt.Sprint(*f), "[]") }

func (f *portsFlag) Type() string { return "ports" }

func (f *portsFlag) Set(text string) error {
	for _, item := range strings.Split(text, ",") {
		n, err := parseInt(item)
		if err != nil || n < 0 || n > 65535 {
			return errors.New("give a port from 1 to 65535")
		}
		if port := uint16(n); !slices.Contains(*f, port) {
			*f = append(*f, port)
		}
	}
	return nil
}

// versionNames is indexed by mldproto.Version.
var versionNames = []string{"auto", "1", "2"}

type versionFlag mldproto.Version

func (v *versionFlag) String() string { return versionNames[*v] }

func (v *versionFlag) Type() string { return "version" }

func (v *versionFlag) Set(text string) error {
	i := slices.Index(versionNames, strings.TrimPrefix(strings.TrimPrefix(strings.ToLower(text), "mld"), "v"))
	if i < 0 {
		return fmt.Errorf("use one of %v", versionNames)
	}
	*v = versionFlag(i)
	return nil
}

const (
	realmScope  = 3
	globalScope = 14
)

// scopeNames has those of RFC 7346 that can be forwarded.
var scopeNames = map[string]int{"realm": realmScope, "admin": 4, "site": 5, "organization": 8, "org": 8, "global": globalScope}

type scopeFlag int

func (f *scopeFlag) String() string { return strconv.Itoa(int(*f)) }

func (f *scopeFlag) Type() string { return "int" }

// Set also takes the hexadecimal digit that a group's address has for its scope.
func (f *scopeFlag) Set(text string) error {
	n, err := parseInt(text)
	if digit, hexErr := strconv.ParseUint(text, 16, 4); hexErr == nil {
		n, err = int(digit), nil
	} else if named, ok := scopeNames[strings.TrimSuffix(strings.ToLower(text), "-local")]; ok {
		n, err = named, nil
	}
	if err != nil || n < realmScope || n > globalScope {
		return errors.New("give realm, admin, site, organization, global or a number from 3 to 14; a link-scope group needs --reflect")
	}
	*f = scopeFlag(n)
	return nil
}

// checkPositive refuses zero too, which the library would take for the default.
func checkPositive(flags *pflag.FlagSet) (err error) {
	flags.Visit(func(flag *pflag.Flag) {
		if !slices.Contains([]string{"int", "duration", "ports"}, flag.Value.Type()) {
			return
		}
		for _, value := range strings.Fields(flag.Value.String()) {
			if value == "0" || value[0] == '-' {
				err = fmt.Errorf("--%s must be above zero, not %s", flag.Name, value)
			}
		}
	})
	return err
}

// singleFlag is a flag that holds one value. It notes one that a later use replaces.
type singleFlag struct {
	pflag.Value
	set, replaced bool
}

func (f *singleFlag) Set(text string) error {
	before := f.String()
	err := f.Value.Set(text)
	f.set, f.replaced = true, f.replaced || f.set && before != f.String()
	return err
}

// noteRepeats returns a function that names the flags whose first value was lost.
func noteRepeats(flags *pflag.FlagSet) func() []string {
	flags.VisitAll(func(flag *pflag.Flag) {
		if slices.Contains([]string{"string", "int", "duration", "batch", "version"}, flag.Value.Type()) {
			flag.Value = &singleFlag{Value: flag.Value}
		}
	})
	return func() (names []string) {
		flags.Visit(func(flag *pflag.Flag) {
			if single, ok := flag.Value.(*singleFlag); ok && single.replaced {
				names = append(names, flag.Name)
			}
		})
		return names
	}
}
