package integration_test

import (
	"context"
	"fmt"
	"maps"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	"golang.org/x/net/webdav"

	"github.com/tidemark-db/tidemark/internal/settings"
	"github.com/tidemark-db/tidemark/internal/testkit/pgtest"
	"github.com/tidemark-db/tidemark/internal/testkit/testnode"
)

func origin(url string) testnode.Option { return func(s *settings.Node) { s.Origin = url } }

// serveOn runs a program until the test ends, and waits for it to listen.
func serveOn(t testing.TB, port string, cmd *exec.Cmd) {
	if err := cmd.Start(); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		_ = cmd.Process.Signal(syscall.SIGTERM)
		_ = cmd.Wait()
	})
	testnode.Eventually(t, cmd.Path+" listens", func() bool {
		conn, err := net.Dial("tcp", "127.0.0.1:"+port)
		return err == nil && conn.Close() == nil
	})
}

// unprivileged prepares a program that, like PostgreSQL, should not run as root.
func unprivileged(t testing.TB, program string, args ...string) *exec.Cmd {
	cmd := pgtest.Programs(t).Command(context.Background(), "", args...)
	cmd.Path, cmd.Args[0], cmd.Err = program, program, nil
	return cmd
}

// apache starts Debian's Apache with mod_dav, and returns the URL and the folder of a share below its root.
func apache(t testing.TB) (url, share string) {
	program, dir, port := testnode.Require(t, "apache2"), pgtest.Dir(t), pgtest.FreePort(t)
	share = filepath.Join(dir, "share")
	config := fmt.Sprintf("ServerName 127.0.0.1\nListen 127.0.0.1:%s\nPidFile pid\nErrorLog errors\nDocumentRoot %s\nMaxKeepAliveRequests 0\n", port, dir)
	for module := range strings.FieldsSeq("mpm_event authz_core dir dav dav_fs") {
		config += fmt.Sprintf("LoadModule %s_module /usr/lib/apache2/modules/mod_%[1]s.so\n", module)
	}
	config += fmt.Sprintf("DavLockDB %s/locks\n<Directory %s>\nDav On\n</Directory>\n", dir, share)
	for _, err := range []error{os.Mkdir(share, 0o755), os.WriteFile(filepath.Join(dir, "conf"), []byte(config), 0o644), pgtest.Programs(t).Own(dir), pgtest.Programs(t).Own(share)} {
		equal(t, "set Apache up", err, nil)
	}
	serveOn(t, port, unprivileged(t, program, "-d", dir, "-f", "conf", "-DFOREGROUND"))
	return "http://127.0.0.1:" + port + "/share", share
}

func rcloneOrigin(t testing.TB) (url, share string) {
	share, port := t.TempDir(), pgtest.FreePort(t)
	serveOn(t, port, exec.Command(testnode.Require(t, "rclone"), "serve", "webdav", share, "--addr", "127.0.0.1:"+port, "--config", ""))
	return "http://127.0.0.1:" + port, share
}

// quirky is an origin in memory, whose requests a test can count and take over.
type quirky struct {
	testnode.Client
	server *httptest.Server
	gets   atomic.Int64
	// quirk answers in place of the origin, which it is given.
	quirk atomic.Pointer[func(w http.ResponseWriter, r *http.Request, usual http.Handler)]
}

func newQuirky(t *testing.T) *quirky {
	q, usual := new(quirky), &webdav.Handler{FileSystem: webdav.NewMemFS(), LockSystem: webdav.NewMemLS()}
	q.server = httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Method == http.MethodGet {
			q.gets.Add(1)
		}
		if quirk := q.quirk.Load(); quirk != nil {
			(*quirk)(w, r, usual)
		} else {
			usual.ServeHTTP(w, r)
		}
	}))
	t.Cleanup(q.server.Close)
	q.Client = testnode.Dial(t, q.server.URL)
	return q
}

// edit has a function change the replies to one method before they are sent.
func (q *quirky) edit(method string, change func(*httptest.ResponseRecorder)) {
	q.quirk.Store(new(func(w http.ResponseWriter, r *http.Request, usual http.Handler) {
		reply := httptest.NewRecorder()
		r.Header.Del("Range")
		if usual.ServeHTTP(reply, r); r.Method == method {
			change(reply)
		}
		maps.Copy(w.Header(), reply.Header())
		w.WriteHeader(reply.Code)
		_, _ = w.Write(reply.Body.Bytes())
	}))
}
