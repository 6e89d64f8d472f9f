package client_test

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"testing"
	"time"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/client"
	"github.com/tidemark-db/tidemark/internal/settings"
	"github.com/tidemark-db/tidemark/internal/testkit/pgtest"
	"github.com/tidemark-db/tidemark/internal/testkit/testnode"
	"github.com/tidemark-db/tidemark/internal/testkit/testproxy"
	"github.com/tidemark-db/tidemark/internal/wire"
)

func newLease(t testing.TB, c *client.Client, ttl time.Duration) *client.Lease {
	t.Helper()
	lease, err := c.Lease(patient(t), ttl)
	must(t, err)
	return lease
}

func awaitEnd(t testing.TB, ctx context.Context, cause error) {
	t.Helper()
	testnode.Eventually(t, "the context ends", func() bool { return ctx.Err() != nil })
	if !errors.Is(context.Cause(ctx), cause) {
		t.Errorf("it ended with %v, want %v", context.Cause(ctx), cause)
	}
}

func TestLeaseOutlivesItsTTLWhileItsNodeHangsAndEndsBeforeTheStoreEndsIt(t *testing.T) {
	t.Parallel()
	n := testnode.New(t)
	first, second := proxied(t, n), proxied(t, n)
	c := connect(t, client.Options{}, first.Address(), second.Address())
	lease := newLease(t, c, 3*time.Second)
	written, err := c.Commit(t.Context(), client.Commit{Writes: []client.Write{{Key: "k", Lease: lease.ID()}}})
	must(t, err)

	first.Set(testproxy.Drop)
	testnode.Eventually(t, "its first ttl is over", func() bool { return time.Since(written.Time()) > 3*time.Second })
	must(t, lease.Context().Err())

	second.Set(testproxy.Drop)
	testnode.Eventually(t, "the key is deleted", func() bool { return n.Get("/v1/objects/k").Status == 404 })
	same(t, "its context had ended", errors.Is(context.Cause(lease.Context()), tidemark.ErrLeaseEnded), true)
}

func TestLeaseEndsWhenRevokedByAnyoneOrWithItsClient(t *testing.T) {
	t.Parallel()
	n := testnode.New(t)
	options := client.Options{Name: "leases", CacheDir: t.TempDir()}
	c := open(t, options, n.URL)
	own, robbed, left := newLease(t, c, time.Hour), newLease(t, c, 3*time.Second), newLease(t, c, time.Hour)
	_, err := c.Commit(t.Context(), client.Commit{Writes: []client.Write{
		{Key: "own", Lease: own.ID()}, {Key: "left", Lease: left.ID(), ContentType: "a/b"}, {Key: "timed", TTL: time.Hour},
	}})
	must(t, err)
	leaseOf := func(key tidemark.Key) string {
		o, err := c.Load(t.Context(), key)
		must(t, err)
		return o.ContentType + " " + o.Lease
	}
	same(t, "a key's lease", leaseOf("own"), "application/octet-stream "+own.ID())
	same(t, "a ttl's", leaseOf("timed"), "application/octet-stream "+n.Get("/v1/objects/timed").Header.Get(wire.HeaderLease))
	leaseOf("left")

	must(t, own.Revoke(t.Context()))
	must(t, own.Revoke(t.Context()))
	same(t, "its key", text(c.Load(t.Context(), "own")), "deleted")
	same(t, "a write that names it", outcome(c.Commit(t.Context(), client.Commit{Writes: []client.Write{{Key: "k", Lease: own.ID()}}})), "lease_ended")
	same(t, "a lock under it", outcome(c.Lock(t.Context(), "k", own)), "lease_ended")
	n.Do("DELETE", "/v1/leases/"+robbed.ID(), "").Want(200)
	awaitEnd(t, robbed.Context(), tidemark.ErrLeaseEnded)
	same(t, "too short a ttl", outcome(c.Lease(t.Context(), time.Millisecond)), "invalid_request")

	must(t, c.Close())
	awaitEnd(t, left.Context(), client.ErrClosed)
	c = open(t, options, n.URL)
	same(t, "from the cache's file", fmt.Sprint(leaseOf("left"), c.Stats().Hits), fmt.Sprint("a/b "+left.ID(), 1))
}

func TestManyLeasesShareTheirRenewalsWithinANodesLimit(t *testing.T) {
	t.Parallel()
	n := testnode.New(t, func(s *settings.Node) { s.MaxKeys = 3 })
	c := open(t, client.Options{}, n.URL)
	leases := make([]*client.Lease, 40)
	var granting sync.WaitGroup
	for i := range leases {
		granting.Go(func() { leases[i] = newLease(t, c, 6*time.Second) })
	}
	granting.Wait()
	expiry := func(l *client.Lease) time.Time {
		return testnode.Decode[wire.Lease](n.Get("/v1/leases/" + l.ID())).ExpiresAt
	}
	n.Do("DELETE", "/v1/leases/"+leases[0].ID(), "").Want(200)
	unrenewed := time.Now().Add(6 * time.Second)
	for _, l := range leases[1:] {
		testnode.Eventually(t, "each is renewed", func() bool { return expiry(l).After(unrenewed) })
		must(t, l.Context().Err())
	}
	awaitEnd(t, leases[0].Context(), tidemark.ErrLeaseEnded)
}

func TestLostHistoryEndsTheLeasesWhoseReleasedLocksItBringsBack(t *testing.T) {
	t.Parallel()
	n := testnode.New(t)
	clients := []*client.Client{open(t, client.Options{}, n.URL), open(t, client.Options{CacheSize: -1}, n.URL)}
	leases := []*client.Lease{newLease(t, clients[0], time.Hour), newLease(t, clients[1], time.Hour)}
	locks := []*client.Lock{take(t, clients[0], "a", leases[0]), take(t, clients[1], "b", leases[1])}
	for _, lock := range locks {
		must(t, lock.Unlock(t.Context()))
	}
	pgtest.LoseHistory(t, n.Database, locks[1].Token())
	for i, lease := range leases {
		awaitEnd(t, lease.Context(), tidemark.ErrLeaseEnded)
		must(t, lease.Revoke(t.Context()))
		take(t, clients[i], []tidemark.Key{"a", "b"}[i], newLease(t, clients[i], time.Hour))
	}
}
