package integration_test

import (
	"context"
	"crypto/sha1"
	"encoding/base64"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/tidemark-db/tidemark/internal/testkit/pgtest"
	"github.com/tidemark-db/tidemark/internal/testkit/testnode"
)

// serveOn runs a program until the test ends, and waits for it to listen.
func serveOn(t testing.TB, port string, cmd *exec.Cmd) {
	complaints := new(testnode.Log)
	cmd.Stderr = complaints
	if err := cmd.Start(); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		_ = cmd.Process.Signal(syscall.SIGTERM)
		if _ = cmd.Wait(); t.Failed() {
			t.Logf("log of %s:\n%.1000s", cmd.Path, complaints)
		}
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

// handOver gives a tree to the account of unprivileged programs.
func handOver(t testing.TB, dir string) {
	programs := pgtest.Programs(t)
	equal(t, "hand over", filepath.WalkDir(dir, func(path string, _ fs.DirEntry, err error) error { return errors.Join(err, programs.Own(path)) }), nil)
}

// serveConfigured runs a program in a new folder that holds an empty "share" and the file "conf".
// {dir} and {port} are filled in, both there and in the command line.
func serveConfigured(t testing.TB, commandLine, config string) (url, dir string) {
	dir, port := pgtest.Dir(t), pgtest.FreePort(t)
	fill := strings.NewReplacer("{dir}", dir, "{port}", port).Replace
	equal(t, "configure", errors.Join(os.Mkdir(dir+"/share", 0o755), os.WriteFile(dir+"/conf", []byte(fill(config)), 0o644)), nil)
	handOver(t, dir)
	program, args, _ := strings.Cut(commandLine, " ")
	cmd := unprivileged(t, testnode.Require(t, program))
	for arg := range strings.FieldsSeq(args) {
		cmd.Args = append(cmd.Args, fill(arg))
	}
	cmd.Dir = dir
	serveOn(t, port, cmd)
	return "http://127.0.0.1:" + port, dir
}

// requireFile is testnode.Require for a module or a library.
func requireFile(t testing.TB, path string) string {
	if _, err := os.Stat(path); err != nil && os.Getenv("CI") == "true" {
		t.Fatal(err)
	} else if err != nil {
		t.Skip(err)
	}
	return path
}

// apache starts Debian's Apache with mod_dav, and returns the URL and the folder of a share below its root.
func apache(t testing.TB) (url, share string) { return apacheWith(t, "", "") }

func apacheWith(t testing.TB, modules, directives string) (url, share string) {
	config := "ServerName 127.0.0.1\nListen 127.0.0.1:{port}\nPidFile pid\nErrorLog errors\nDocumentRoot {dir}\nMaxKeepAliveRequests 0\n"
	for module := range strings.FieldsSeq("mpm_event authz_core dir dav dav_fs " + modules) {
		config += fmt.Sprintf("LoadModule %s_module /usr/lib/apache2/modules/mod_%[1]s.so\n", module)
	}
	config += "DavLockDB {dir}/locks\n<Directory {dir}/share>\nDav On\n</Directory>\n"
	url, dir := serveConfigured(t, "apache2 -d {dir} -f conf -DFOREGROUND", config+directives)
	return url + "/share", dir + "/share"
}

// apacheWithUsers starts an Apache where alice and bob each have a folder by their name, and share "both".
// It admits those last given to admit, which are both at first.
func apacheWithUsers(t testing.TB) (url, share string, admit func(users ...string)) {
	url, share = apacheWith(t, "auth_basic authn_core authn_file authz_user", `<Directory {dir}/share>
		AuthType Basic
		AuthName origin
		AuthUserFile {dir}/users
		Require valid-user
		</Directory>
		<Directory {dir}/share/alice>
		Require user alice
		</Directory>
		<Directory {dir}/share/bob>
		Require user bob
		</Directory>
	`)
	for _, folder := range []string{"alice", "bob", "both"} {
		equal(t, "make a folder", os.Mkdir(filepath.Join(share, folder), 0o755), nil)
	}
	handOver(t, share)
	return url, share, htpasswd(t, filepath.Dir(share), func(password string) string {
		digest := sha1.Sum([]byte(password))
		return "{SHA}" + base64.StdEncoding.EncodeToString(digest[:])
	})
}

// radicale starts a CalDAV server whose users are as in apacheWithUsers, but share nothing.
func radicale(t testing.TB) (url, share string, admit func(users ...string)) {
	url, dir := serveConfigured(t, "radicale --config conf", `
[server]
hosts = 127.0.0.1:{port}
[auth]
type = htpasswd
htpasswd_filename = {dir}/users
htpasswd_encryption = plain
delay = 0
[storage]
filesystem_folder = {dir}/share
`)
	return url, dir + "/share", htpasswd(t, dir, func(password string) string { return password })
}

func passwordOf(user string) string { return "secret-of-" + user }

// htpasswd lists alice and bob in a folder's file "users", and returns a function that replaces the list.
func htpasswd(t testing.TB, dir string, hash func(password string) string) (admit func(users ...string)) {
	admit = func(users ...string) {
		lines := ""
		for _, user := range users {
			lines += user + ":" + hash(passwordOf(user)) + "\n"
		}
		equal(t, "write the users", os.WriteFile(dir+"/users", []byte(lines), 0o644), nil)
	}
	admit("alice", "bob")
	return admit
}

func nginxOrigin(t testing.TB) (url, share string) {
	url, dir := serveConfigured(t, "nginx -p {dir} -e errors -c conf", `
		load_module `+requireFile(t, "/usr/lib/nginx/modules/ngx_http_dav_ext_module.so")+`;
		daemon off; master_process off; pid pid; events {}
		http {
			client_body_temp_path tmp; proxy_temp_path tmp; fastcgi_temp_path tmp; uwsgi_temp_path tmp; scgi_temp_path tmp;
			access_log off; client_max_body_size 0;
			dav_ext_lock_zone zone=locks:1m;
			server {
				listen 127.0.0.1:{port}; root {dir};
				dav_methods PUT DELETE MKCOL COPY MOVE; dav_ext_methods PROPFIND OPTIONS LOCK UNLOCK; dav_ext_lock zone=locks;
			}
		}`)
	return url + "/share", dir + "/share"
}

func lighttpdOrigin(t testing.TB) (url, share string) {
	requireFile(t, "/usr/lib/lighttpd/mod_webdav.so")
	url, dir := serveConfigured(t, "lighttpd -D -f conf", `
		server.bind = "127.0.0.1"
		server.port = {port}
		server.document-root = "{dir}"
		server.upload-dirs = ("{dir}")
		server.stat-cache-engine = "disable"
		server.modules = ("mod_webdav")
		mimetype.assign = (".txt" => "text/plain", "" => "application/octet-stream")
		webdav.activate = "enable"
		webdav.sqlite-db-name = "{dir}/locks-and-properties"
	`)
	return url + "/share", dir + "/share"
}

func rcloneOrigin(t testing.TB) (url, share string) {
	share, port := t.TempDir(), pgtest.FreePort(t)
	serveOn(t, port, exec.Command(testnode.Require(t, "rclone"), "serve", "webdav", share, "--addr", "127.0.0.1:"+port, "--config", "", "--dir-cache-time", "0"))
	return "http://127.0.0.1:" + port, share
}

func sabreOrigin(t testing.TB) (url, share string) {
	requireFile(t, "/usr/share/php/Sabre/DAV/Server.php")
	script, err := os.ReadFile("testdata/sabre.php")
	equal(t, "read the script", err, nil)
	url, dir := serveConfigured(t, "php -d display_errors=0 -S 127.0.0.1:{port} conf", string(script))
	return url + "/share", dir + "/share"
}
