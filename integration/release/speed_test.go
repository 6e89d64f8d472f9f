package release_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"math/rand/v2"
	"net/http"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/client"
	"github.com/tidemark-db/tidemark/internal/testkit/pgtest"
)

// contender is the nodes of one version, on a database of their own.
type contender struct {
	urls   []string
	web    *http.Client
	client *client.Client
}

var kibibyte = []byte(large(0)[:1<<10])

func anyKey() tidemark.Key { return tidemark.Key(fmt.Sprint("key/", rand.IntN(10_000))) }

// request takes any answer but a server's error, since conditions may fail and keys be absent.
func (c contender) request(method string, body []byte, header http.Header) error {
	request, err := http.NewRequest(method, c.urls[rand.IntN(len(c.urls))]+"/v1/objects/"+string(anyKey()), bytes.NewReader(body))
	if err != nil {
		return err
	}
	request.Header = header
	response, err := c.web.Do(request)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	if _, err = io.Copy(io.Discard, response.Body); response.StatusCode >= 500 {
		return errors.New(response.Status)
	}
	return err
}

func (c contender) commit(keys int) error {
	writes, first := make([]client.Write, keys), anyKey()
	for i := range writes {
		writes[i] = client.Write{Key: tidemark.Key(fmt.Sprint(first, "/", i)), Value: kibibyte}
	}
	_, err := c.client.Commit(context.Background(), client.Commit{Writes: writes})
	return err
}

func (c contender) updateOneKey() error {
	ctx := context.Background()
	found, err := c.client.Load(ctx, "hot")
	if err == nil {
		_, err = c.client.Commit(ctx, client.Commit{Writes: []client.Write{{Key: "hot", Value: kibibyte}}, Reads: map[tidemark.Key]tidemark.TID{"hot": found.TID}})
	}
	if errors.Is(err, tidemark.ErrConflict) {
		return nil
	}
	return err
}

// BenchmarkAgainstTheRelease reports the rate of the working tree as a share of the released version's,
// as the median of alternating rounds. Run it with -benchtime 1x.
func BenchmarkAgainstTheRelease(b *testing.B) {
	released, current := binaries(b)
	put := func(c contender) error { return c.request("PUT", kibibyte, http.Header{}) }
	for _, row := range []struct {
		name           string
		nodes, callers int
		work           func(contender) error
	}{
		{"PUT, 1 client", 1, 1, put},
		{"PUT, 64 clients", 1, 64, put},
		{"PUT, 64 clients on 2 nodes", 2, 64, put},
		{"conditional PUT, 64 clients", 1, 64, func(c contender) error { return c.request("PUT", kibibyte, http.Header{"If-Match": {"*"}}) }},
		{"Go client, 1 goroutine", 1, 1, func(c contender) error { return c.commit(1) }},
		{"Go client, 64 goroutines", 1, 64, func(c contender) error { return c.commit(1) }},
		{"100 keys, 8 goroutines", 1, 8, func(c contender) error { return c.commit(100) }},
		{"one hot key, 64 goroutines", 1, 64, contender.updateOneKey},
		{"GET, 1 client", 1, 1, func(c contender) error { return c.request("GET", nil, http.Header{}) }},
	} {
		b.Run(row.name, func(b *testing.B) {
			old, now := newContender(b, released, row.nodes), newContender(b, current, row.nodes)
			ratios := make([]float64, 21)
			for i := range ratios {
				var rates [2]float64
				for _, side := range [...]int{i % 2, 1 - i%2} {
					rates[side] = rate(b, row.callers, [...]contender{now, old}[side], row.work)
				}
				ratios[i] = rates[0] / rates[1]
			}
			slices.Sort(ratios)
			b.ReportMetric(ratios[len(ratios)/2], "ratio")
		})
	}
}

func newContender(b *testing.B, version binary, nodes int) contender {
	c, database := contender{web: &http.Client{Transport: &http.Transport{MaxIdleConnsPerHost: 64}}}, pgtest.NewDatabase(b)
	b.Cleanup(c.web.CloseIdleConnections)
	for range nodes {
		c.urls = append(c.urls, version.serve(b, "--database-url", database).URL)
	}
	var err error
	c.client, err = client.Open(b.Context(), client.Options{Servers: c.urls, CacheSize: -1, Logger: slog.New(slog.DiscardHandler)})
	must(b, err)
	b.Cleanup(func() { _ = c.client.Close() })

	all := []client.Write{{Key: "hot"}}
	for i := range 9_999 {
		all = append(all, client.Write{Key: tidemark.Key(fmt.Sprint("key/", i)), Value: kibibyte})
	}
	_, err = c.client.Commit(b.Context(), client.Commit{Writes: all})
	must(b, err)
	return c
}

func rate(b *testing.B, callers int, c contender, work func(contender) error) float64 {
	var group errgroup.Group
	var done atomic.Int64
	began := time.Now()
	for range callers {
		group.Go(func() (err error) {
			for ; err == nil && time.Since(began) < 250*time.Millisecond; done.Add(1) {
				err = work(c)
			}
			return err
		})
	}
	must(b, group.Wait())
	return float64(done.Load()) / time.Since(began).Seconds()
}
