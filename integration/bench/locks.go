package main

import (
	"context"
	"errors"
	"log/slog"
	"sync/atomic"
	"time"

	etcd "go.etcd.io/etcd/client/v3"
	"go.etcd.io/etcd/client/v3/concurrency"

	"github.com/tidemark-db/tidemark/client"
)

// A contender has a connection and a lease of its own. Its lock returns what unlocks.
type contender struct {
	lock  func() (unlock func() error, err error)
	leave func()
}

// contend has 16 rivals take one lock and release it at once.
func contend(join func() contender) result {
	idle := make(chan contender, 16)
	for range cap(idle) {
		r := join()
		defer r.leave()
		idle <- r
	}
	var held atomic.Bool
	return drive(cap(idle), *round, func() error {
		r := <-idle
		defer func() { idle <- r }()
		unlock, err := r.lock()
		if err != nil {
			return err
		} else if held.Swap(true) {
			return errors.New("two rivals hold the lock")
		}
		held.Store(false)
		return unlock()
	})
}

func tidemarkRival(ctx context.Context, node string) contender {
	c, err := client.Open(ctx, client.Options{Servers: []string{node}, CacheSize: -1, Logger: slog.New(slog.DiscardHandler)})
	check(err)
	lease, err := c.Lease(ctx, time.Minute)
	check(err)
	return contender{func() (func() error, error) {
		lock, err := c.Lock(ctx, "lock", lease)
		return func() error { return lock.Unlock(ctx) }, err
	}, func() { check(errors.Join(lease.Revoke(ctx), c.Close())) }}
}

func etcdRival(ctx context.Context, address string) contender {
	c, err := etcd.New(etcd.Config{Endpoints: []string{address}})
	check(err)
	session, err := concurrency.NewSession(c)
	check(err)
	mutex := concurrency.NewMutex(session, "lock")
	return contender{func() (func() error, error) {
		return func() error { return mutex.Unlock(ctx) }, mutex.Lock(ctx)
	}, func() { check(errors.Join(session.Close(), c.Close())) }}
}
