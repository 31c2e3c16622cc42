package stack

// NewWithClock lets tests advance the time.
var NewWithClock = newWithClock
