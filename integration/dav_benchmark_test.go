package integration_test

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/tidemark-db/tidemark/internal/testkit/pgtest"
)

// BenchmarkGatewayAgainstApache gives warm rates, and how many times Apache's own they are. Apache checks a password in both modes.
func BenchmarkGatewayAgainstApache(b *testing.B) {
	url, share, _ := apacheWithUsers(b)
	for i := range 1000 {
		// Apache gives a file written in the last second a weak etag.
		name, past := filepath.Join(share, "both", fmt.Sprint("f", i)), time.Now().Add(-time.Hour)
		equal(b, "write", errors.Join(os.WriteFile(name, []byte(noise(4<<10)), 0o644), os.Chtimes(name, past, past)), nil)
	}
	equal(b, "date the folder", os.Chtimes(filepath.Join(share, "both"), settledAt, settledAt), nil)
	for _, mode := range [][]string{{"node", "--origin-user", "alice", "--origin-password", passwordOf("alice")}, {"passthrough"}} {
		p := startProcess(b, append([]string{"--database-url", pgtest.NewDatabase(b), "--origin", url, "--origin-auth"}, mode...)...)
		for _, c := range []davLoad{{"listing", "PROPFIND", "/both/", 8, false}, {"gzipped-listing", "PROPFIND", "/both/", 8, true}, {"file", "GET", "/both/f1", 64, false}} {
			b.Run(mode[0]+"/"+c.name, func(b *testing.B) {
				c.rate(b, p.URL+"/dav", time.Second/2)
				through, direct := c.rate(b, p.URL+"/dav", 3*time.Second), c.rate(b, url, 3*time.Second)
				asked, _ := strconv.Atoi(regexp.MustCompile(`\ntidemark_origin_requests_total (\d+)`).FindStringSubmatch(p.Get("/metrics").Body)[1])
				b.ReportMetric(through, "requests/s")
				b.ReportMetric(through/direct, "times-apache")
				b.ReportMetric(float64(asked), "origin-requests-so-far")
			})
		}
	}
}

type davLoad struct {
	name, method, path string
	callers            int
	// gzip has the callers ask for it, and undo it.
	gzip bool
}

func (l davLoad) rate(b *testing.B, root string, duration time.Duration) float64 {
	web := &http.Client{Transport: &http.Transport{MaxIdleConnsPerHost: l.callers, DisableCompression: !l.gzip}}
	defer web.CloseIdleConnections()
	var calling sync.WaitGroup
	var served atomic.Int64
	began := time.Now()
	for range l.callers {
		calling.Go(func() {
			for ; time.Since(began) < duration; served.Add(1) {
				request, _ := http.NewRequest(l.method, root+l.path, nil)
				request.Header.Set("Depth", "1")
				request.SetBasicAuth("alice", passwordOf("alice"))
				response, err := web.Do(request)
				if err != nil || response.StatusCode/100 != 2 {
					b.Error(response, err)
					return
				}
				_, _ = io.Copy(io.Discard, response.Body)
				response.Body.Close()
			}
		})
	}
	calling.Wait()
	return float64(served.Load()) / time.Since(began).Seconds()
}
