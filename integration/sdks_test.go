package integration_test

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"strings"
	"testing"

	"github.com/chromedp/chromedp"

	"github.com/tidemark-db/tidemark/internal/settings"
	"github.com/tidemark-db/tidemark/internal/testkit/testnode"
	"github.com/tidemark-db/tidemark/internal/testkit/testproxy"
)

func TestGeneratedSDKsDriveAServer(t *testing.T) {
	t.Parallel()
	for language, c := range map[string]struct{ needs, script string }{
		"go": {"go", `mkdir drive; cp "$drivers/drive.go" drive; go run ./drive "$url"`},
		"typescript": {"npm", `REDOCLY_TELEMETRY=off REDOCLY_SUPPRESS_UPDATE_NOTICE=true npx --yes --prefer-offline @redocly/cli@1 lint "$spec" >&2
			cp "$drivers/drive.ts" .; npx tsc --strict --skipLibCheck --module nodenext --target es2022 drive.ts >&2; node drive.js "$url"`},
	} {
		t.Run(language, func(t *testing.T) {
			t.Parallel()
			testnode.Require(t, c.needs)
			var complaints testnode.Log
			cmd := exec.Command("bash", "-euc", `drivers=$PWD/testdata/sdk spec=$PWD/../openapi/openapi.yaml url=$3
				../openapi/generate-sdks "$1" "$2" >&2; cd "$1/$2"; `+c.script, "-", t.TempDir(), language, testnode.New(t).URL)
			cmd.Stderr = &complaints
			if out, err := cmd.Output(); err != nil || string(out) != "before 255\nconflict true\nreplay a/b c/100%\nbody y\n" {
				t.Errorf("%v: %s\n%s", err, out, &complaints)
			}
		})
	}
}

func TestExampleSubscribersResume(t *testing.T) {
	t.Parallel()
	program := func(t *testing.T, cmd *exec.Cmd) func(string) {
		var out testnode.Log
		cmd.Stdout = &out
		if err := cmd.Start(); err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() {
			_ = cmd.Process.Kill()
			_ = cmd.Wait()
		})
		return func(text string) {
			testnode.Eventually(t, "it prints "+text, func() bool { return strings.Contains(out.String(), text) })
		}
	}
	for name, start := range map[string]func(t *testing.T, server string) (await func(string)){
		"node": func(t *testing.T, server string) func(string) {
			return program(t, exec.Command(testnode.Require(t, "node"), "--experimental-websocket", "../examples/subscribe.mjs", server))
		},
		"python": func(t *testing.T, server string) func(string) {
			// The system's own Python is the one that its packages are installed for.
			python := testnode.Require(t, "/usr/bin/python3")
			if exec.Command(python, "-c", "import websockets").Run() != nil && os.Getenv("CI") != "true" {
				t.Skip("python3-websockets is not installed")
			}
			return program(t, exec.Command(python, "../examples/subscribe.py", server))
		},
		"browser": func(t *testing.T, server string) func(string) {
			pages := httptest.NewServer(http.FileServer(http.Dir("../examples")))
			t.Cleanup(pages.Close)
			b := newBrowser(t)
			b.do(chromedp.Navigate(pages.URL + "?server=" + server))
			return func(text string) { b.sees("pre", text) }
		},
	} {
		t.Run(name, func(t *testing.T) {
			n := testnode.New(t, func(s *settings.Node) { s.AllowOrigin = []string{"*"} })
			proxy := testproxy.New(t, "tcp", strings.TrimPrefix(n.URL, "http://"))
			await := start(t, "ws://"+proxy.Address())
			await("caught up\n")
			seen := fmt.Sprintf("caught up\n%d \"seen\"\n", n.Put("seen", ""))
			await(seen)
			proxy.Set(testproxy.Refuse)
			missed := n.Put("missed", "")
			proxy.Set(testproxy.None)
			await(fmt.Sprintf("%s%d \"missed\"\ncaught up\n", seen, missed))
		})
	}
}
