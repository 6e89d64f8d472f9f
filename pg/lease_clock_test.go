package pg

import (
	"testing"
	"time"

	"github.com/tidemark-db/tidemark/internal/testkit/pgtest"
)

func TestJumpsOfTheDatabasesClockAreToldFromTimeThatPassed(t *testing.T) {
	const ms, hour = time.Millisecond, time.Hour
	began := time.Now()
	reading := func(sent, took, clock, at, skew time.Duration) clockReading {
		return clockReading{sent: began.Add(sent), received: began.Add(sent + took), clock: clock.Microseconds(), at: at.Microseconds(), skew: skew.Microseconds()}
	}
	earlier := reading(0, 0, 0, 0, 0)
	for name, c := range map[string]struct {
		now  clockReading
		want time.Duration
	}{
		"a turn":                             {reading(200*ms, ms, 201*ms, 0, 0), 0},
		"a slow reading":                     {reading(200*ms, 5*time.Second, 5*time.Second, 0, 0), 0},
		"an outage, with clocks that drift":  {reading(hour, ms, hour+time.Second, 0, 0), 0},
		"forward":                            {reading(200*ms, ms, hour+200*ms, 0, 0), hour},
		"a little forward":                   {reading(200*ms, ms, 300*ms, 0, 0), 100 * ms},
		"back":                               {reading(200*ms, ms, 200*ms-hour, 0, 0), -hour},
		"forward, and dealt with":            {reading(200*ms, ms, hour+200*ms, hour+100*ms, hour), 0},
		"dealt with by a more careful node":  {reading(200*ms, ms, hour+200*ms, hour+100*ms, hour+time.Second), 0},
		"back, dealt with, and forward":      {reading(200*ms, ms, 200*ms, 100*ms-hour, -hour), hour},
		"this node slept, and others didn't": {reading(200*ms, ms, hour, hour-100*ms, 0), 0},
	} {
		equal(t, name, time.Duration(c.now.jumpSince(earlier))*time.Microsecond, c.want)
	}
	equal(t, "a node's first reading", reading(0, ms, hour, 0, 0).jumpSince(clockReading{}), 0)
}

// The renewals that were made during a stall would otherwise be charged for the time before them.
func TestLeaseClockIsNotMovedOnAReadingFromBeforeAStall(t *testing.T) {
	t.Parallel()
	database := pgtest.NewDatabase(t)
	s := open(t, database)
	for age, want := range map[time.Duration]bool{time.Minute: false, -time.Minute: false, 0: true} {
		var moved bool
		at, reading := pgtest.Value[int64](t, database, "SELECT at FROM lease_clock"), time.Now().Add(-age).UnixMicro()
		must(t, s.run(t.Context(), s.renewing, s.routines.call(moveClockSQL, at, reading, 0, 0, true).into(&moved)))
		equal(t, age.String(), moved, want)
	}
}
