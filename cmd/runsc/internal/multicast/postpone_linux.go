package multicast

// postponed belongs to the goroutine that loads a checkpoint.
var postponed []func() error

// Postpone keeps work for FinishLoad. While gVisor loads a checkpoint its clock blocks,
// and making a NIC reads the clock.
func Postpone(work func() error) { postponed = append(postponed, work) }

// FinishLoad does the postponed work, if there is any. The clock must be running.
func FinishLoad() error {
	all := postponed
	postponed = nil
	for _, work := range all {
		if err := work(); err != nil {
			return err
		}
	}
	return nil
}
