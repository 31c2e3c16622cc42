package tapdev

import (
	"testing"
	"time"
)

func TestTheLengthOfAPause(t *testing.T) {
	const ms = time.Millisecond
	for name, c := range map[string]struct {
		gap        time.Duration
		frames     int
		rung, want time.Duration
	}{
		"a stream":                {gap: ms, frames: 1, want: 10 * ms},
		"a slow stream":           {gap: 21 * ms, frames: 1},
		"a fast stream":           {gap: 10 * ms, frames: 128, want: 5 * ms},
		"a flood":                 {gap: ms, frames: 65},
		"soon after an MLD frame": {gap: ms, frames: 1, rung: ms},
	} {
		now := time.Now()
		r := reader{last: now.Add(-c.gap), after: now.Add(c.rung)}
		if got := r.pace(now, c.frames, 10*ms); got != c.want {
			t.Errorf("%s: got %v, want %v", name, got, c.want)
		}
	}
}
