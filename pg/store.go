// Package pg is all of Tidemark's SQL: commit, load, the log, blobs and pack.
//
// It is a part of the server. Programs that use a store want package client.
//
// Failures that a caller should pass on to a user are [tidemark.Error] values.
// Reads are bounded by a tid the caller has seen, and fail with [ErrRewound]
// if the database no longer has it.
package pg

import (
	"cmp"
	"context"
	"crypto/rand"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/internal/batch"
)

// Config says which database to use, and how.
type Config struct {
	// URL is a PostgreSQL connection URL or key=value string.
	URL string
	// ReadOnly refuses every write, migrations included.
	ReadOnly bool
	// TransactionTimeout is how long a vote holds its locks; 30 s if zero.
	TransactionTimeout time.Duration
	// MaxLeases bounds the store's renewable leases, unless it is zero.
	MaxLeases int
	// OnExpiry, if set, is told how many leases this node has just removed because their time was up.
	OnExpiry func(leases int)
	// OnBatch, if set, is told how many transactions each batch held and how many it committed.
	OnBatch func(sent, committed int)
	// Logger defaults to slog.Default().
	Logger *slog.Logger
}

// Store is a node's access to the database. It is safe for concurrent use.
type Store struct {
	config   Config
	database *database
	pools    *pools
	lanes
	routines *routines

	commits  *batch.Group[*submission]
	onCommit atomic.Pointer[func(Committed)]
	unlocked signal
	// args is used by one batch at a time.
	args batchArgs

	grants, renewals *batch.Group[*leaseCall]

	// node tells this node's notifications from those of others.
	node string
	// alone is set while this node listens, and knows of no other that does.
	alone atomic.Bool
	// news holds a request for an announcement.
	news chan struct{}

	expiredBlobs, expiredRequests, expiredVotes *expiryIndex

	// away is set while Follow fails, so that other calls fail at once.
	away    atomic.Bool
	standby atomic.Bool
	// hadNews is set if Follow last found transactions.
	hadNews atomic.Bool
	// pageLength is how many entries of the log to ask for; 0 for the most.
	pageLength atomic.Int64

	// life ends on Close. Shared work runs under it, never under one caller's context.
	life    context.Context
	end     context.CancelFunc
	workers sync.WaitGroup
}

// Open connects to the database, migrates it, and installs this release's routines.
func Open(ctx context.Context, config Config) (_ *Store, err error) {
	config.TransactionTimeout = cmp.Or(config.TransactionTimeout, 30*time.Second)
	config.Logger = cmp.Or(config.Logger, slog.Default())
	s := &Store{config: config, node: rand.Text(), news: make(chan struct{}, 1)}
	s.expiredBlobs, s.expiredRequests, s.expiredVotes = newExpiryIndex(), newExpiryIndex(), newExpiryIndex()
	s.commits, s.grants, s.renewals = batch.New(s.commitAll), batch.New(s.grantAll), batch.New(s.renewAll)

	if s.database, err = findDatabase(ctx, config); err != nil {
		return nil, err
	}
	s.routines = newRoutines(s.database.schema)
	if err := s.migrate(ctx, config.ReadOnly); err != nil {
		return nil, err
	}
	if err := s.installRoutines(ctx); err != nil {
		return nil, err
	}
	s.life, s.end = context.WithCancel(context.WithoutCancel(ctx))
	if s.pools, err = openPools(s.life, s.database, config.Logger); err != nil {
		s.end()
		return nil, err
	}
	s.lanes = newLanes(s.pools)
	s.workers.Go(s.announceNews)
	return s, nil
}

// Close ends the work in flight and disconnects.
func (s *Store) Close() {
	s.end()
	// A pool waits long for connections to a database that has gone silent.
	impatient := time.AfterFunc(time.Second, s.database.sockets.closeAll)
	defer impatient.Stop()
	s.commits.Wait()
	s.grants.Wait()
	s.renewals.Wait()
	s.workers.Wait()
	s.pools.close()
}

// ReadOnly reports whether writes are refused: by configuration, or because the
// database was a standby when last followed.
func (s *Store) ReadOnly() bool { return s.config.ReadOnly || s.standby.Load() }

// Writable returns the error that any write would get now, if there is one.
func (s *Store) Writable() error {
	switch {
	case s.away.Load():
		return errAway
	case s.ReadOnly():
		return errReadOnly
	}
	return nil
}

// ResetStoreID gives the store a new id, which makes every cache start afresh.
func (s *Store) ResetStoreID(ctx context.Context) (id string, err error) {
	err = s.run(ctx, s.writes, query(`UPDATE store SET store_id = DEFAULT RETURNING store_id`).into(&id))
	return id, err
}

// Secret returns a random text that is the same for all nodes, and that no route shows.
func (s *Store) Secret(ctx context.Context) (secret string, err error) {
	err = s.run(ctx, s.loads, query(`SELECT secret FROM store_secret`).into(&secret))
	return secret, err
}

var (
	errAway     = tidemark.ErrUnavailable.Errorf("this node cannot reach its database: try again shortly, or try another node")
	errReadOnly = tidemark.ErrReadOnly.Errorf("this node is read-only: send writes to a node on the primary database")
)
