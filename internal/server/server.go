// Package server puts a node together, runs it, and takes it apart in order.
package server

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"slices"
	"sync"
	"time"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/httpapi"
	"github.com/tidemark-db/tidemark/internal/auth"
	"github.com/tidemark-db/tidemark/internal/metrics"
	"github.com/tidemark-db/tidemark/internal/objects"
	"github.com/tidemark-db/tidemark/internal/replica"
	"github.com/tidemark-db/tidemark/internal/settings"
	"github.com/tidemark-db/tidemark/internal/webdav/gateway"
	"github.com/tidemark-db/tidemark/internal/webdav/ledger"
	"github.com/tidemark-db/tidemark/invalidations"
	"github.com/tidemark-db/tidemark/pg"
	"github.com/tidemark-db/tidemark/resourcecache"
)

// Server is a running node.
type Server struct {
	settings *settings.Node
	logger   *slog.Logger
	url      string
	failed   chan error
	// signed is nil without --jwt-keys.
	signed *auth.Signed
	// closers undo the steps of Start, and run last to first.
	closers []func()
}

// Start opens the database and begins to serve. ctx governs starting only.
func Start(ctx context.Context, node *settings.Node, logger *slog.Logger) (_ *Server, err error) {
	if err := node.Check(); err != nil {
		return nil, err
	}
	s := &Server{settings: node, logger: logger, failed: make(chan error, 2)}
	defer func() {
		if err != nil {
			s.Close()
		}
	}()
	// What is quick to fail comes before the database, which may be slow to start.
	tlsConfig, err := newTLSConfig(&node.Access, logger)
	if err != nil {
		return nil, err
	}
	if node.JWTKeys != "" {
		if s.signed, err = auth.NewSigned(&node.Access, logger); err != nil {
			return nil, err
		}
		s.background(s.signed.Run)
	}
	listener, err := s.listen(ctx, "--listen", node.Listen)
	if err != nil {
		return nil, err
	}
	config, err := s.assemble(ctx)
	if err != nil {
		return nil, err
	}
	if node.PprofListen != "" {
		if err := s.serveProfiles(ctx); err != nil {
			return nil, err
		}
	}

	api := httpapi.New(config)
	s.url = "http://" + listener.Addr().String()
	if tlsConfig != nil {
		s.url, listener = "https://"+listener.Addr().String(), tls.NewListener(listener, tlsConfig)
	}
	s.serve(listener, api)
	s.onClose(func() { api.Drain(node.ShutdownTimeout) })
	logger.Info("serving", "url", s.url, "name", node.Name, "store_id", config.Follower.View().StoreID, "read_only", config.Store.ReadOnly())
	return s, nil
}

