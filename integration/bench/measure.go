package main

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"
)

// result is one round of one side.
type result struct{ rate, p50, p99 float64 }

func summarize(latencies []time.Duration, over time.Duration) result {
	slices.Sort(latencies)
	at := func(q float64) float64 { return latencies[int(q*float64(len(latencies)-1))].Seconds() * 1000 }
	return result{float64(len(latencies)) / over.Seconds(), at(0.5), at(0.99)}
}

func median(results []result) result {
	of := func(field func(result) float64) float64 {
		values := make([]float64, len(results))
		for i, r := range results {
			values[i] = field(r)
		}
		slices.Sort(values)
		return values[len(values)/2]
	}
	return result{of(func(r result) float64 { return r.rate }), of(func(r result) float64 { return r.p50 }), of(func(r result) float64 { return r.p99 })}
}

// drive has each caller repeat an operation for a time. Any failure ends the benchmark.
func drive(callers int, d time.Duration, operation func() error) result {
	var group errgroup.Group
	latencies, began := make([][]time.Duration, callers), time.Now()
	for i := range callers {
		group.Go(func() (err error) {
			for at := time.Now(); err == nil && at.Sub(began) < d; at = time.Now() {
				err = operation()
				latencies[i] = append(latencies[i], time.Since(at))
			}
			return err
		})
	}
	check(group.Wait())
	return summarize(slices.Concat(latencies...), time.Since(began))
}

var noise = func() []byte {
	data := make([]byte, 16<<20)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data)
	return data
}()

// newValue returns 1 KiB that does not compress.
func newValue() []byte { return noise[rand.IntN(len(noise)-1024):][:1024] }

const keys = 10_000

func key(i int) string { return fmt.Sprintf("k/%05d", i%keys) }

func anyKey() string { return key(rand.IntN(keys)) }

var web = &http.Client{Transport: &http.Transport{MaxIdleConnsPerHost: 128, DisableCompression: true}}

func request(ctx context.Context, method, target string, body []byte) error {
	r, err := http.NewRequestWithContext(ctx, method, "http://"+target, bytes.NewReader(body))
	if err != nil {
		return err
	}
	response, err := web.Do(r)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	if _, err := io.Copy(io.Discard, response.Body); err != nil || response.StatusCode/100 == 2 {
		return err
	}
	return fmt.Errorf("%s %s: %s", method, target, response.Status)
}
