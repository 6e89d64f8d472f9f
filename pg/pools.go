package pg

import (
	"context"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
)

// refusalTerm is how long after a refused connection no other is asked for.
const refusalTerm = time.Second

// pools are a node's connections. When the database will give it no more, as when
// another program has taken them all, its work takes turns on those that it has.
type pools struct {
	general, follow, commit *pgxpool.Pool
	logger                  *slog.Logger

	// lost is when a connection was last found dead.
	lost atomic.Pointer[time.Time]
	// refusal is the last failure to connect.
	refusal atomic.Pointer[refusal]
	// A turn is held by the first of those who wait during a refusal. Writes have their own, since they may wait long.
	readersTurn, writersTurn chan struct{}
	// warned is when the refusal was last logged, in Unix seconds.
	warned   atomic.Int64
	released signal
	// wasReset ends the waiting.
	wasReset signal
}

type refusal struct {
	err error
	at  time.Time
}

func openPools(life context.Context, d *database, logger *slog.Logger) (*pools, error) {
	p := &pools{logger: logger, readersTurn: make(chan struct{}, 1), writersTurn: make(chan struct{}, 1)}
	general := d.config.Copy()
	general.MinConns, general.PingTimeout = max(general.MinConns, 1), time.Second
	general.BeforeConnect = func(_ context.Context, config *pgx.ConnConfig) error {
		d.adapt(config)
		return nil
	}
	general.AfterConnect = d.setUp
	general.ShouldPing = func(_ context.Context, conn pgxpool.ShouldPingParams) bool {
		lost := p.lost.Load()
		return conn.IdleDuration > time.Second || lost != nil && time.Since(*lost) < conn.IdleDuration+time.Millisecond
	}
	single := general.Copy()
	single.MaxConns, single.MinConns, single.MinIdleConns = 1, 1, 0

	var err error
	for pool, config := range map[**pgxpool.Pool]*pgxpool.Config{&p.general: general, &p.follow: single, &p.commit: single.Copy()} {
		if *pool, err = pgxpool.NewWithConfig(life, config); err != nil {
			p.close()
			return nil, fmt.Errorf("set up the connection pool: %w", err)
		}
	}
	return p, nil
}

func (p *pools) all() []*pgxpool.Pool { return []*pgxpool.Pool{p.general, p.commit, p.follow} }

func (p *pools) close() {
	var closing sync.WaitGroup
	for _, pool := range p.all() {
		if pool != nil {
			closing.Go(pool.Close)
		}
	}
	closing.Wait()
}

func (p *pools) reset() {
	for _, pool := range p.all() {
		pool.Reset()
	}
	p.wasReset.raise()
}

// suspectAll has each idle connection tested before its next use. Whatever ended one may have ended them all.
func (p *pools) suspectAll() { p.lost.Store(new(time.Now())) }

// held counts the connections that are open.
func held(pools ...*pgxpool.Pool) (n int32) {
	for _, pool := range pools {
		stat := pool.Stat()
		n += stat.IdleConns() + stat.AcquiredConns()
	}
	return n
}

func (p *pools) refused() bool {
	last := p.refusal.Load()
	return last != nil && time.Since(last.at) < refusalTerm
}

// crowded reports whether the server itself has refused a connection, so lately that one lent since may still be in use.
func (p *pools) crowded() bool {
	last := p.refusal.Load()
	return last != nil && sqlState(last.err) != "" && time.Since(last.at) < queryTimeout+2*followTimeout
}

// acquire returns a connection of a lane's pool or, if that can get none, of another.
func (p *pools) acquire(ctx context.Context, l *lane) (*pgxpool.Conn, error) {
	own, wasReset := l.pool, p.wasReset.wait()
	if !p.refused() || own != p.general && held(own) > 0 {
		if conn, err := p.take(ctx, own); err == nil || !p.worthWaiting(ctx) {
			return conn, err
		}
	}
	turn := p.readersTurn
	if l.isWrite() {
		turn = p.writersTurn
	}
	select {
	case turn <- struct{}{}:
		defer func() { <-turn }()
	case <-wasReset:
		return nil, p.refusal.Load().err
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	for {
		released := p.released.wait()
		if conn := p.takeIdle(ctx, p.lenders(l)); conn != nil {
			p.warn()
			return conn, nil
		}
		if !p.refused() || !p.worthWaiting(ctx) {
			if conn, err := p.take(ctx, own); err == nil || !p.worthWaiting(ctx) {
				return conn, err
			}
		}
		select {
		case <-released:
		case <-time.After(50 * time.Millisecond):
		case <-wasReset:
			return nil, p.refusal.Load().err
		}
	}
}

func (p *pools) worthWaiting(ctx context.Context) bool {
	return ctx.Err() == nil && held(p.all()...) > 0
}

// take may ask the database for a new connection.
func (p *pools) take(ctx context.Context, pool *pgxpool.Pool) (*pgxpool.Conn, error) {
	conn, err := pool.Acquire(ctx)
	if err != nil && ctx.Err() == nil {
		p.refusal.Store(&refusal{err, time.Now()})
		// The database may be down, and the connections that seem to be left dead.
		p.suspectAll()
	}
	return conn, err
}

// lenders are the pools to take a connection from during a refusal. Work that can take
// long gets the follower's only if that is the last, so that loads and streams go on.
func (p *pools) lenders(l *lane) []*pgxpool.Pool {
	switch {
	case l.isWrite() && held(l.pool) > 0:
		return []*pgxpool.Pool{l.pool}
	case (l.isWrite() || l.slots != nil) && held(p.general, p.commit) > 0:
		return []*pgxpool.Pool{p.general, p.commit}
	}
	return p.all()
}

func (p *pools) takeIdle(ctx context.Context, candidates []*pgxpool.Pool) *pgxpool.Conn {
	for _, pool := range candidates {
		if pool.Stat().IdleConns() > 0 {
			if conn, err := p.take(ctx, pool); err == nil {
				return conn
			}
		}
	}
	return nil
}

func (p *pools) release(conn *pgxpool.Conn) {
	conn.Release()
	if p.refused() {
		p.released.raise()
	}
}

func (p *pools) warn() {
	if last, now := p.warned.Load(), time.Now().Unix(); now-last > 60 && p.warned.CompareAndSwap(last, now) {
		p.logger.Warn("the database gives this node no more connections, so work waits for those it has",
			"connections", held(p.all()...), "error", p.refusal.Load().err)
	}
}
