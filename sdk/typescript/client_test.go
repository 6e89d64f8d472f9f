// Package typescript_test runs the TypeScript client's tests on its installed package and real nodes, in Node and in Chromium.
package typescript_test

import (
	"context"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/chromedp/chromedp"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/client"
	"github.com/tidemark-db/tidemark/internal/auth"
	"github.com/tidemark-db/tidemark/internal/settings"
	"github.com/tidemark-db/tidemark/internal/testkit/pgtest"
	"github.com/tidemark-db/tidemark/internal/testkit/testnode"
	"github.com/tidemark-db/tidemark/internal/testkit/testnpm"
)

func TestMain(m *testing.M) { os.Exit(pgtest.Main(m)) }

// project returns a folder outside the checkout with the JavaScript tests and the installed package.
func project(t testing.TB) string {
	dir, installed := t.TempDir(), testnpm.Client(t)
	err := os.CopyFS(dir, os.DirFS("test"))
	for _, name := range []string{"node_modules", "package.json"} {
		err = errors.Join(err, os.Symlink(filepath.Join(installed, name), filepath.Join(dir, name)))
	}
	if err != nil {
		t.Fatal(err)
	}
	return dir
}

func run(t testing.TB, dir string, env []string, args ...string) string {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), 6*testnode.Patience)
	defer cancel()
	command := exec.CommandContext(ctx, "node", args...)
	command.Dir, command.Env, command.WaitDelay = dir, append(os.Environ(), env...), time.Second
	out, err := command.CombinedOutput()
	if err != nil {
		t.Fatalf("%v:\n%s", err, out)
	}
	return string(out)
}

func withTokens(s *settings.Node) { s.Auth = "token" }

// stores starts what the JavaScript tests use, and describes it in JSON.
func stores(t *testing.T) string {
	secret, keys := strings.Repeat("s", 32), filepath.Join(t.TempDir(), "jwks.json")
	jwks := fmt.Appendf(nil, `{"keys": [{"kty": "oct", "kid": "1", "k": %q}]}`, base64.RawURLEncoding.EncodeToString([]byte(secret)))
	if err := os.WriteFile(keys, jwks, 0o600); err != nil {
		t.Fatal(err)
	}
	first := testnode.New(t)
	guarded := testnode.New(t, withTokens, func(s *settings.Node) { s.JWTKeys, s.JWTIssuer, s.JWTAudience = keys, "app", "tidemark" })
	control := http.NewServeMux()
	serveLocks(t, control, first.URL)
	described := map[string]string{
		"first": first.URL, "second": testnode.Start(t, first.Database).URL, "restorable": serveRestores(t, control),
		"guarded": guarded.URL, "wideToken": guarded.NewToken(auth.Write, ""), "narrowToken": guarded.NewToken(auth.Write, "mine/"),
		"secret": secret,
	}
	server := httptest.NewServer(control)
	t.Cleanup(server.Close)
	described["control"] = server.URL
	text, _ := json.Marshal(described)
	return string(text)
}

// serveRestores returns the URL of a store that goes back to a tid on request.
func serveRestores(t *testing.T, control *http.ServeMux) string {
	address := "127.0.0.1:" + pgtest.FreePort(t)
	listen := func(s *settings.Node) { s.Listen = address }
	n := testnode.New(t, listen)
	control.HandleFunc("/restore", func(_ http.ResponseWriter, r *http.Request) {
		to, _ := tidemark.ParseTID(r.FormValue("to"))
		n.Stop()
		pgtest.LoseHistory(t, n.Database, to)
		n = testnode.Start(t, n.Database, listen)
	})
	return n.URL
}

// serveLocks has a Go client take and release locks on request.
func serveLocks(t *testing.T, control *http.ServeMux, server string) {
	c, err := client.Open(t.Context(), client.Options{Servers: []string{server}})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = c.Close() })
	lease, err := c.Lease(t.Context(), time.Minute)
	if err != nil {
		t.Fatal(err)
	}
	var held sync.Map
	control.HandleFunc("/lock", func(w http.ResponseWriter, r *http.Request) {
		lock, err := c.Lock(r.Context(), tidemark.Key(r.FormValue("key")), lease)
		if err != nil {
			http.Error(w, err.Error(), http.StatusConflict)
			return
		}
		held.Store(lock.Token().String(), lock)
		_, _ = fmt.Fprint(w, lock.Token().String())
	})
	control.HandleFunc("/unlock", func(w http.ResponseWriter, r *http.Request) {
		lock, _ := held.Load(r.FormValue("token"))
		if err := lock.(*client.Lock).Unlock(r.Context()); err != nil {
			http.Error(w, err.Error(), http.StatusConflict)
		}
	})
}

