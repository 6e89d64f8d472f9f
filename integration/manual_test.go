package integration_test

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/tidemark-db/tidemark/internal/testkit/testnode"
)

// The bash blocks of a page run as one script. What follows "# →" must appear in the output, in order.
func TestExamplesInTheManualRun(t *testing.T) {
	t.Parallel()
	pages, _ := filepath.Glob("../docs/*.md")
	for _, page := range append(pages, "../README.md") {
		text, err := os.ReadFile(page)
		if err != nil {
			t.Fatal(err)
		}
		script := ""
		for _, block := range regexp.MustCompile("(?s)```bash\n(.*?)```").FindAllSubmatch(text, -1) {
			script += string(block[1])
		}
		if script == "" {
			continue
		}
		t.Run(filepath.Base(page), func(t *testing.T) {
			testnode.Require(t, "curl")
			if strings.Contains(script, "jq") {
				testnode.Require(t, "jq")
			}
			n, bin := testnode.New(t), filepath.Dir(command(t).Path)
			shell := exec.Command("bash", "-euo", "pipefail", "-c", strings.ReplaceAll(script, "http://127.0.0.1:8100", n.URL))
			shell.Dir, shell.Env = t.TempDir(), append(os.Environ(), "TIDEMARK_SERVER="+n.URL, "PATH="+bin+":"+os.Getenv("PATH"))
			out, err := shell.CombinedOutput()
			rest, found := string(out), err == nil
			for _, expected := range regexp.MustCompile(`# → (.*)`).FindAllStringSubmatch(script, -1) {
				if _, rest, found = strings.Cut(rest, expected[1]); !found {
					t.Fatalf("%q is missing from:\n%s", expected[1], out)
				}
			}
			if err != nil || !found {
				t.Errorf("%v:\n%s", err, out)
			}
		})
	}
}
