package control

import (
	"context"
	"errors"
	"io"
	"iter"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/tapmld/tapmld/mldproto"
)

type fakeInstance struct{ events chan mldproto.Event }

func (fakeInstance) Status(Depth) Status { return Status{TAP: "tap0"} }

func (fakeInstance) Listen(l Listen) (Listened, error) {
	return Listened{}, errors.New("no room for " + l.Socket)
}

func (fakeInstance) Send(s Send) (Sent, error) { return Sent{Port: uint16(len(s.Payload))}, nil }

func (f fakeInstance) Events(context.Context) iter.Seq[Event] { return Drain(f.events, NewEvent) }

func serve(t *testing.T, path string, instance Instance) *Client {
	t.Helper()
	listener, err := Open(context.Background(), path)
	if err != nil {
		t.Fatal(err)
	}
	server := NewServer(instance)
	go server.Serve(listener) //nolint:errcheck // It ends with the test.
	t.Cleanup(func() { _, _ = server.Close(), listener.Close() })
	client, err := NewClient(path)
	if err != nil {
		t.Fatal(err)
	}
	return client
}

func wantError(t *testing.T, err error, want string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), want) {
		t.Errorf("error %v, want %q", err, want)
	}
}

func socketPath(t *testing.T) string {
	dir, err := os.MkdirTemp("", "control") // A test's name can make a path too long for a socket.
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	return filepath.Join(dir, "s")
}

func TestCallsAndEventsReachTheOtherSide(t *testing.T) {
	ctx, instance := context.Background(), fakeInstance{make(chan mldproto.Event, 1)}
	client := serve(t, socketPath(t), instance)
	_, err := client.Listen(ctx, Listen{Socket: `<"é">`})
	wantError(t, err, `no room for <"é">`)
	if sent, err := client.Send(ctx, Send{Payload: []byte{0, 0xff}}); err != nil || sent.Port != 2 {
		t.Errorf("sent %+v, error %v", sent, err)
	}

	var got []Event
	err = client.Watch(ctx, func() {
		instance.events <- mldproto.Event{Kind: mldproto.EventGroup, Membership: mldproto.Membership{Group: netip.MustParseAddr("ff05::7")}}
		close(instance.events)
	}, func(ev Event) error {
		got = append(got, ev)
		return nil
	})
	if err != nil || len(got) != 1 || got[0].Mode != "include" || got[0].Sources == nil {
		t.Errorf("events %+v, error %v", got, err)
	}
}

func TestStalledAndSenselessClientsHoldUpNobody(t *testing.T) {
	path := socketPath(t)
	client := serve(t, path, fakeInstance{})
	post := "POST /v1/listen HTTP/1.1\r\nHost: x\r\nConnection: close\r\n"
	for request, want := range map[string]string{
		"":                                    "",
		post + "Content-Length: 9\r\n\r\n{":   "",
		"\x00\xff rubbish\r\n\r\n":            "400",
		post + "Content-Length: 3\r\n\r\n[1]": "bad request",
		post + "Content-Length: 15\r\n\r\n{\"group\":\"zzz\"}":                       "bad request",
		post + "Content-Length: 9999999\r\n\r\n\"" + strings.Repeat("a", maxRequest): "too large",
	} {
		conn, err := net.Dial("unix", path)
		if err != nil {
			t.Fatal(err)
		}
		defer conn.Close()
		if _, err := io.WriteString(conn, request); err != nil {
			t.Fatal(err)
		}
		if want != "" {
			if answer, _ := io.ReadAll(conn); !strings.Contains(string(answer), want) {
				t.Errorf("%.60q: answer %q, want %q", request, answer, want)
			}
		}
		if status, err := client.Status(context.Background()); err != nil || status.TAP != "tap0" {
			t.Errorf("after %.60q: %+v, error %v", request, status, err)
		}
	}
}

func TestOnlyAStaleSocketIsReplaced(t *testing.T) {
	path := socketPath(t)
	stale, err := net.ListenUnix("unix", &net.UnixAddr{Name: path})
	if err != nil {
		t.Fatal(err)
	}
	stale.SetUnlinkOnClose(false)
	_ = stale.Close()
	client, _ := NewClient(path)
	_, err = client.Status(context.Background())
	wantError(t, err, "no instance is running")

	serve(t, path, fakeInstance{})
	if info, err := os.Stat(path); err != nil || info.Mode().Perm() != 0o600 {
		t.Errorf("the socket is %v (%v)", info, err)
	}
	wantError(t, Vacate(path), "is in use")

	if err := os.WriteFile(path+".txt", nil, 0o600); err != nil {
		t.Fatal(err)
	}
	wantError(t, Vacate(path+".txt"), "is not a socket")
	wantError(t, Vacate(path+"-missing/s"), "no directory")
	wantError(t, Vacate(strings.Repeat("x", 200)), "200 bytes long")
}

func TestDiscoveryNeedsExactlyOneInstance(t *testing.T) {
	ours, open := filepath.Dir(socketPath(t)), filepath.Dir(socketPath(t))
	if err := os.Chmod(open, 0o777); err != nil {
		t.Fatal(err)
	}
	serve(t, filepath.Join(open, "planted.sock"), fakeInstance{})
	_, err := discover([]string{ours, open})
	wantError(t, err, "found no running instance")

	serve(t, filepath.Join(ours, "tap0.sock"), fakeInstance{})
	if path, err := discover([]string{ours, open}); err != nil || filepath.Base(path) != "tap0.sock" {
		t.Errorf("found %q, error %v", path, err)
	}
	serve(t, filepath.Join(ours, "tap1.sock"), fakeInstance{})
	_, err = discover([]string{ours})
	wantError(t, err, "2 instances are running")
}
