package cli

import (
	"cmp"
	"regexp"
	"slices"
	"sort"
)

var flagName = regexp.MustCompile(`--([a-z][a-z-]*)`)

// blame returns the use that brings about err, or the zero use if err is about one that
// is missing. It tries the flags with some uses left out, so no check has to know
// where its values came from.
func blame(uses []use, err error, try func([]use) error) use {
	isSame := func(other error) bool { return other != nil && other.Error() == err.Error() }
	var flags, cures, involved []string
	for _, u := range slices.Backward(uses) {
		if slices.Contains(flags, u.flag) {
			continue
		}
		flags = append(flags, u.flag)
		if other := try(keepFirst(uses, u.flag, 0)); other == nil {
			cures, involved = append(cures, u.flag), append(involved, u.flag)
		} else if !isSame(other) {
			involved = append(involved, u.flag)
		}
	}
	var named []string
	for _, match := range flagName.FindAllStringSubmatch(err.Error(), -1) {
		if slices.Contains(involved, match[1]) {
			named = append(named, match[1])
		}
	}
	flag := cmp.Or(slices.Concat(named, cures, involved)...)
	own := usesOf(uses, flag)
	if len(own) == 0 {
		return use{}
	}
	return own[sort.Search(len(own)-1, func(i int) bool { return isSame(try(keepFirst(uses, flag, i+1))) })]
}

// keepFirst returns uses with only the first n of one flag's.
func keepFirst(uses []use, flag string, n int) (kept []use) {
	for _, u := range uses {
		if u.flag == flag {
			n--
		}
		if u.flag != flag || n >= 0 {
			kept = append(kept, u)
		}
	}
	return kept
}

func usesOf(uses []use, flag string) []use {
	return slices.DeleteFunc(slices.Clone(uses), func(u use) bool { return u.flag != flag })
}
