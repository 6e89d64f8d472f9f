package integration_test

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"github.com/tidemark-db/tidemark/internal/testkit/testnode"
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
			if out, err := cmd.Output(); err != nil || string(out) != "before 255 255 255\nconflict true\nrefused invalid_request\nreplay a/b c/100%\nbody y\n" {
				t.Errorf("%v: %s\n%s", err, out, &complaints)
			}
		})
	}
}

func TestGeneratedSDKsOfOtherGeneratorsDoTheMainJob(t *testing.T) {
	t.Parallel()
	testnode.Require(t, "npm")
	testnode.Require(t, "curl")
	n, dir := testnode.New(t), t.TempDir()
	equal(t, "copy", os.CopyFS(dir, os.DirFS("testdata/generators")), nil)
	generate := exec.Command("bash", "generate")
	generate.Dir, generate.Env = dir, append(os.Environ(), "SERVER="+n.URL)
	if out, err := generate.CombinedOutput(); err != nil {
		t.Fatalf("%v:\n%.5000s", err, out)
	}
	// Only orval's fetch client has the server's address built in.
	for driver, server := range map[string]string{"orval": n.URL, "orval7": testnode.New(t).URL, "hey-api": testnode.New(t).URL} {
		out, err := exec.Command("node", filepath.Join(dir, "out", driver+".js"), server).CombinedOutput()
		equal(t, fmt.Sprint(driver, " ", err), string(out), "load 0,255,128,10\nbefore 0,255,128,10 49\nconflict\nlist a//b c/100%?#\nreplay a/later\n")
	}
}
