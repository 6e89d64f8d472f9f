package client_test

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"iter"
	"log"
	"log/slog"
	"maps"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/client"
	"github.com/tidemark-db/tidemark/internal/auth"
	"github.com/tidemark-db/tidemark/internal/settings"
	"github.com/tidemark-db/tidemark/internal/testkit/pgtest"
	"github.com/tidemark-db/tidemark/internal/testkit/testnode"
	"github.com/tidemark-db/tidemark/internal/testkit/testproxy"
	"github.com/tidemark-db/tidemark/pg"
)

func mirror(t testing.TB, c *client.Client, prefix string) *client.Mirror {
	t.Helper()
	m, err := c.Mirror(patient(t), prefix)
	must(t, err)
	return m
}

// mirrored gives a mirror's keys and values, and whether it is stale.
func mirrored(m *client.Mirror) string {
	var words []string
	for o := range m.All() {
		words = append(words, fmt.Sprintf("%s=%s", o.Key, o.Value))
	}
	if m.Stale() {
		words = append(words, "(stale)")
	}
	return strings.Join(words, " ")
}

func awaitMirrored(t testing.TB, m *client.Mirror, want string) {
	t.Helper()
	testnode.Eventually(t, "the mirror has "+want, func() bool { return mirrored(m) == want })
}

// transports are the ways in which a gate lets a stream through.
var transports = []string{"websocket", "events", "long-poll"}

// gate is a proxy that lets one transport through, to a node that can be changed.
type gate struct {
	url string
	// link is the way to it, and node and token what it passes requests on to and with.
	link        *testproxy.Proxy
	node, token atomic.Pointer[string]
	// onLine, if set, sees each line of a mirror's events before it is passed on. Its error cuts the stream.
	onLine atomic.Pointer[func(line string) error]
}

func newGate(t *testing.T, n *testnode.Node, transport string) *gate {
	g := new(gate)
	g.node.Store(&n.URL)
	node := &httputil.ReverseProxy{
		Rewrite: func(p *httputil.ProxyRequest) {
			to, _ := url.Parse(*g.node.Load())
			if p.SetURL(to); transport != "websocket" {
				p.Out.Header.Del("Upgrade")
				p.Out.Header.Del("Connection")
			}
			if token := g.token.Load(); token != nil {
				p.Out.Header.Set("Authorization", "Bearer "+*token)
			}
		},
		ModifyResponse: func(r *http.Response) error {
			if transport == "long-poll" {
				defer r.Body.Close()
				whole, err := io.ReadAll(r.Body)
				r.Body = io.NopCloser(strings.NewReader(string(whole)))
				return err
			} else if transport == "events" && r.Request.URL.Query().Has("snapshot") {
				r.Body = &gatedLines{Closer: r.Body, in: bufio.NewReader(r.Body), gate: g}
			}
			return nil
		},
		ErrorHandler: func(w http.ResponseWriter, _ *http.Request, _ error) { w.WriteHeader(http.StatusBadGateway) },
		ErrorLog:     log.New(io.Discard, "", 0),
	}
	front := httptest.NewServer(node)
	t.Cleanup(front.Close)
	g.link = testproxy.New(t, "tcp", front.Listener.Addr().String())
	g.url = g.link.Address()
	return g
}

type gatedLines struct {
	io.Closer
	in   *bufio.Reader
	gate *gate
	line string
}

func (l *gatedLines) Read(p []byte) (_ int, err error) {
	if l.line == "" {
		l.line, err = l.in.ReadString('\n')
		if fn := l.gate.onLine.Load(); fn != nil && err == nil {
			err = (*fn)(l.line)
		}
		if err != nil {
			return 0, err
		}
	}
	n := copy(p, l.line)
	l.line = l.line[n:]
	return n, nil
}

// cutAt cuts a mirror's events before each line of a kind, and counts those.
func (g *gate) cutAt(cuts *atomic.Int32, matches func(line string) bool) {
	g.onLine.Store(new(func(line string) error {
		if matches(line) {
			cuts.Add(1)
			return io.ErrUnexpectedEOF
		}
		return nil
	}))
}

// during runs fn while the mirror is cut off.
func (g *gate) during(t *testing.T, m *client.Mirror, fn func()) {
	g.link.Set(testproxy.Refuse)
	testnode.Eventually(t, "the mirror is stale", m.Stale)
	fn()
	g.link.Set(testproxy.None)
}

func packAll(n *testnode.Node) {
	n.Post("/v1/pack", fmt.Sprintf(`{"before":%d}`, n.Put("other", "")+1)).Want(200)
}

