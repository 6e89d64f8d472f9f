package pg

import (
	"context"
	"time"
)

const (
	// clockTurn is how often a node looks at the lease clock. lease_time depends on it.
	clockTurn = 200 * time.Millisecond
	// While only keys with a ttl are waiting, the clock is moved this often. That bounds what a node takes
	// for a jump when it is its own clock that has stood still, as in a paused virtual machine.
	idleTurn = 10 * time.Second
	// markTurn is how often the marks are raised while no lease ends.
	markTurn = 2 * time.Second
)

// clockReading is the database's clock and the lease clock, in microseconds, as they were between two moments of the node's own.
type clockReading struct {
	sent, received time.Time
	clock, lastTID int64
	// at is when the lease clock last moved, and skew what it has left out of the database's time.
	at, skew int64
}

// jumpSince returns how far the database's clock has jumped since an earlier reading, beyond what the lease clock has left
// out or been moved past. In doubt it gives the most that it can have jumped forward, so that no lease ends early.
func (r clockReading) jumpSince(earlier clockReading) int64 {
	if earlier.sent.IsZero() {
		return 0
	}
	least, most := r.sent.Sub(earlier.received).Microseconds(), r.received.Sub(earlier.sent).Microseconds()
	// Two machines' clocks differ a little in their rates.
	tolerance := 20_000 + most/1000
	then := earlier.clock - earlier.skew
	passed, counted := r.clock-r.skew-then, r.at-r.skew-then
	// Time that another node has left out stays so, or the two could correct each other for ever.
	if passed > most+tolerance && counted <= most+tolerance || passed < least-tolerance && r.skew == earlier.skew {
		return passed - least
	}
	return 0
}

// clockKeeper moves the lease clock for one node. It checks the database's clock against the node's monotonic one, which nobody sets.
type clockKeeper struct {
	store *Store
	// trusted is the last reading that showed no jump left to deal with.
	trusted clockReading
	marked  time.Time
	// failing tells that the last move failed.
	failing bool
}

const leaseClockSQL = `
	WITH present AS MATERIALIZED (SELECT clock_tid() AS clock)
	SELECT p.clock, coalesce((SELECT tid FROM transactions ORDER BY tid DESC LIMIT 1), 0), c.at, c.at - c.elapsed, c.leases,
	       coalesce((SELECT l.deadline FROM any_lease('elapsed') l), (SELECT l.deadline FROM any_lease('retry') l)) IS NOT NULL,
	       greatest((SELECT c.served_now - d.deadline FROM leases_due('served', c.served_now, 1) d),
	                (SELECT c.elapsed_now - d.deadline FROM leases_due('elapsed', c.elapsed_now, 1) d),
	                (SELECT 0 FROM leases_due('retry', c.elapsed_now, 1)))
	FROM present p, lease_time(p.clock) c`

const moveClockSQL = `CALL move_lease_clock($1::jsonb, $2::bigint, $3::bigint, $4::bigint, $5::bigint, $6::boolean)`

// turn moves the clock if any lease needs that, so a store without leases is written to only after a jump. It reports whether expire_leases has work to do.
func (k *clockKeeper) turn(ctx context.Context) (_ *LeaseStats, work bool, err error) {
	s := k.store
	var stats LeaseStats
	var hasTTLs bool
	var overdue *int64
	r := clockReading{sent: time.Now()}
	// Waiting for one table while it has others, it would deadlock a restore.
	err = s.run(ctx, s.loads, query(`SELECT set_config('lock_timeout', '200ms', true)`),
		s.routines.query(leaseClockSQL).into(&r.clock, &r.lastTID, &r.at, &r.skew, &stats.Renewable, &hasTTLs, &overdue))
	if r.received = time.Now(); err != nil {
		return nil, false, err
	}
	jump, gap := r.jumpSince(k.trusted), time.Duration(r.clock-r.at)*time.Microsecond
	if overdue != nil && jump == 0 {
		stats.Lag = time.Duration(*overdue) * time.Microsecond
	}
	needed := jump != 0 || overdue != nil || gap < 0 || hasTTLs && gap >= idleTurn || stats.Renewable > 0 && gap >= clockTurn/2
	if !needed || s.ReadOnly() {
		k.trusted = r
		return &stats, false, nil
	}
	var moved bool
	err = s.run(ctx, s.renewing, s.routines.call(moveClockSQL, r.at, r.clock, jump, k.trusted.lastTID, !k.failing).into(&moved))
	if k.failing = err != nil; jump == 0 {
		k.trusted = r
	} else if err == nil && moved {
		s.config.Logger.Warn("the database's clock has jumped, which leases will not count", "by", time.Duration(jump)*time.Microsecond)
	}
	if work = err == nil && (overdue != nil || time.Since(k.marked) >= markTurn); work {
		k.marked = time.Now()
	}
	return &stats, work, err
}
