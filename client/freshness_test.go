package client_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/tidemark-db/tidemark/client"
	"github.com/tidemark-db/tidemark/internal/testkit/testnode"
	"github.com/tidemark-db/tidemark/internal/testkit/testproxy"
)

func TestMaxStalenessTrustsAQuietServerButNotASilentOne(t *testing.T) {
	t.Parallel()
	const limit = 1500 * time.Millisecond
	for _, transport := range transports {
		t.Run(transport, func(t *testing.T) {
			t.Parallel()
			n, ctx := testnode.New(t, withoutHeartbeats), patient(t)
			g := newGate(t, n, transport)
			n.Put("k", "v")
			c := connect(t, client.Options{MaxStaleness: limit, Timeout: time.Hour}, g.url)
			m := mirror(t, c, "")
			stale := func() string {
				loaded, err := c.Load(ctx, "k")
				must(t, err)
				got, _ := m.Get("k")
				return fmt.Sprint(loaded.Stale, got.Stale)
			}
			quiet := time.Now()
			testnode.Eventually(t, "both are fresh after a quiet time", func() bool { return stale() == "false false" && time.Since(quiet) > limit })

			g.link.Set(testproxy.Hold)
			silent := time.Now()
			for range m.Changes(ctx) {
				if m.Stale() {
					break
				}
			}
			testnode.Eventually(t, "the limit has passed", func() bool { return time.Since(silent) > limit })
			same(t, "in silence", stale(), "true true")
			same(t, "the loop was told", ctx.Err(), nil)
			g.link.Set(testproxy.None)
			testnode.Eventually(t, "both are fresh again", func() bool { return stale() == "false false" })
		})
	}
}

func TestBacklogIsNoProofOfFreshness(t *testing.T) {
	t.Parallel()
	n := testnode.New(t, withoutHeartbeats)
	r := newRelay(t, n)
	m := mirror(t, connect(t, client.Options{MaxStaleness: 300 * time.Millisecond}, r.url), "")
	r.stream.Rate.Store(50 << 10)
	const keys = 12
	for i := range keys {
		n.Put(fmt.Sprint(i), strings.Repeat("x", 10<<10))
	}
	written, late := time.Now(), 0
	for range m.Changes(patient(t)) {
		overdue, stale := time.Since(written) > 300*time.Millisecond, m.Stale()
		if m.Len() == keys {
			break
		} else if overdue {
			late++
			same(t, "stale while old writes arrive", stale, true)
		}
	}
	t.Log(late, "turns came late")
	r.stream.Rate.Store(0)
	testnode.Eventually(t, "it has caught up", func() bool { return m.Len() == keys && !m.Stale() })
}
