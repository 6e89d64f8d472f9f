package integration_test

import (
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/chromedp/chromedp"

	"github.com/tidemark-db/tidemark/internal/settings"
	"github.com/tidemark-db/tidemark/internal/testkit/pgtest"
	"github.com/tidemark-db/tidemark/internal/testkit/testfront"
	"github.com/tidemark-db/tidemark/internal/testkit/testnode"
	"github.com/tidemark-db/tidemark/internal/testkit/testproxy"
)

func TestExampleSubscribersAreReplicas(t *testing.T) {
	t.Parallel()
	program := func(t *testing.T, cmd *exec.Cmd) func(string) {
		out := background(t, cmd)
		return func(text string) {
			testnode.Eventually(t, "it prints "+text, func() bool { return strings.HasSuffix(out.String(), text+"\n") })
		}
	}
	page := func(t *testing.T, server string) func(string) {
		pages := httptest.NewServer(http.FileServer(http.Dir("../examples")))
		t.Cleanup(pages.Close)
		b := newBrowser(t)
		b.do(chromedp.Navigate(pages.URL + "?prefix=p/&server=" + server))
		return func(text string) { b.sees("pre", text) }
	}
	for name, start := range map[string]func(t *testing.T, server string) (await func(string)){
		"node": func(t *testing.T, server string) func(string) {
			return program(t, exec.Command(testnode.Require(t, "node"), "--experimental-websocket", "../examples/subscribe.mjs", server, "p/"))
		},
		"python": func(t *testing.T, server string) func(string) {
			// The system's own Python is the one that its packages are installed for.
			python := testnode.Require(t, "/usr/bin/python3")
			if exec.Command(python, "-c", "import websockets").Run() != nil && os.Getenv("CI") != "true" {
				t.Skip("python3-websockets is not installed")
			}
			return program(t, exec.Command(python, "../examples/subscribe.py", server, "p/"))
		},
		"browser": page,
		"EventSource": func(t *testing.T, server string) func(string) {
			return page(t, strings.Replace(server, "ws:", "http:", 1))
		},
	} {
		t.Run(name, func(t *testing.T) {
			address := "127.0.0.1:" + pgtest.FreePort(t)
			options := func(s *settings.Node) {
				s.Listen, s.AllowOrigin, s.HeartbeatInterval = address, []string{"*"}, 100*time.Millisecond
			}
			n := testnode.New(t, options)
			proxy := testproxy.New(t, "tcp", address)
			requests := filepath.Join(t.TempDir(), "requests")
			front := testfront.SubPath(t, proxy.Address(), testfront.Upgrade, "access_log "+requests+";")
			putAll(n.Client, "p/a", "other")
			n.Put("p/a", "1")
			await := start(t, strings.Replace(front, "http:", "ws:", 1)+"/")
			await(`live {"p/a":"1"}`)
			n.Put("p/b", "1")
			await(`live {"p/a":"1","p/b":"1"}`)

			t.Log("a restart")
			n.Stop()
			await(`stale {"p/a":"1","p/b":"1"}`)
			testnode.Eventually(t, "nginx has answered for the node", func() bool {
				log, _ := os.ReadFile(requests)
				return strings.Contains(string(log), `" 502 `)
			})
			proxy.Set(testproxy.Refuse)
			n = testnode.Start(t, n.Database, options)
			n.Put("p/a", "2")
			proxy.Set(testproxy.None)
			await(`live {"p/a":"2","p/b":"1"}`)

			t.Log("a pack")
			proxy.Set(testproxy.Refuse)
			n.Do("DELETE", "/v1/objects/p/b", "").Want(200)
			backup := n.Put("p/a", "3")
			packAll(n.Client)
			proxy.Set(testproxy.None)
			await(`live {"p/a":"3"}`)

			t.Log("a restore")
			n.Put("p/lost", "1")
			await(`live {"p/a":"3","p/lost":"1"}`)
			pgtest.LoseHistory(t, n.Database, backup)
			await(`live {"p/a":"3"}`)

			// This takes longer to arrive than two heartbeats and a second.
			proxy.Rate.Store(200 << 10)
			n.Post("/v1/commit", strings.ReplaceAll(manyWrites("p/"+strings.Repeat("k", 1000), 350), `"text":"x"`, `"delete":true`)).Want(200)
			n.Put("p/a", "4")
			await(`live {"p/a":"4"}`)
		})
	}
}

func TestExampleOfFlagsIsLiveInTwoTabsAndAServiceThroughARestart(t *testing.T) {
	t.Parallel()
	address, page, program := "127.0.0.1:"+pgtest.FreePort(t), "127.0.0.1:"+pgtest.FreePort(t), filepath.Join(t.TempDir(), "flags")
	at := func(s *settings.Node) { s.Listen = address }
	n, editor := testnode.New(t, at), newBrowser(t)
	if out, err := exec.Command("go", "build", "-o", program, "../examples").CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, out)
	}
	background(t, exec.Command(program, "-server", address, "-listen", page))
	testnode.Eventually(t, "the service runs", func() bool { return testnode.Dial(t, "http://"+page).Get("/greeting").Status == 200 })
	tab, closeTab := chromedp.NewContext(editor.ctx)
	defer closeTab()
	viewer := browser{t, tab}
	for _, b := range []browser{editor, viewer} {
		b.do(chromedp.Navigate("http://" + page))
		b.sees("#state", "Live")
	}
	editor.run(`document.querySelector("[name=loud]").click()`)
	viewer.sees("label:has(:checked)", "loud")
	viewer.sees("output", "HELLO!\n")

	n.Stop()
	viewer.sees("#state", "out of date")
	viewer.sees("output", "HELLO! (by the last flags")
	testnode.Start(t, n.Database, at)
	editor.sees("#state", "Live")
	editor.run(`document.querySelector("[name=loud]").click()`)
	viewer.sees("output", "Hello.\n")
}
