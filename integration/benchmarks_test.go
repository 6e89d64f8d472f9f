package integration_test

import (
	"crypto/sha256"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/tidemark-db/tidemark/internal/resource"
	"github.com/tidemark-db/tidemark/internal/testkit/pgtest"
	"github.com/tidemark-db/tidemark/internal/testkit/testnode"
)

// Each benchmark here makes its own comparison once: run them with -benchtime 1x.

// timed makes a request that must succeed, with none of the test client's checks.
func timed(b *testing.B, c testnode.Client, method, path string, body io.Reader, reply io.Writer) time.Duration {
	began := time.Now()
	request, _ := http.NewRequest(method, c.URL+path, body)
	response, err := (&http.Client{Transport: c.HTTP.Transport}).Do(request)
	if err == nil {
		_, err = io.Copy(reply, response.Body)
		response.Body.Close()
	}
	if err != nil || response.StatusCode/100 != 2 {
		b.Error(method, path, response, err)
	}
	return time.Since(began)
}

func quantile(samples []time.Duration, q float64) float64 {
	slices.Sort(samples)
	return samples[int(q*float64(len(samples)-1))].Seconds()
}

// medians alternates between two operations.
func medians(rounds int, one, other func(i int) time.Duration) (float64, float64) {
	var ones, others []time.Duration
	for i := range rounds {
		ones, others = append(ones, one(i)), append(others, other(i))
	}
	return quantile(ones, 0.5), quantile(others, 0.5)
}

// memory reads a field of a process's status, in KiB.
func (p *process) memory(b *testing.B, field string) float64 {
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", p.cmd.Process.Pid))
	if err != nil {
		b.Skip("needs Linux's /proc")
	}
	kib, _ := strconv.ParseFloat(string(regexp.MustCompile(field + `:\s*(\d+)`).FindSubmatch(status)[1]), 64)
	return kib
}

func BenchmarkGiBValue(b *testing.B) {
	p := startProcess(b, "--database-url", pgtest.NewDatabase(b))
	idle, sent, got := p.memory(b, "VmRSS"), sha256.New(), sha256.New()
	in := timed(b, p.Client, "PUT", "/v1/objects/k", io.TeeReader(io.LimitReader(rand.NewChaCha8([32]byte{}), 1<<30), sent), io.Discard)
	out := timed(b, p.Client, "GET", "/v1/objects/k", nil, got)
	equal(b, "checksum", got.Sum(nil), sent.Sum(nil))
	b.ReportMetric((p.memory(b, "VmHWM")-idle)/1024, "added-MiB")
	b.ReportMetric(1024/in.Seconds(), "in-MiB/s")
	b.ReportMetric(1024/out.Seconds(), "out-MiB/s")
}

func BenchmarkIdleSubscribers(b *testing.B) {
	const subscribers = 10_000
	p := startProcess(b, "--database-url", pgtest.NewDatabase(b))
	idle := p.memory(b, "VmRSS")
	for range subscribers {
		p.Subscribe("")
	}
	b.ReportMetric((p.memory(b, "VmHWM")-idle)/subscribers, "KiB/subscriber")
}

func filled(b *testing.B, revisions, keys int) *testnode.Node {
	n := testnode.New(b)
	n.Stop()
	pgtest.Fill(b, n.Database, revisions, keys)
	pgtest.Exec(b, n.Database, "CHECKPOINT")
	return testnode.Start(b, n.Database, replayLimits(100, 100*365*24*time.Hour))
}

