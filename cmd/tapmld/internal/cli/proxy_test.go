package cli

import (
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	"github.com/spf13/cobra"

	"github.com/tapmld/tapmld/stack"
)

func TestEachLinkOfAProxyGetsItsOwnSettings(t *testing.T) {
	cmd, f := new(cobra.Command), new(proxyFlags)
	f.register(cmd)
	err := cmd.ParseFlags(strings.Fields(`--downstream x --downstream x=y --upstream up --peers [fd00::1]:5000 --allow fd00::7/64,fd01::2
		--max-groups x=2 --max-groups 9 --max-groups peers=3 --fast-leave=x=y --always-forward=x --addr fe80::1/64 --min-scope e
		--allow-channel x=ff3e::1+3 --allow-channel udp://[ff05::7]:1234?block=2001:db8::b --deny-channel up=2001:db8::a@ff3e::/96
		--static peers=rtp://[2001:db8::a]@[ff3e::9]:5004 --wait --bridge x=br0`))
	if err := errors.Join(err, f.resolve(cmd)); err != nil {
		t.Fatal(err)
	}
	describe := func(o stack.LinkOptions) string {
		p := o.Proxy
		text := fmt.Sprint(o.Addresses, p.Upstream, p.MaxGroups, p.Router.ExplicitTracking, p.AlwaysForward, p.Allow, p.Deny, len(p.Static))
		return strings.ReplaceAll(text, "invalid IP", "*")
	}
	c := f.config
	got := []string{fmt.Sprint(c.Gateway.Proxy.MinScope, c.Hub.Address, c.Hub.Allow, c.Hub.VNI), describe(c.Hub.Link)}
	for _, d := range c.Devices {
		got = append(got, fmt.Sprintf("%s %t %q %s", d.Name, d.Wait, d.Open.Bridge, describe(d.LinkOptions)))
	}
	want := []string{
		"14 [fd00::1]:5000 [fd00::/64 fd01::2/128] 1",
		"[fe80::1/64] false 3 false false [{* ff05::7/128}] [{2001:db8::b ff05::7/128}] 1",
		`up true "" [] true 0 false false [] [{2001:db8::a ff3e::/96}] 0`,
		`x true "br0" [fe80::1/64] false 2 false true [{* ff05::7/128} {* ff3e::1/128} {* ff3e::2/127}] [{2001:db8::b ff05::7/128}] 0`,
		`x=y true "" [fe80::1/64] false 9 true false [{* ff05::7/128}] [{2001:db8::b ff05::7/128}] 0`,
	}
	if diff := cmp.Diff(want, got); diff != "" {
		t.Error(diff)
	}
}
