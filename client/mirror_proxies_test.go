package client_test

import (
	"errors"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/client"
	"github.com/tidemark-db/tidemark/internal/settings"
	"github.com/tidemark-db/tidemark/internal/testkit/testnode"
	"github.com/tidemark-db/tidemark/internal/testkit/testproxy"
)

// router passes each request on to the address that route returns, which is empty if route has answered it.
func router(t *testing.T, route func(http.ResponseWriter, *http.Request) string) string {
	s := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if to := route(w, r); to != "" {
			p := httputil.NewSingleHostReverseProxy(&url.URL{Scheme: "http", Host: strings.TrimPrefix(to, "http://")})
			p.ErrorLog = log.New(io.Discard, "", 0)
			p.ServeHTTP(w, r)
		}
	}))
	t.Cleanup(s.Close)
	return s.URL
}

func TestALoadInAWatchSeesTheTransactionAlsoUnderOtherPrefixes(t *testing.T) {
	t.Parallel()
	n, ctx := testnode.New(t), patient(t)
	link := proxied(t, n)
	address := router(t, func(_ http.ResponseWriter, r *http.Request) string {
		if strings.HasSuffix(r.URL.Path, "/stream") && r.URL.Query().Get("prefix") != "jobs/" {
			return link.Address()
		}
		return n.URL
	})
	since := n.Put("data/k", "data/k")
	c := connect(t, client.Options{Prefixes: []string{"data/"}}, address)
	same(t, "before", text(c.Load(ctx, "data/k")), "data/k")
	link.Set(testproxy.Hold)
	defer link.Set(testproxy.None)
	n.Post("/v1/commit", `{"writes":[{"key":"data/k","text":"new"},{"key":"jobs/1","text":""}]}`).Want(200)
	err := c.Watch(ctx, client.WatchOptions{Since: &since, Prefixes: []string{"jobs/"}}, func(tidemark.Transaction) error {
		same(t, "in the callback", text(c.Load(ctx, "data/k")), "new")
		return io.EOF
	})
	same(t, "the watch's end", errors.Is(err, io.EOF), true)
}

func TestOnlyAWritableNodeConfirmsACopyWhenABalancerTurns(t *testing.T) {
	t.Parallel()
	for _, transport := range []string{"events", "long-poll"} {
		t.Run(transport, func(t *testing.T) {
			t.Parallel()
			n, ctx := testnode.New(t), patient(t)
			n.Put("k", "v")
			reader := testnode.Start(t, n.Database, func(s *settings.Node) { s.ReadOnly = true })
			g := newGate(t, n, transport)
			c := connect(t, client.Options{ReadOnlyFallback: true}, g.url)
			m := mirror(t, c, "")
			same(t, "before", text(c.Load(ctx, "k")), "v")
			g.node.Store(&reader.URL)
			must(t, c.Sync(ctx))
			o, err := c.Load(ctx, "k")
			same(t, "stale", fmt.Sprint(m.Stale(), o.Stale, err), "true true <nil>")
		})
	}
}

func TestAMirrorOutlastsAProxysRefusal(t *testing.T) {
	t.Parallel()
	n := testnode.New(t)
	link := proxied(t, n)
	var refusals atomic.Int32
	c := connect(t, client.Options{}, router(t, func(w http.ResponseWriter, r *http.Request) string {
		if r.URL.Query().Has("snapshot") && refusals.Add(-1) >= 0 {
			http.Error(w, "no", http.StatusForbidden)
			return ""
		}
		return link.Address()
	}))
	m := mirror(t, c, "")
	refusals.Store(4)
	link.Set(testproxy.Refuse)
	n.Put("k", "v")
	link.Set(testproxy.None)
	awaitMirrored(t, m, "k=v")
}

func TestASnapshotThatAProxyHoldsBackIsAskedForRarelyAndWithinTheTimeout(t *testing.T) {
	t.Parallel()
	n := testnode.New(t)
	var asked atomic.Int32
	g := newGate(t, n, "long-poll")
	g.node.Store(new(router(t, func(_ http.ResponseWriter, r *http.Request) string {
		if !r.URL.Query().Has("snapshot") || asked.Add(1) > 1 && r.URL.Query().Get("prefix") == "once/" {
			return n.URL
		}
		<-r.Context().Done()
		return ""
	})))
	c := connect(t, client.Options{Timeout: 4 * time.Second}, g.url)
	mirror(t, c, "once/")
	asked.Store(0)
	_, err := c.Mirror(patient(t), "")
	same(t, "it fails, having asked for few", fmt.Sprint(errors.Is(err, tidemark.ErrUnavailable), asked.Load() <= 4), "true true")
}
