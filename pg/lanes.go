package pg

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/jackc/pgerrcode"
	"github.com/jackc/pgx/v5/pgxpool"
)

const (
	// followTimeout decides how soon a silent database counts as away.
	followTimeout = 4 * time.Second
	queryTimeout  = 15 * time.Second
)

// lane is a kind of work, and its share of the connections.
type lane struct {
	pool *pgxpool.Pool
	// slots bounds the connections that the lane uses at a time, unless it is nil.
	slots  chan struct{}
	effect effect
}

type effect int

const (
	readsOnly effect = iota
	// hints are writes that may be lost. They wait for neither the disk nor a standby, and not long for a lock.
	hints
	// repeatable writes leave the same state if they run twice.
	repeatable
	// atMostOnce writes are sent again only if they are known to have done nothing.
	atMostOnce
)

func (l *lane) isWrite() bool { return l.effect >= repeatable }

// lanes keep one kind of work from starving another. Scans can be slow, and writes
// wait for as long as a standby is away, but some connections are always left for loads.
type lanes struct {
	loads, scans, hints, writes *lane
	// Following and committing have a connection each.
	following, committing *lane
	// Grants and renewals share a connection, since they share a lock. Revocations count as writes, and pruning as a scan.
	granting, renewing, revoking, pruning *lane
}

func newLanes(p *pools) lanes {
	size := int(p.general.Config().MaxConns)
	writers, leasing := make(chan struct{}, max(size/2-1, 1)), make(chan struct{}, 1)
	scanners := make(chan struct{}, max(size/3, 1))
	return lanes{
		loads:      &lane{pool: p.general},
		scans:      &lane{pool: p.general, slots: scanners},
		pruning:    &lane{pool: p.general, slots: scanners},
		hints:      &lane{pool: p.general, effect: hints},
		writes:     &lane{pool: p.general, slots: writers, effect: repeatable},
		granting:   &lane{pool: p.general, slots: leasing, effect: atMostOnce},
		renewing:   &lane{pool: p.general, slots: leasing, effect: repeatable},
		revoking:   &lane{pool: p.general, slots: writers, effect: atMostOnce},
		following:  &lane{pool: p.follow},
		committing: &lane{pool: p.commit, effect: atMostOnce},
	}
}

// run sends statements as one transaction, and returns an error for users.
func (s *Store) run(ctx context.Context, l *lane, statements ...statement) error {
	if l.effect == hints {
		statements = slices.Insert(statements, 0, query(`SELECT set_config('synchronous_commit', 'off', true), set_config('lock_timeout', '1s', true)`))
	}
	return s.do(ctx, l, queryTimeout, func(ctx context.Context, conn *session) error { return conn.send(ctx, statements...) })
}

// do calls fn with a session, and once more if that fails in a way that is safe
// and worth repeating. A write that may have been made gives [tidemark.ErrOutcomeUnknown].
func (s *Store) do(ctx context.Context, l *lane, timeout time.Duration, fn func(context.Context, *session) error) error {
	if err := s.Writable(); err != nil && (l.effect != readsOnly || errors.Is(err, errAway)) {
		return err
	}
	bounded, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	var doubt error
	for attempt := 1; ; attempt++ {
		err := s.try(bounded, l, fn)
		if err == nil {
			return nil
		}
		if l.isWrite() && mayHaveCommitted(err) {
			doubt = err
		}
		mayRepeat := attempt == 1 && (doubt == nil || l.effect == repeatable) && bounded.Err() == nil && !s.away.Load()
		if mayRepeat && lacksRoutine(err) {
			if err = s.reinstallRoutines(bounded); err == nil {
				continue
			}
		} else if mayRepeat && (isConnectionLoss(err) || pgerrcode.IsTransactionRollback(sqlState(err))) {
			continue
		}
		if doubt != nil {
			return s.outcomeUnknown(ctx, doubt)
		}
		return s.explain(ctx, err)
	}
}

// try calls fn once.
func (s *Store) try(ctx context.Context, l *lane, fn func(context.Context, *session) error) error {
	if l.slots != nil {
		select {
		case l.slots <- struct{}{}:
			defer func() { <-l.slots }()
		case <-ctx.Done():
			return unsentError{ctx.Err()}
		}
	}
	pooled, err := s.pools.acquire(ctx, l)
	if err != nil {
		return unsentError{err}
	}
	defer s.pools.release(pooled)

	conn := sessionOf(pooled.Conn().PgConn())
	conn.waitWasCut = false
	err = fn(ctx, conn)
	switch code := sqlState(err); {
	case conn.conn.IsClosed():
		s.pools.suspectAll()
	case conn.waitWasCut:
		return errWaitWasCut
	case code == pgerrcode.QueryCanceled && ctx.Err() != nil:
		return ctx.Err()
	case code == pgerrcode.ReadOnlySQLTransaction && l.effect != hints:
		// Only a new connection can find a new primary, or that the database takes writes again.
		hangUp(ctx, conn.conn)
	}
	return err
}
