package main

import (
	"net/netip"
	"strings"
	"testing"
)

const transcript = `10.0.0.3 joins ff3e::1, 10.0.0.4 joins ff3e::2, and 10.0.0.5 joins both.
  10.0.0.2 sends 20 datagrams of 1316 bytes to ff3e::1:
    10.0.0.3 is sent 20, and reads 26320 bytes
    10.0.0.4 is sent  0, and reads     0 bytes
    10.0.0.5 is sent 20, and reads 26320 bytes
  10.0.0.2 sends 20 datagrams of 1316 bytes to ff3e::2:
    10.0.0.3 is sent  0, and reads     0 bytes
    10.0.0.4 is sent 20, and reads 26320 bytes
    10.0.0.5 is sent 20, and reads 26320 bytes
10.0.0.3 leaves ff3e::1.
  10.0.0.2 sends 20 datagrams of 1316 bytes to ff3e::1:
    10.0.0.3 is sent  0, and reads     0 bytes
    10.0.0.4 is sent  0, and reads     0 bytes
    10.0.0.5 is sent 20, and reads 26320 bytes
All three join ff02::fb, which the hub reflects.
  10.0.0.3 sends 20 datagrams of 1316 bytes to ff02::fb:
    10.0.0.4 is sent 20, and reads 26320 bytes
    10.0.0.5 is sent 20, and reads 26320 bytes
10.0.0.5 shuts down.
  10.0.0.2 sends 20 datagrams of 1316 bytes to ff3e::2:
    10.0.0.3 is sent  0, and reads     0 bytes
    10.0.0.4 is sent 20, and reads 26320 bytes
    10.0.0.5 is sent  0, and reads     0 bytes
`

func TestOneWireGuardDeviceServesEveryPeer(t *testing.T) {
	for vpn, start := range map[string]string{"10.0.0.0/24": "10.0.0.", "fd00::/64": "fd00::"} {
		var out strings.Builder
		if err := run(&out, netip.MustParsePrefix(vpn)); err != nil || out.String() != strings.ReplaceAll(transcript, "10.0.0.", start) {
			t.Errorf("in %s: error %v, output:\n%s", vpn, err, &out)
		}
	}
}
