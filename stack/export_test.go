package stack

// These let tests advance the time.
var (
	NewWithClock        = newWithClock
	NewGatewayWithClock = newGatewayWithClock
)
