package release_test

import (
	"path/filepath"
	"syscall"
	"testing"

	"github.com/tidemark-db/tidemark/internal/testkit/pgtest"
)

func TestUpgradeKeepsAPrivateDataFolder(t *testing.T) {
	t.Parallel()
	released, current := binaries(t)
	for name, signal := range map[string]syscall.Signal{"stopped": syscall.SIGTERM, "killed": syscall.SIGKILL} {
		t.Run(name, func(t *testing.T) {
			folder := "--data-dir=" + filepath.Join(pgtest.Dir(t), "my data")
			token := released.run(t, "token", "create", "--role=write", folder)
			old := released.serve(t, folder, "--auth=token", patient)
			first := old.As(token).Put("k", large(1))
			old.As(token).Put("k", "second")
			writes, before := writeUnderKeys(old.As(token), "keyed/"), ask(old.As(token), 200, "GET", "/v1/status", "")
			old.end(signal)

			upgraded := current.serve(t, folder, "--auth=token").As(token)
			before.repeat(t, upgraded)
			upgraded.Get("/v1/objects/k").WantValue("second")
			upgraded.Get("/v1/objects/k?tid=" + first.String()).WantValue(large(1))
			writes.repeat(t, upgraded)
		})
	}
}