func TestMirrorIsRightThroughWritesAPackARestoreAndAnotherStore(t *testing.T) {
	t.Parallel()
	for _, transport := range transports {
		t.Run(transport, func(t *testing.T) {
			t.Parallel()
			n, ctx := testnode.New(t, withoutHeartbeats), patient(t)
			g := newGate(t, n, transport)
			n.Put("m/a", "1")
			n.Put("outside", "")
			c := connect(t, client.Options{}, g.url)
			m := mirror(t, c, "m/")
			same(t, "loaded", mirrored(m), "m/a=1")

			fill(t, c, "m/b", "m/c", "outside")
			same(t, "its own write", mirrored(m), "m/a=1 m/b=m/b m/c=m/c")
			_, err := c.DeleteRange(ctx, client.Range{Prefix: "m/c"}, tidemark.Annotation{})
			must(t, err)
			same(t, "its own deletion", mirrored(m), "m/a=1 m/b=m/b")
			_, err = c.DeleteRange(ctx, client.Range{Prefix: "outside"}, tidemark.Annotation{})
			must(t, err)
			same(t, "its own deletion elsewhere", mirrored(m), "m/a=1 m/b=m/b")
			n.Put("m/a", "2")
			must(t, c.Sync(ctx))
			same(t, "another's write", mirrored(m), "m/a=2 m/b=m/b")

			g.during(t, m, func() {
				n.Do("DELETE", "/v1/objects/m/b", "")
				n.Put("m/a", "3")
				packAll(n)
				same(t, "in an outage", mirrored(m), "m/a=2 m/b=m/b (stale)")
			})
			awaitMirrored(t, m, "m/a=3")

			kept := n.Put("m/a", "4")
			fill(t, c, "m/a", "m/lost")
			pgtest.LoseHistory(t, n.Database, kept)
			n.Put("m/new", "5")
			awaitMirrored(t, m, "m/a=4 m/new=5")

			other := testnode.New(t)
			other.Put("m/z", "6")
			g.during(t, m, func() { g.node.Store(&other.URL) })
			awaitMirrored(t, m, "m/z=6")
			m.Close()
			same(t, "closed", fmt.Sprint(mirrored(m), " ", m.Err()), "m/z=6 (stale) "+client.ErrClosed.Error())
			must(t, c.Sync(ctx))
		})
	}
}

func TestMirrorHoldsValuesOfAnySizeUpToItsBound(t *testing.T) {
	t.Parallel()
	n, ctx := testnode.New(t), patient(t)
	values := map[tidemark.Key]string{"empty": "", "binary": noise(100 << 10), "large": noise(2 << 20), "text": "é\n\"\x00"}
	c := open(t, client.Options{MirrorSize: 5 << 20}, n.URL)
	for key, value := range values {
		n.Put("before/"+string(key), value)
	}
	m := mirror(t, c, "")
	for key, value := range values {
		n.Put("after/"+string(key), value)
	}
	must(t, c.Sync(ctx))
	for key, value := range values {
		for _, key := range []tidemark.Key{"before/" + key, "after/" + key} {
			o, found := m.Get(key)
			loaded, err := c.Load(ctx, key)
			same(t, string(key), found && err == nil && string(o.Value) == value && o.Revision == loaded.Revision, true)
		}
	}
	n.Put("too much", noise(1<<20))
	must(t, c.Sync(ctx))
	same(t, "once it has outgrown the bound", fmt.Sprint(outcome(0, m.Err()), " ", m.Len(), m.Stale()), "too_large 8 true")
	same(t, "loading too many", outcome(c.Mirror(ctx, "")), "too_large")
	same(t, "loading one too large", outcome(open(t, client.Options{MirrorSize: 1 << 20}, n.URL).Mirror(ctx, "after/large")), "too_large")
}