// assemble starts everything that the API serves.
func (s *Server) assemble(ctx context.Context) (httpapi.Config, error) {
	node := s.settings
	config := httpapi.Config{Settings: node, Version: Version(), Metrics: metrics.New(), Logger: s.logger}
	store, closeStore, err := OpenStore(ctx, node.Database, false, pg.Config{
		ReadOnly: node.ReadOnly, TransactionTimeout: node.TransactionTimeout, Logger: s.logger, MaxLeases: node.MaxLeases,
		OnExpiry: func(leases int) { config.Metrics.Expiries.Add(float64(leases)) },
		OnBatch: func(sent, committed int) {
			config.Metrics.BatchSize.Observe(float64(sent))
			config.Metrics.Commits.Add(float64(committed))
		},
	})
	if err != nil {
		return config, err
	}
	s.onClose(closeStore)
	follower, err := invalidations.Follow(ctx, store, invalidations.Config{
		Policy:       invalidations.Policy{QueueSize: node.InvalidationQueueSize, Age: node.InvalidationAge},
		PollInterval: node.PollInterval, NoListen: node.NoListen, Logger: s.logger,
	})
	if err != nil {
		return config, err
	}
	s.onClose(follower.Close)
	config.Store, config.Follower, config.Objects = store, follower, objects.NewReader(store, follower, int64(node.NodeCacheSize))
	s.onClose(config.Objects.Close)
	config.Replica = replica.New(store, follower)
	s.onClose(config.Replica.Close)

	config.Resources = resourcecache.New(store, follower, node)
	s.onClose(config.Resources.Close)
	s.every(node.CacheSweepInterval, "sweep", store, func(ctx context.Context) error {
		_, err := config.Resources.Sweep(ctx)
		return err
	})

	config.Ledger = ledger.New(store, follower, config.Resources, int64(node.CacheMemory)/16)
	s.onClose(config.Ledger.Close)
	if node.Origin != "" {
		config.Gateway, err = gateway.New(ctx, gateway.Config{
			Settings: node, Store: store, Follower: follower, Cache: config.Resources, Ledger: config.Ledger, Logger: s.logger,
		})
		if err != nil {
			return config, err
		}
		s.onClose(config.Gateway.Close)
		config.Metrics.Counter("origin_requests_total", "Requests sent to the WebDAV origin.", nil, config.Gateway.Origin.Requests.Load)
	}

	for _, space := range []tidemark.Space{tidemark.Bodies, tidemark.Properties, tidemark.Children} {
		config.Metrics.Cache(string(space), func() (hits, misses uint64) { return config.Resources.Stats(space) })
	}
	config.Metrics.Cache("objects", config.Objects.CacheStats)
	config.Metrics.Gauge("follower_lag_seconds", "Time since the database last confirmed that this node had the whole log.",
		func() float64 { return follower.Lag().Seconds() })
	config.Metrics.Gauge("last_tid", "How far this node has followed the log.", func() float64 { return float64(follower.View().TID) })
	config.Metrics.Gauge("subscribers", "Open streams and long-polls.", func() float64 { return float64(follower.Subscribers()) })
	config.Metrics.Counter("resets_total", "Times this node found its history void and dropped its caches.", nil,
		func() uint64 { return follower.View().Epoch })

	s.background(func(ctx context.Context) {
		store.ExpireLeases(ctx, func(stats pg.LeaseStats) {
			config.Metrics.Leases.Set(float64(stats.Renewable))
			config.Metrics.ExpiryLag.Set(stats.Lag.Seconds())
		})
	})
	s.every(node.MaintenanceInterval, "collect", store, store.Collect)
	s.every(node.MaintenanceInterval, "pack", store, func(ctx context.Context) error { return s.pack(ctx, store) })
	config.Authenticate, err = s.authenticator(store)
	return config, err
}

func (s *Server) authenticator(store *pg.Store) (func(*http.Request) (*auth.Grant, error), error) {
	switch s.settings.Auth {
	case "token":
		tokens := auth.NewTokens(context.Background(), store)
		s.background(tokens.Run)
		if s.signed != nil {
			return s.signed.Or(tokens.Authenticate), nil
		}
		return tokens.Authenticate, nil
	case "mtls":
		certificates, err := auth.NewCertificates(s.settings.TLSClientRole)
		return certificates.Authenticate, err
	}
	return nil, nil
}

func (s *Server) listen(ctx context.Context, flag, address string) (net.Listener, error) {
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", address)
	if err != nil {
		return nil, fmt.Errorf("%w: choose another address with %s", err, flag)
	}
	s.onClose(func() { _ = listener.Close() })
	return listener, nil
}

func (s *Server) serve(listener net.Listener, handler http.Handler) {
	web := &http.Server{
		Handler: handler, ReadHeaderTimeout: s.settings.StallTimeout, IdleTimeout: 2 * time.Minute, MaxHeaderBytes: 256 << 10,
		ErrorLog: slog.NewLogLogger(s.logger.Handler(), slog.LevelWarn),
	}
	var serving sync.WaitGroup
	serving.Go(func() {
		if err := web.Serve(listener); !errors.Is(err, http.ErrServerClosed) {
			s.failed <- err
		}
	})
	s.onClose(func() {
		ctx, cancel := context.WithTimeout(context.Background(), s.settings.ShutdownTimeout)
		defer cancel()
		if web.Shutdown(ctx) != nil {
			s.logger.Warn("cutting off requests that outlasted --shutdown-timeout")
			_ = web.Close()
		}
		serving.Wait()
	})
}

func (s *Server) onClose(closer func()) { s.closers = append(s.closers, closer) }

// URL is where the node serves.
func (s *Server) URL() string { return s.url }

// Failed yields an error if the node can no longer accept connections.
func (s *Server) Failed() <-chan error { return s.failed }

// Close ends streams, lets requests finish, and then lets go of the database.
func (s *Server) Close() {
	for _, closer := range slices.Backward(s.closers) {
		closer()
	}
	s.closers = nil
}
