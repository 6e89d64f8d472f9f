package pgtest

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"path/filepath"
	"strconv"
	"sync/atomic"
	"testing"

	"github.com/tidemark-db/tidemark/internal/privatepg"
)

// Cluster is a PostgreSQL on loopback that one test may crash, copy and promote.
type Cluster struct {
	t        testing.TB
	programs *privatepg.Installation
	dir      string
	// Port is its TCP port.
	Port string
}

// Ports are handed out in turn, from a place that differs between test processes.
var (
	firstPort  = rand.Int64N(10_000)
	portsGiven atomic.Int64
)

// FreePort returns a loopback port that nothing listens on. It is below those that
// the system picks by itself, so no connection takes it while its server is down.
func FreePort(t testing.TB) string {
	for range 100 {
		port := strconv.FormatInt(20_000+(firstPort+portsGiven.Add(1))%10_000, 10)
		if listener, err := net.Listen("tcp", "127.0.0.1:"+port); err == nil && listener.Close() == nil {
			return port
		}
	}
	t.Fatal("no port is free")
	return ""
}

// Programs returns the PostgreSQL that TIDEMARK_TEST_POSTGRES asks for, or else the installed one.
func Programs(t testing.TB) *privatepg.Installation {
	programs, err := privatepg.Installed(context.Background(), wantedMajor())
	if err != nil {
		t.Fatal(err)
	}
	return programs
}

func emptyCluster(t testing.TB) *Cluster {
	c := &Cluster{t: t, programs: Programs(t), dir: Dir(t), Port: FreePort(t)}
	if err := errors.Join(c.programs.Own(c.dir), os.Chmod(c.dir, 0o700)); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		_ = c.programs.Command(context.Background(), "pg_ctl", "stop", "-D", c.dir, "-m", "immediate").Run()
	})
	return c
}

// NewCluster starts a primary.
func NewCluster(t testing.TB) *Cluster {
	c := emptyCluster(t)
	c.run("initdb", "-D", c.dir, "-U", "tidemark", "-E", "UTF8", "--locale=C", "-A", "trust", "--no-sync")
	c.Start()
	CheckVersion(t, c.URL())
	return c
}

// Standby starts a streaming copy.
func (c *Cluster) Standby() *Cluster {
	standby := emptyCluster(c.t)
	c.backUpTo(standby.dir)
	standby.Start()
	return standby
}

// URL is that of the database "postgres".
func (c *Cluster) URL() string {
	return "postgres://tidemark@127.0.0.1:" + c.Port + "/postgres?sslmode=disable"
}

// Start returns when the server accepts connections.
func (c *Cluster) Start() {
	c.run("pg_ctl", "start", "-D", c.dir, "-l", filepath.Join(c.dir, "log"+c.Port), "-o",
		fmt.Sprintf("-p %s -c listen_addresses=127.0.0.1 -c unix_socket_directories= -c wal_retrieve_retry_interval=100ms -c wal_keep_size=256MB", c.Port))
}

// Crash stops the server with no checkpoint and no goodbye.
func (c *Cluster) Crash() { c.run("pg_ctl", "stop", "-D", c.dir, "-m", "immediate") }

// Promote makes a standby a primary.
func (c *Cluster) Promote() { c.run("pg_ctl", "promote", "-D", c.dir) }

// Set changes a setting of the running server.
func (c *Cluster) Set(name, value string) {
	Exec(c.t, c.URL(), "ALTER SYSTEM SET "+name+" = '"+value+"'")
	Exec(c.t, c.URL(), "SELECT pg_reload_conf()")
}

func (c *Cluster) run(program string, args ...string) {
	c.t.Helper()
	if out, err := c.programs.Command(context.Background(), program, args...).CombinedOutput(); err != nil {
		c.t.Fatalf("%s %v: %v\n%s", program, args, err, out)
	}
}