func TestMirrorShowsWholeTransactionsInOrderOfKey(t *testing.T) {
	t.Parallel()
	c, ctx := open(t, client.Options{}, testnode.New(t).URL), patient(t)
	m, model := mirror(t, c, ""), map[tidemark.Key]string{}
	var states sync.Map
	var reader sync.WaitGroup
	states.Store("", true)
	reader.Go(func() {
		for range m.Changes(ctx) {
			_, known := states.Load(strings.TrimSpace(strings.TrimSuffix(mirrored(m), "(stale)")))
			same(t, "a state that was committed", known, true)
		}
	})
	for i := range 40 {
		var commit client.Commit
		for _, k := range rand.Perm(40)[:10] {
			w := client.Write{Key: tidemark.Key(fmt.Sprint(k))}
			if w.Delete = model[w.Key] != "" && rand.IntN(2) == 0; w.Delete {
				delete(model, w.Key)
			} else {
				w.Value, model[w.Key] = fmt.Append(nil, i), fmt.Sprintf("%s=%d", w.Key, i)
			}
			commit.Writes = append(commit.Writes, w)
		}
		var words []string
		for _, key := range slices.Sorted(maps.Keys(model)) {
			words = append(words, model[key])
		}
		states.Store(strings.Join(words, " "), true)
		_, err := c.Commit(ctx, commit)
		must(t, errors.Join(err, c.Sync(ctx)))
		same(t, "state", mirrored(m), strings.Join(words, " "))
	}
	states.Store(mirrored(m)+" zz=zz", true)
	seen := 0
	for range m.All() {
		if seen++; seen == 1 {
			fill(t, c, "zz")
		}
	}
	same(t, "keys in a loop that wrote one", seen, len(model))
	m.Close()
	reader.Wait()
}

func TestMirrorTellsOfChangesAndOfStaleness(t *testing.T) {
	t.Parallel()
	n := testnode.New(t)
	g := newGate(t, n, "websocket")
	c := connect(t, client.Options{}, g.url)
	fill(t, c, "a", "b", "c")
	m := mirror(t, c, "")
	next, stop := iter.Pull(m.Changes(patient(t)))
	defer stop()
	turn := func() string {
		keys, more := next()
		return fmt.Sprint(keys, m.Stale(), more)
	}
	same(t, "at first", turn(), "[a b c] false true")
	fill(t, c, "d", "brief")
	fill(t, c, "a")
	n.Do("DELETE", "/v1/objects/brief", "")
	must(t, c.Sync(patient(t)))
	same(t, "several transactions", turn(), "[a brief d] false true")
	g.during(t, m, func() {
		same(t, "an outage", turn(), "[] true true")
		n.Do("DELETE", "/v1/objects/b", "")
		packAll(n)
	})
	awaitMirrored(t, m, "a=a c=c d=d other=")
	same(t, "a new snapshot", turn(), "[b other] false true")
	must(t, c.Close())
	same(t, "the end", turn()+", "+turn(), "[] true true, [] true false")
}

func TestStreamThatBreaksInASnapshotLeavesTheOldStateWhole(t *testing.T) {
	t.Parallel()
	n := testnode.New(t)
	g := newGate(t, n, "events")
	n.Put("m/0", "old")
	m := mirror(t, connect(t, client.Options{}, g.url), "m/")
	var cuts atomic.Int32
	g.during(t, m, func() {
		for i := range 4 {
			n.Put(fmt.Sprint("m/", i), strings.Repeat("x", 20<<10))
		}
		packAll(n)
		g.cutAt(&cuts, func(line string) bool { return strings.Contains(line, `"more":false`) })
	})
	testnode.Eventually(t, "snapshots have been cut", func() bool { return cuts.Load() >= 2 })
	same(t, "meanwhile", mirrored(m), "m/0=old (stale)")
	g.onLine.Store(nil)
	testnode.Eventually(t, "one is complete", func() bool { return m.Len() == 4 && !m.Stale() })
}

func TestWritesAndAPackDuringASlowSnapshotAreNotMissed(t *testing.T) {
	t.Parallel()
	n := testnode.New(t)
	g := newGate(t, n, "events")
	for i := range 30 {
		n.Put(fmt.Sprintf("m/%02d", i), strings.Repeat("x", 200<<10))
	}
	meanwhile := sync.OnceFunc(func() {
		n.Put("m/00", "first")
		n.Put("m/29", "last")
		n.Do("DELETE", "/v1/objects/m/28", "")
		packAll(n)
	})
	g.onLine.Store(new(func(line string) error {
		if strings.Contains(line, `"more":true`) {
			meanwhile()
		}
		return nil
	}))
	c := connect(t, client.Options{}, g.url)
	m := mirror(t, c, "m/")
	must(t, c.Sync(patient(t)))
	first, _ := m.Get("m/00")
	last, _ := m.Get("m/29")
	same(t, "state", fmt.Sprintf("%d %.9s %.9s", m.Len(), first.Value, last.Value), "29 first last")
}

