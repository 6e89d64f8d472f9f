package pg

import (
	"testing"
	"time"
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