func TestInNode(t *testing.T) {
	t.Parallel()
	dir, env := project(t), []string{"STORES=" + stores(t)}
	files, _ := filepath.Glob("test/*.test.js")
	for _, file := range files {
		t.Run(filepath.Base(file), func(t *testing.T) {
			t.Parallel()
			t.Log(run(t, dir, env, "--test-reporter=spec", filepath.Base(file)))
		})
	}
}

func TestInChromium(t *testing.T) {
	t.Parallel()
	chromium := testnode.Require(t, "chromium")
	bundle := run(t, project(t), nil, "-e", `require("esbuild").buildSync({entryPoints: ["browser.js"], bundle: true, format: "esm"})`)
	if strings.Contains(bundle, "node_modules/ws/") {
		t.Error("the bundle for browsers has ws in it")
	}
	page := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		_, _ = fmt.Fprintf(w, `<!doctype html><meta charset="utf-8"><script type="module">%s</script>`, bundle)
	}))
	t.Cleanup(page.Close)
	n := testnode.New(t, withTokens, func(s *settings.Node) { s.AllowOrigin = []string{page.URL} })
	ctx, stop := chromedp.NewExecAllocator(context.Background(), append(chromedp.DefaultExecAllocatorOptions[:], chromedp.ExecPath(chromium),
		chromedp.WSURLReadTimeout(4*testnode.Patience), chromedp.Flag("disable-component-update", true), chromedp.Flag("no-proxy-server", true))...)
	t.Cleanup(stop)
	ctx, closeTab := chromedp.NewContext(ctx)
	t.Cleanup(closeTab)
	// Each page takes away what the others use, so that none can pass by another's transport.
	for transport, setup := range map[string]string{
		"websocket": `const real = fetch; fetch = (url, o) => url.includes("/stream") && !o.headers.Authorization.endsWith("wrong") ? Promise.reject() : real(url, o)`,
		"events":    `delete globalThis.WebSocket`,
		"polls":     `delete globalThis.WebSocket; delete Navigator.prototype.locks`,
	} {
		if err := chromedp.Do(ctx, chromedp.Navigate(page.URL)); err != nil {
			t.Fatal(err)
		}
		script := fmt.Sprintf(`%s; onunhandledrejection = (e) => { document.title = "unhandled: " + e.reason };
			exercise({server: %q, token: %q, prefix: %q}).catch(String).then((seen) => { document.title ||= seen }); 0`,
			setup, n.URL, n.NewToken(auth.Write, transport+"/"), transport+"/")
		if err := chromedp.Do(ctx, chromedp.Evaluate[chromedp.Void](script)); err != nil {
			t.Fatal(err)
		}
		var seen string
		testnode.Eventually(t, "the page has finished", func() bool {
			seen, _ = chromedp.Run(ctx, chromedp.Evaluate[string]("document.title"))
			return seen != ""
		})
		if want := `["unauthorized",null,"255,0","255,0",2,"after 2",false,true]`; seen != want {
			t.Errorf("by %s:\n got %s\nwant %s", transport, seen, want)
		}
	}
}

// BenchmarkCacheHit compares a hit with an awaited Map.get. The aim is a ratio of at most 5.
func BenchmarkCacheHit(b *testing.B) {
	dir, n := project(b), testnode.New(b)
	var hit, get float64
	for b.Loop() {
		if _, err := fmt.Sscan(run(b, dir, nil, "hits.bench.js", n.URL), &hit, &get); err != nil {
			b.Fatal(err)
		}
	}
	b.ReportMetric(hit, "ns/op")
	b.ReportMetric(get, "ns/Map.get")
	b.ReportMetric(hit/get, "ratio")
}
