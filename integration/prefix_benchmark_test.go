package integration_test

import (
	"flag"
	"fmt"
	"io"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/tidemark-db/tidemark/internal/testkit/pgtest"
	"github.com/tidemark-db/tidemark/internal/testkit/testnode"
)

var listedKeys = flag.Int("listed-keys", 1_000_000, "keys in the larger store of the benchmark of pages; at least 20000")

// The nodes run in this process, so what it allocates during a request is the node's, and a little for the client.
func BenchmarkPagesAmongAMillionKeysAgainstHundredThousand(b *testing.B) {
	const rounds = 200
	type store struct {
		*testnode.Node
		keys int
	}
	fill := func(keys int) store {
		n := filled(b, keys, keys)
		for i := range 100 {
			n.Put(fmt.Sprintf("folder%03d/k", i), "x")
		}
		return store{n, keys}
	}
	large, small := fill(*listedKeys), fill(*listedKeys/10)
	// Pages of 1,000 keys begin all over the store.
	page := func(query string, offset int) func(store, int) (path, body string) {
		return func(s store, i int) (string, string) {
			return fmt.Sprintf("/v1/objects?prefix=k/&%s=k/%07d", query, offset+i*(s.keys-1000)/rounds), ""
		}
	}
	for name, request := range map[string]func(s store, i int) (path, body string){
		"plain":     page("start", 0),
		"desc":      page("order=desc&end", 1000),
		"values":    page("values=true&start", 0),
		"delimiter": func(store, int) (string, string) { return "/v1/objects?delimiter=/", "" },
		"smallRange": func(store, int) (string, string) {
			return "/v1/commit", guarded("k/00000", pgtest.FirstTID+100, "other")
		},
		"shortLog": func(s store, _ int) (string, string) { return "/v1/commit", guarded("k/", lastTID(s.Node), "other") },
	} {
		on := func(s store, allocated *float64) func(int) time.Duration {
			return func(i int) time.Duration {
				method := "GET"
				path, body := request(s, i)
				if body != "" {
					method = "POST"
				}
				var before, after runtime.MemStats
				runtime.ReadMemStats(&before)
				took := timed(b, s.Client, method, path, strings.NewReader(body), io.Discard)
				runtime.ReadMemStats(&after)
				*allocated += float64(after.TotalAlloc - before.TotalAlloc)
				return took
			}
		}
		var byLarge, bySmall float64
		inLarge, inSmall := medians(rounds, on(large, &byLarge), on(small, &bySmall))
		b.ReportMetric(inLarge*1000, name+"-ms")
		b.ReportMetric(inLarge/inSmall, name+"-ratio")
		b.ReportMetric(byLarge/bySmall, name+"-alloc-ratio")
	}
}
