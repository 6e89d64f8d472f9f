package main

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"time"

	"go.etcd.io/etcd/server/v3/embed"
)

// servers are the processes under test, all on loopback.
type servers struct {
	dir                             string
	node, otherNode, etcd, bare, db string
	processes                       []*exec.Cmd
}

func freeAddress() string {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	check(err)
	defer listener.Close()
	return listener.Addr().String()
}

func (s *servers) start(ctx context.Context) {
	var err error
	s.dir, err = os.MkdirTemp("", "tidemark-bench-")
	check(errors.Join(err, os.Chmod(s.dir, 0o755)))
	build := exec.CommandContext(ctx, "go", "build", "-o", s.dir, "./cmd/tidemark")
	build.Dir, build.Stderr = "../..", os.Stderr
	check(build.Run())
	self, err := os.Executable()
	check(err)
	s.node = freeAddress()
	s.db = "postgres:///postgres?user=tidemark&host=" + filepath.Join(s.dir, "data", "socket")
	s.run(ctx, s.node+"/readyz", filepath.Join(s.dir, "tidemark"), "serve", "--log-level=warn", "--listen", s.node, "--data-dir", filepath.Join(s.dir, "data"))
	s.etcd = freeAddress()
	s.run(ctx, s.etcd+"/health", self, "etcd", s.etcd, filepath.Join(s.dir, "etcd"))
	s.bare = freeAddress()
	s.run(ctx, s.bare, self, "bare", s.bare)
}

func (s *servers) startOtherNode(ctx context.Context) {
	s.otherNode = freeAddress()
	s.run(ctx, s.otherNode+"/readyz", filepath.Join(s.dir, "tidemark"), "serve", "--log-level=warn", "--listen", s.otherNode, "--database-url", s.db)
}

func (s *servers) run(ctx context.Context, health, program string, args ...string) {
	cmd := exec.Command(program, args...)
	cmd.Stderr = os.Stderr
	check(cmd.Start())
	s.processes = append(s.processes, cmd)
	for deadline := time.Now().Add(time.Minute); request(ctx, http.MethodGet, health, nil) != nil; time.Sleep(50 * time.Millisecond) {
		if time.Now().After(deadline) {
			check(fmt.Errorf("%s did not start", args[0]))
		}
	}
}

func (s *servers) stop() {
	for i := len(s.processes) - 1; i >= 0; i-- {
		_ = s.processes[i].Process.Signal(syscall.SIGTERM)
		_ = s.processes[i].Wait()
	}
	_ = os.RemoveAll(s.dir)
}

// serveEtcd runs one member with etcd's defaults, which sync every commit, and room for the run's data.
func serveEtcd(address, dir string) {
	config := embed.NewConfig()
	clients, peers := []url.URL{{Scheme: "http", Host: address}}, []url.URL{{Scheme: "http", Host: freeAddress()}}
	config.ListenClientUrls, config.AdvertiseClientUrls, config.ListenPeerUrls, config.AdvertisePeerUrls = clients, clients, peers, peers
	config.Dir, config.LogLevel, config.QuotaBackendBytes, config.InitialCluster = dir, "error", 8<<30, config.InitialClusterFromName(config.Name)
	etcd, err := embed.StartEtcd(config)
	check(err)
	check(<-etcd.Err())
}

func serveBare(address string) {
	value := newValue()
	check(http.ListenAndServe(address, http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { _, _ = w.Write(value) })))
}
