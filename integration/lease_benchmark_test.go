package integration_test

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"math/rand/v2"
	"net/http"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/tidemark-db/tidemark/client"
	"github.com/tidemark-db/tidemark/internal/testkit/pgtest"
	"github.com/tidemark-db/tidemark/internal/testkit/testnode"
	"github.com/tidemark-db/tidemark/internal/wire"
)

func busyNode(b *testing.B) (c testnode.Client, database string) {
	database = pgtest.NewDatabase(b)
	c = startProcess(b, "--database-url", database).Client
	c.HTTP.Transport.(*http.Transport).MaxIdleConnsPerHost = 1024
	return c, database
}

// commitsWhile returns how long the PUTs of some writers took, for as long as a condition held.
func commitsWhile(b *testing.B, c testnode.Client, writers int, holds func() bool) []time.Duration {
	var all sync.WaitGroup
	took := make([][]time.Duration, writers)
	for w := range writers {
		all.Go(func() {
			for holds() {
				took[w] = append(took[w], timed(b, c, "PUT", fmt.Sprint("/v1/objects/other/", rand.IntN(1000)), strings.NewReader("x"), io.Discard))
			}
		})
	}
	all.Wait()
	return slices.Concat(took...)
}

func until(end time.Time) func() bool { return func() bool { return time.Now().Before(end) } }

const benchLeases, renewalPeriod = 10_000, 3 * time.Second

var benchWriters = []int{1, 8, 64}

// evenly calls fn for each lease, spread over a period.
func evenly(fn func(i int)) {
	const callers = 250
	var all sync.WaitGroup
	began := time.Now()
	for first := range callers {
		all.Go(func() {
			for i := first; i < benchLeases; i += callers {
				time.Sleep(time.Until(began.Add(renewalPeriod * time.Duration(i) / benchLeases)))
				fn(i)
			}
		})
	}
	all.Wait()
}

// p99 is that of the commits of one period.
func p99(b *testing.B, c testnode.Client, writers int) float64 {
	return quantile(commitsWhile(b, c, writers, until(time.Now().Add(renewalPeriod))), 0.99)
}

// Each renewal is a request of its own, as from 10,000 programs. The floor is as many requests that do nothing.
func BenchmarkCommitsBesideRenewals(b *testing.B) {
	c, _ := busyNode(b)
	ids := make([]string, benchLeases)
	evenly(func(i int) {
		var reply bytes.Buffer
		var lease wire.Lease
		timed(b, c, "POST", "/v1/leases", strings.NewReader(`{"ttl":"20s"}`), &reply)
		equal(b, "decode", json.Unmarshal(reply.Bytes(), &lease), nil)
		ids[i] = lease.ID
	})
	// beside returns the writers' p99 while a request is made for each lease.
	beside := func(writers int, request func(id string)) float64 {
		var renewing sync.WaitGroup
		began := time.Now()
		renewing.Go(func() { evenly(func(i int) { request(ids[i]) }) })
		took := p99(b, c, writers)
		if renewing.Wait(); time.Since(began) > renewalPeriod*11/10 {
			b.Errorf("the requests took %s", time.Since(began))
		}
		return took
	}
	for _, writers := range benchWriters {
		var renewals, floor []float64
		for range 5 {
			busy := beside(writers, func(id string) { timed(b, c, "POST", "/v1/leases/"+id+"/renew", nil, io.Discard) })
			quiet := p99(b, c, writers)
			bare := beside(writers, func(string) { timed(b, c, "GET", "/healthz", nil, io.Discard) })
			renewals, floor = append(renewals, busy/quiet), append(floor, bare/quiet)
		}
		b.ReportMetric(slices.Sorted(slices.Values(renewals))[2], fmt.Sprintf("p99-ratio-%d-writers", writers))
		b.ReportMetric(slices.Sorted(slices.Values(floor))[2], fmt.Sprintf("floor-%d-writers", writers))
	}
}

func BenchmarkCommitsBesideAGoClientsRenewals(b *testing.B) {
	c, _ := busyNode(b)
	ratios := map[int][]float64{}
	for range 5 {
		holder, err := client.Open(b.Context(), client.Options{Servers: []string{c.URL}, CacheSize: -1, Logger: slog.New(slog.DiscardHandler)})
		equal(b, "open", err, nil)
		leases := make([]*client.Lease, benchLeases)
		evenly(func(i int) {
			var err error
			leases[i], err = holder.Lease(b.Context(), 3*renewalPeriod)
			equal(b, "grant", err, nil)
		})
		busy := map[int]float64{}
		for _, writers := range benchWriters {
			busy[writers] = p99(b, c, writers)
		}
		evenly(func(i int) {
			equal(b, "a lease", errors.Join(leases[i].Context().Err(), leases[i].Revoke(b.Context())), nil)
		})
		_ = holder.Close()
		for _, writers := range benchWriters {
			ratios[writers] = append(ratios[writers], busy[writers]/p99(b, c, writers))
		}
	}
	for writers, all := range ratios {
		b.ReportMetric(slices.Sorted(slices.Values(all))[2], fmt.Sprintf("p99-ratio-%d-writers", writers))
	}
}

// Each key has a commit, and so a lease and a deletion, of its own.
func BenchmarkExpiryOfManyKeysInOneSecond(b *testing.B) {
	const keys, together = 100_000, 500
	c, database := busyNode(b)
	quiet := commitsWhile(b, c, 4, until(time.Now().Add(3*time.Second)))
	due := time.Now().Add(30 * time.Second)
	for first := 0; first < keys; first += together {
		commits := make([]string, together)
		for i := range commits {
			commits[i] = writesUnder(fmt.Sprintf(`"ttl":"%s"`, time.Until(due)), fmt.Sprint("timed/", first+i))
		}
		timed(b, c, "POST", "/v1/commits", strings.NewReader(`{"commits":[`+strings.Join(commits, ",")+`]}`), io.Discard)
	}
	equal(b, "keys written", count(b, database, "key_leases"), keys)
	time.Sleep(time.Until(due))
	var gone atomic.Bool
	go func() {
		defer gone.Store(true)
		for !strings.Contains(c.Get("/metrics").Want(200).Body, fmt.Sprint("tidemark_lease_expiries_total ", keys)) && time.Since(due) < 5*time.Minute {
			time.Sleep(200 * time.Millisecond)
		}
	}()
	busy := commitsWhile(b, c, 4, func() bool { return !gone.Load() })
	b.ReportMetric(time.Since(due).Seconds(), "s-until-gone")
	equal(b, "keys left", testnode.Decode[wire.Usage](c.Get("/v1/usage?prefix=timed/")).Keys, 0)
	b.ReportMetric(quantile(quiet, 0.99)*1000, "p99-ms-before")
	b.ReportMetric(quantile(busy, 0.99)*1000, "p99-ms-meanwhile")
}

func BenchmarkLatenessOfExpiry(b *testing.B) {
	c, _ := busyNode(b)
	due := map[string]time.Time{}
	for i := range 50 {
		lease := testnode.Decode[wire.Lease](c.Post("/v1/leases", fmt.Sprintf(`{"ttl":"%dms"}`, 1000+97*i)))
		putUnder(c, lease.ID, lease.ID).Want(201)
		due[lease.ID] = lease.ExpiresAt
	}
	commitsWhile(b, c, 8, until(time.Now().Add(6*time.Second)))
	var late []time.Duration
	for key, at := range due {
		late = append(late, awaitDeletion(b, c, key).Time().Sub(at))
	}
	b.ReportMetric(quantile(late, 0)*1000, "least-ms")
	b.ReportMetric(quantile(late, 1)*1000, "most-ms")
}