func TestMirrorShowsNoStateWhoseValueWasErased(t *testing.T) {
	t.Parallel()
	n := testnode.New(t)
	g := newGate(t, n, "events")
	n.Put("k", "old")
	m := mirror(t, connect(t, client.Options{}, g.url), "")
	var cuts atomic.Int32
	g.during(t, m, func() {
		n.Put("k", "secret")
		n.Put("k", strings.Repeat("x", 40<<10))
		n.Post("/v1/erase", `{"key":"k"}`).Want(200)
		g.cutAt(&cuts, func(line string) bool { return len(line) > 40<<10 })
	})
	testnode.Eventually(t, "the later change has been lost", func() bool { return cuts.Load() >= 2 })
	same(t, "meanwhile", mirrored(m), "k=old (stale)")
	g.onLine.Store(nil)
	awaitMirrored(t, m, "k="+strings.Repeat("x", 40<<10))
}

func TestMirrorWhoseStreamDiesWhileRequestsWorkSaysSo(t *testing.T) {
	t.Parallel()
	n, ctx := testnode.New(t, withoutHeartbeats), patient(t)
	g := newGate(t, n, "events")
	c := connect(t, client.Options{Timeout: 2 * time.Second}, g.url)
	written, synced := mirror(t, c, "own/"), mirror(t, c, "other/")
	held := make(chan struct{})
	release := sync.OnceFunc(func() { close(held) })
	defer release()
	g.onLine.Store(new(func(string) error { <-held; return nil }))
	fill(t, c, "own/k")
	o, found := written.Get("own/k")
	same(t, "after its own write", fmt.Sprint(found, o.Stale, synced.Stale()), "false true false")
	n.Put("other/k", "v")
	same(t, "a sync", outcome(0, c.Sync(ctx)), "unavailable")
	same(t, "after that", mirrored(synced), "(stale)")
	release()
	awaitMirrored(t, written, "own/k=own/k")
	awaitMirrored(t, synced, "other/k=v")
}

func TestMirrorFollowsItsTokenAndEndsWithIt(t *testing.T) {
	t.Parallel()
	n := testnode.New(t, func(s *settings.Node) { s.Auth = "token" })
	wide, narrow, g := n.NewToken(auth.Write, ""), n.NewToken(auth.Read, "shop/"), newGate(t, n, "websocket")
	n.As(wide).Put("config/x", "1")
	n.As(wide).Put("shop/x", "2")
	g.token.Store(&wide)
	c := connect(t, client.Options{Timeout: 2 * time.Second}, g.url)
	m := mirror(t, c, "")
	g.during(t, m, func() { g.token.Store(&narrow) })
	awaitMirrored(t, m, "shop/x=2")
	same(t, "a prefix outside", outcome(c.Mirror(patient(t), "config/")), "forbidden")
	g.during(t, m, func() { g.token.Store(&wide) })
	awaitMirrored(t, m, "config/x=1 shop/x=2")
	revoke(t, n, wide)
	testnode.Eventually(t, "the mirror ends", func() bool { return m.Err() != nil })
	same(t, "revoked", fmt.Sprint(outcome(0, m.Err()), " ", m.Stale()), "unauthorized true")
}

func TestMirrorIsStaleOnAReadOnlyFallback(t *testing.T) {
	t.Parallel()
	n := testnode.New(t)
	n.Put("k", "v")
	link, reader := proxied(t, n), testnode.Start(t, n.Database, func(s *settings.Node) { s.ReadOnly = true })
	link.Set(testproxy.Refuse)
	m := mirror(t, open(t, client.Options{ReadOnlyFallback: true}, reader.URL, link.Address()), "")
	same(t, "on the fallback", mirrored(m), "k=v (stale)")
	link.Set(testproxy.None)
	awaitMirrored(t, m, "k=v")
}

func TestMirrorThatCannotLoadFailsInTime(t *testing.T) {
	t.Parallel()
	n := testnode.New(t)
	c := open(t, client.Options{Timeout: 300 * time.Millisecond}, n.URL)
	n.Stop()
	same(t, "with no server", outcome(c.Mirror(patient(t), "")), "unavailable")
	must(t, c.Close())
	same(t, "on a closed client", outcome(c.Mirror(patient(t), "")), client.ErrClosed.Error())
}

func revoke(t *testing.T, n *testnode.Node, token string) {
	store, err := pg.Open(t.Context(), pg.Config{URL: n.Database, Logger: slog.New(slog.DiscardHandler)})
	must(t, err)
	defer store.Close()
	must(t, store.RevokeToken(t.Context(), auth.TokenID(token)))
}
