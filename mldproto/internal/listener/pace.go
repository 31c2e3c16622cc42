package listener

import (
	"time"

	"github.com/tapmld/tapmld/mldproto/internal/sched"
)

// Anyone on the link can send Queries, and one General Query can draw
// thousands of Reports (§10.1). So answers come out of a token bucket that
// holds a second's worth. While it is empty, they wait and merge.

// v1ReportsPerToken lets a full table be reported in MLDv1, where a Report
// names a single group, within the default response interval.
const v1ReportsPerToken = 8

func (l *Listener) answerCost() time.Duration {
	cost := time.Second / time.Duration(l.config.MaxAnswerRate)
	if l.IsV1() {
		return cost / v1ReportsPerToken
	}
	return cost
}

func (l *Listener) nextAnswerAllowed() sched.Time {
	return l.answersPaidUntil.Add(l.answerCost() - time.Second)
}

func (l *Listener) payForAnswer(now sched.Time) {
	l.answersPaidUntil = max(l.answersPaidUntil, now).Add(l.answerCost())
	if l.nextAnswerAllowed() > now {
		l.Stats.AnswerRateLimit++
	}
}
