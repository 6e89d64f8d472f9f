package client_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/client"
	"github.com/tidemark-db/tidemark/internal/auth"
	"github.com/tidemark-db/tidemark/internal/settings"
	"github.com/tidemark-db/tidemark/internal/testkit/testnode"
)

func TestClientWithPrefixesCachesOnlyThoseAndLoadsTheRest(t *testing.T) {
	t.Parallel()
	for _, transport := range transports {
		t.Run(transport, func(t *testing.T) {
			t.Parallel()
			n, ctx := testnode.New(t, withoutHeartbeats), patient(t)
			c := connect(t, client.Options{Prefixes: []string{"a/", "b/"}}, newGate(t, n, transport).url)
			fill(t, c, "a/k", "out")
			must(t, c.Sync(ctx))
			cursor := c.Stats().Cursor
			for _, value := range []string{"1", "2"} {
				n.Put("out", value)
				same(t, "a key outside", text(c.Load(ctx, "out")), value)
			}
			same(t, "the cursor", c.Stats().Cursor, cursor)
			same(t, "a key inside", fmt.Sprint(text(c.Load(ctx, "a/k")), " ", c.Stats().Hits), "a/k 1")

			runs := 0
			_, err := c.Update(ctx, func(tx *client.Tx) error {
				if runs++; runs == 1 {
					n.Put("out", "3")
				}
				seen := text(tx.Load(ctx, "out"))
				same(t, "in a snapshot", seen, fmt.Sprint(runs+1))
				tx.Put("b/k", []byte(seen))
				return nil
			})
			must(t, err)
			same(t, "updated", text(c.Load(ctx, "b/k")), "3")

			_, err = c.DeleteRange(ctx, client.Range{Prefix: "out"}, tidemark.Annotation{})
			must(t, err)
			hits := c.Stats().Hits
			testnode.Eventually(t, "it hits after a write outside", func() bool { return text(c.Load(ctx, "a/k")) == "a/k" && c.Stats().Hits > hits })
		})
	}
}

func TestCacheReopenedWithOtherPrefixesIsNotStale(t *testing.T) {
	t.Parallel()
	n, ctx, dir := testnode.New(t), patient(t), t.TempDir()
	visit := func(prefixes ...string) string {
		c := open(t, client.Options{Name: "c", CacheDir: dir, Prefixes: prefixes}, n.URL)
		defer c.Close()
		return fmt.Sprint(text(c.Load(ctx, "a")), " ", text(c.Load(ctx, "b")), " hits ", c.Stats().Hits)
	}
	n.Put("a", "1")
	same(t, "all", visit(), "1 not_found hits 0")
	n.Put("b", "1")
	same(t, "a", visit("a"), "1 1 hits 1")
	same(t, "all again", visit(), "1 1 hits 1")
	n.Put("a", "2")
	same(t, "b", visit("b"), "2 1 hits 1")
	same(t, "a again", visit("a"), "2 1 hits 0")
}

func TestLocksOutsideThePrefixesWork(t *testing.T) {
	t.Parallel()
	n := testnode.New(t, func(s *settings.Node) { s.Auth = "token" })
	token := n.NewToken(auth.Write, "team/")
	options := client.Options{Token: token, Prefixes: []string{"team/data/"}}
	holder, waiter := open(t, options, n.URL), open(t, options, n.URL)
	same(t, "a lock outside the token", outcome(holder.Lock(patient(t), "l", newLease(t, holder, testnode.Patience))), "forbidden")
	lock, lease, taken := take(t, holder, "team/l", newLease(t, holder, testnode.Patience)), newLease(t, waiter, testnode.Patience), make(chan string, 1)
	go func() { taken <- outcome(waiter.Lock(patient(t), "team/l", lease)) }()
	testnode.Eventually(t, "it waits", func() bool {
		return strings.Contains(shown(holder.Scan(patient(t), client.Query{Prefix: "team/l"}, 0)), "#waiting")
	})
	must(t, lock.Unlock(patient(t)))
	same(t, "the waiter's outcome", <-taken, "")
}

func TestOptionsThatCannotWorkAreRefused(t *testing.T) {
	t.Parallel()
	n := testnode.New(t)
	for _, options := range []client.Options{{MirrorSize: -1}, {MaxStaleness: -1}, {MaxStaleness: 5}, {Prefixes: make([]string, 256)}, {Prefixes: []string{"\xff"}}} {
		options.Servers = []string{n.URL}
		same(t, "refused", outcome(client.Open(t.Context(), options)) != "", true)
	}
}
