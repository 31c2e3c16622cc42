package wire

import "github.com/tapmld/tapmld/mldproto/internal/addr"

// MTU is the largest packet that a link takes.
type MTU int

// NewMTU brings a link's MTU into the range where a message with one source
// fits and its length can be written down.
func NewMTU(link uint32) MTU {
	return MTU(min(max(link, EnvelopeSize+reportHeaderSize+recordHeaderSize+addrSize), 65535))
}

// QuerySources returns how many sources fit in one Query (§5.1.10).
func (mtu MTU) QuerySources() int {
	return (int(mtu) - EnvelopeSize - queryHeaderSize) / addrSize
}

// RecordSources returns how many sources fit in a Report of one record.
func (mtu MTU) RecordSources() int { return mtu.Room(&Message{Type: ReportV2}) }

// RecordsPerReport returns how many records of that many sources fit in one
// Report.
func (mtu MTU) RecordsPerReport(sources int) int {
	return mtu.recordSpace() / (recordHeaderSize + addrSize*sources)
}

// MinReports returns the number of Reports that so many records, with so many
// sources in all, need if they leave no gaps.
func (mtu MTU) MinReports(records, sources int) int {
	return (recordHeaderSize*records + addrSize*sources + mtu.recordSpace() - 1) / mtu.recordSpace()
}

// Room returns how many sources one more record in m can have, or -1 if not
// even an empty record fits.
func (mtu MTU) Room(m *Message) int {
	free := int(mtu) - m.Size() - recordHeaderSize
	if free < 0 {
		return -1
	}
	return free / addrSize
}

func (mtu MTU) recordSpace() int { return int(mtu) - EnvelopeSize - reportHeaderSize }

// Packer holds records until they have found room in Reports (§5.2.15). The
// zero value is empty.
type Packer struct {
	waiting Message
	next    int
}

// Add queues a record. Sources must be sorted, so that a list that has to be
// cut is cut to the same sources each time.
func (p *Packer) Add(t RecordType, group addr.Addr, sources []addr.Addr) {
	p.waiting.AddRecord(t, group, sources)
}

// Empty reports whether no record waits.
func (p *Packer) Empty() bool { return len(p.waiting.Records) == 0 }

// Fill moves records into the Report m, in order, and reports whether all of
// them went.
func (p *Packer) Fill(m *Message, mtu MTU) bool {
	most := mtu.RecordSources()
	for ; p.next < len(p.waiting.Records); p.next++ {
		r, room := &p.waiting.Records[p.next], mtu.Room(m)
		if r.Type.Excludes() && len(r.Sources) > most {
			// A router would take each part of a split exclude list for the whole.
			r.Sources = r.Sources[:most]
		}
		if len(r.Sources) <= room {
			m.AddRecord(r.Type, r.Group, r.Sources)
			continue
		}
		if len(r.Sources) > most && room > 0 {
			m.AddRecord(r.Type, r.Group, r.Sources[:room])
			r.Sources = r.Sources[room:]
		}
		return false
	}
	clear(p.waiting.Records) // They point into the list of sources.
	p.waiting.Records, p.waiting.Sources, p.next = p.waiting.Records[:0], addr.Reuse(p.waiting.Sources), 0
	return true
}