func BenchmarkCommitsDuringPack(b *testing.B) {
	n, value := filled(b, 1_010_000, 10_000), noise(1<<10)
	p99During := func(work func()) float64 {
		var over atomic.Bool
		var writers sync.WaitGroup
		samples := make([][]time.Duration, 4)
		for w := range samples {
			writers.Go(func() {
				for i := 0; !over.Load(); i++ {
					samples[w] = append(samples[w], timed(b, n.Client, "PUT", fmt.Sprint("/v1/objects/w/", w, "/", i), strings.NewReader(value), io.Discard))
				}
			})
		}
		work()
		over.Store(true)
		writers.Wait()
		return quantile(slices.Concat(samples...), 0.99)
	}
	alone := p99During(func() { time.Sleep(5 * time.Second) })
	packing := p99During(func() {
		b.ReportMetric(timed(b, n.Client, "POST", "/v1/pack", strings.NewReader(`{"before":"2024-01-01"}`), io.Discard).Seconds(), "pack-s")
	})
	equal(b, "revisions left", count(b, n.Database, "revisions WHERE key LIKE 'k/%'"), 10_000)
	b.ReportMetric(alone*1000, "alone-p99-ms")
	b.ReportMetric(packing/alone, "p99-ratio")
}

func BenchmarkPropertyHitAgainstObjectLoad(b *testing.B) {
	n, properties := testnode.New(b), map[string]string{}
	for i := range 20 {
		properties[fmt.Sprint("{http://example.com/ns}name", i)] = "a value of some length"
	}
	body := toJSON(resource.PropertiesBody{Properties: properties})
	n.Do("PUT", "/v1/cache/properties/k", body).Want(200)
	n.Put("k", body)
	get := func(path string) func(int) time.Duration {
		return func(int) time.Duration { return timed(b, n.Client, "GET", path, nil, io.Discard) }
	}
	hit, load := medians(5000, get("/v1/cache/properties/k"), get("/v1/objects/k"))
	b.ReportMetric(hit/load, "ratio")
}

func BenchmarkAddingANameToAFolderOf50000(b *testing.B) {
	n, names := testnode.New(b), make([]string, 50_000)
	for i := range names {
		names[i] = fmt.Sprintf("document-%05d.txt", i)
	}
	n.Do("PUT", "/v1/cache/children/large?_lenient", toJSON(resource.ChildrenBody{Names: names})).Want(200)
	n.Do("PUT", "/v1/cache/children/small", `{"names":[]}`).Want(200)
	add := func(id string) func(int) time.Duration {
		return func(i int) time.Duration {
			return timed(b, n.Client, "PATCH", "/v1/cache/children/"+id, strings.NewReader(fmt.Sprintf(`{"add":["a%d"]}`, i)), io.Discard)
		}
	}
	large, small := medians(30, add("large"), add("small"))
	b.ReportMetric(large*1000, "ms")
	b.ReportMetric(large/small, "ratio-to-empty")
}

func BenchmarkMillionRevisionsAgainstHundredThousand(b *testing.B) {
	large, small := filled(b, 1_000_000, 100_000), filled(b, 100_000, 10_000)
	for name, c := range map[string]struct {
		rounds int
		method string
		path   func(i int) string
	}{
		"load":       {2000, "GET", func(i int) string { return fmt.Sprintf("/v1/objects/k/%07d", i*5) }},
		"loadBefore": {2000, "GET", func(i int) string { return fmt.Sprintf("/v1/objects/k/%07d?before=%d", i*5, pgtest.FirstTID+50_000) }},
		"commit":     {2000, "PUT", func(i int) string { return fmt.Sprintf("/v1/objects/k/%07d", i*5+1) }},
		"replay":     {15, "GET", func(int) string { return since(pgtest.FirstTID+50_000) + "&limit=10000" }},
	} {
		on := func(n *testnode.Node) func(int) time.Duration {
			return func(i int) time.Duration { return timed(b, n.Client, c.method, c.path(i), nil, io.Discard) }
		}
		inLarge, inSmall := medians(c.rounds, on(large), on(small))
		b.ReportMetric(inLarge/inSmall, name+"-ratio")
	}
}

func BenchmarkLoadBeforeAmong100000RevisionsAgainst10(b *testing.B) {
	among := func(revisions int) func(int) time.Duration {
		n := filled(b, revisions, 1)
		return func(int) time.Duration {
			return timed(b, n.Client, "GET", fmt.Sprint("/v1/objects/k/0000000?before=", pgtest.FirstTID+1+rand.IntN(revisions-1)), nil, io.Discard)
		}
	}
	many, few := medians(2000, among(100_000), among(10))
	b.ReportMetric(many/few, "ratio")
}
