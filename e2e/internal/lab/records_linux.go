package lab

import (
	"net/netip"

	"github.com/gopacket/gopacket/layers"
)

// RecordType is the type of a Report's record.
type RecordType = layers.MLDv2MulticastAddressRecordType

// The records that tell of a change.
const (
	ToInclude = layers.MLDv2MulticastAddressRecordTypeChangeToIncludeMode
	ToExclude = layers.MLDv2MulticastAddressRecordTypeChangeToExcludeMode
	Allow     = layers.MLDv2MulticastAddressRecordTypeAllowNewSources
)

// Record is a record to build.
type Record struct {
	Type    RecordType
	Group   netip.Addr
	Sources []netip.Addr
}

// ReportOf returns the frame of a Report with these records, however long it is.
func ReportOf(from netip.Addr, records ...Record) []byte {
	body := new(layers.MLDv2MulticastListenerReportMessage)
	for _, r := range records {
		record := layers.MLDv2MulticastAddressRecord{RecordType: r.Type, MulticastAddress: r.Group.AsSlice()}
		for _, source := range r.Sources {
			record.SourceAddresses = append(record.SourceAddresses, source.AsSlice())
		}
		body.MulticastAddressRecords = append(body.MulticastAddressRecords, record)
	}
	return mld(from, netip.MustParseAddr("ff02::16"), layers.ICMPv6TypeMLDv2MulticastListenerReportMessageV2, body)
}
