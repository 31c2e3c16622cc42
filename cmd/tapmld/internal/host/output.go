package host

import (
	"fmt"
	"net/netip"
	"sync/atomic"
	"time"

	"github.com/tapmld/tapmld/cmd/tapmld/internal/control"
	"github.com/tapmld/tapmld/cmd/tapmld/internal/joins"
	"github.com/tapmld/tapmld/cmd/tapmld/internal/service"
	"github.com/tapmld/tapmld/cmd/tapmld/internal/traffic"
	"github.com/tapmld/tapmld/mldproto"
)

// outputSpool is how many bytes may gather for one write. Past it, datagrams wait
// in the sockets' queues, and what does not fit there is datagrams_overflowed.
const outputSpool = 256 << 10

// output is where payloads go. The zero value discards them.
type output struct {
	file, directory *traffic.Spool // nil for none
	batch           *traffic.Batch
	notRTP          atomic.Uint64
	terminal        *terminal // nil unless file is one
}

func openOutput(c Config, p *service.Process) (*output, error) {
	o := &output{batch: traffic.NewBatch(c.Batch)}
	open := func(flag string, target traffic.Target, err error) (*traffic.Spool, error) {
		if err != nil {
			return nil, fmt.Errorf("--%s: %w", flag, err)
		}
		spool := p.Spool(flag, target, outputSpool, func(err error) {
			if service.IsBrokenPipe(err) {
				p.Stop() // A player that quits is no failure.
			}
			p.Fail(fmt.Errorf("--%s: %w", flag, err))
		})
		spool.HoldBack(o.batch)
		return spool, nil
	}
	if c.OutputDir != "" {
		target, err := traffic.OpenDirectory(c.OutputDir)
		if o.directory, err = open("output-dir", target, err); err != nil {
			return nil, err
		}
	}
	if c.Output != "" {
		target, err := traffic.OpenFile(c.Output, c.Stdout)
		if o.file, err = open("output", target, err); err != nil {
			return nil, err
		}
	}
	if c.OutputIsTerminal {
		o.terminal = newTerminal(c.Log, p.Fail)
	}
	p.Watch(o.problem)
	return o, nil
}

func (o *output) discards() bool { return o.file == nil && o.directory == nil }

// liftLimits keeps write from waiting, and so one slow target from holding up the other.
func (o *output) liftLimits() {
	for _, spool := range []*traffic.Spool{o.file, o.directory} {
		if spool != nil {
			spool.LiftLimit()
		}
	}
}

// mayWait is false if a write with [traffic.Spool.Add] is in order now. A terminal's
// check may log, and so wait.
func (o *output) mayWait() bool {
	return o.terminal != nil || o.file != nil && o.file.IsFull() || o.directory != nil && o.directory.IsFull()
}

// write takes the duplicates of the socket that has read the datagram.
func (o *output) write(d mldproto.Datagram, port joins.Port, payload []byte, duplicates *traffic.Duplicates, canWait bool) {
	if o.discards() {
		return
	}
	to := d.Destination
	// A unicast datagram belongs to no channel. Playlists often call bare MPEG-TS RTP.
	if port.RTP && to.IsMulticast() && !isTransportStream(payload) {
		media, ok := traffic.RTPPayload(payload)
		if !ok && !traffic.IsRTCP(payload) {
			o.notRTP.Add(1)
		}
		if !ok || duplicates.Seen(time.Now(), d.Source.Addr(), to, payload) {
			return
		}
		payload = media
	}
	if o.file != nil && (o.terminal == nil || o.terminal.admits(payload)) {
		put(o.file, nil, payload, canWait)
	}
	if o.directory != nil && to.IsMulticast() {
		label := traffic.NewLabel(netip.AddrPortFrom(to, port.Number), len(payload))
		put(o.directory, label[:], payload, canWait)
	}
}

func put(spool *traffic.Spool, head, body []byte, canWait bool) {
	if canWait {
		spool.Put(head, body)
	} else {
		spool.Add(head, body)
	}
}

// isTransportStream looks for whole MPEG-TS packets. No RTP header starts with
// their sync byte.
func isTransportStream(payload []byte) bool {
	const packetSize, syncByte = 188, 0x47
	return len(payload) > 0 && payload[0] == syncByte && len(payload)%packetSize == 0
}

func (o *output) problem() *control.Problem {
	if o.notRTP.Load() == 0 {
		return nil
	}
	return &control.Problem{
		Kind: "not_rtp",
		Text: "datagrams of an rtp:// channel were not RTP, and were left out of the output",
		Hint: "if the channel is plain UDP, join it as udp://",
	}
}
