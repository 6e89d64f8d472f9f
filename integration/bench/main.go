// Command bench measures Tidemark and etcd side by side, in alternating rounds.
// Run it in its own folder, with nothing else running.
package main

import (
	"context"
	"flag"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"net/http"
	"os"
	"os/exec"
	"os/signal"
	"regexp"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"
	etcd "go.etcd.io/etcd/client/v3"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/client"
)

var (
	rounds = flag.Int("rounds", 5, "rounds for each side")
	round  = flag.Duration("round", 2*time.Second, "length of a round")
	only   = flag.String("only", "", "run only the rows that match this regular expression")
	steady = flag.Int("steady", 0, "instead, write to Tidemark for this many minutes, and report on each")
)

// check ends the run, by a panic so that the servers are stopped.
func check(err error) {
	if err != nil {
		panic(err)
	}
}

func main() {
	flag.Parse()
	switch flag.Arg(0) {
	case "etcd":
		serveEtcd(flag.Arg(1), flag.Arg(2))
	case "bare":
		serveBare(flag.Arg(1))
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt)
	defer stop()
	var s servers
	defer s.stop()
	if s.start(ctx); *steady > 0 {
		writeSteadily(ctx, &s)
	} else {
		compareAll(ctx, &s)
	}
}

// writeSteadily sends half of all writes to ten hot keys.
func writeSteadily(ctx context.Context, s *servers) {
	for minute := range *steady {
		r := drive(64, time.Minute, func() error {
			return request(ctx, http.MethodPut, s.node+"/v1/objects/"+key(rand.IntN([]int{10, keys}[rand.IntN(2)])), newValue())
		})
		memory, err := exec.CommandContext(ctx, "ps", "-o", "rss=", "-p", strconv.Itoa(s.processes[0].Process.Pid)).Output()
		check(err)
		fmt.Printf("minute %d: %.0f commits/s, p99 %.1f ms, node %s KiB\n", minute+1, r.rate, r.p99, strings.TrimSpace(string(memory)))
	}
}

func compare(name string, ours, theirs func() result) {
	if !regexp.MustCompile(*only).MatchString(name) {
		return
	}
	var a, b []result
	for range *rounds {
		a, b = append(a, ours()), append(b, theirs())
	}
	x, y := median(a), median(b)
	fmt.Printf("| %s | %.0f | %.0f | %.2f | %.2f / %.2f | %.2f / %.2f |\n", name, x.rate, y.rate, x.rate/y.rate, x.p50, x.p99, y.p50, y.p99)
}

func compareAll(ctx context.Context, s *servers) {
	rival, err := etcd.New(etcd.Config{Endpoints: []string{s.etcd}})
	check(err)
	defer rival.Close()
	db, err := pgxpool.New(ctx, s.db)
	check(err)
	defer db.Close()

	put := func() error { return request(ctx, http.MethodPut, s.node+"/v1/objects/"+anyKey(), newValue()) }
	get := func() error { return request(ctx, http.MethodGet, s.node+"/v1/objects/"+anyKey(), nil) }
	etcdPut := func() error { return failure(rival.Put(ctx, anyKey(), string(newValue()))) }
	etcdGet := func() error { return failure(rival.Get(ctx, anyKey())) }
	hundred := func(ours *client.Client, first int) error {
		writes := make([]client.Write, 100)
		for i := range writes {
			writes[i] = client.Write{Key: tidemark.Key(key(first + i)), Value: newValue()}
		}
		return failure(ours.Commit(ctx, client.Commit{Writes: writes}))
	}
	etcdHundred := func(first int) error {
		puts := make([]etcd.Op, 100)
		for i := range puts {
			puts[i] = etcd.OpPut(key(first+i), string(newValue()))
		}
		return failure(rival.Txn(ctx).Then(puts...).Commit())
	}
	// Both sides start with every key written and read once.
	withClient(ctx, s, func(ours *client.Client) {
		for first := 0; first < keys; first += 100 {
			check(hundred(ours, first))
			check(etcdHundred(first))
		}
	})
	for i := range keys {
		check(request(ctx, http.MethodGet, s.node+"/v1/objects/"+key(i), nil))
		check(failure(rival.Get(ctx, key(i))))
	}

	by := func(callers int, operation func() error) func() result {
		return func() result { return drive(callers, *round, operation) }
	}
	onClient := func(callers int, operation func(*client.Client) error) func() result {
		return func() (r result) {
			withClient(ctx, s, func(ours *client.Client) { r = drive(callers, *round, func() error { return operation(ours) }) })
			return r
		}
	}
	fmt.Println("| Work | Ours per s | etcd per s | Ratio | Our median / p99, ms | etcd's, ms |\n|---|---|---|---|---|---|")
	compare("loads, 64 HTTP clients", by(64, get), by(64, etcdGet))
	compare("loads, 1 HTTP client", by(1, get), by(1, etcdGet))
	compare("uncached loads, 64 goroutines on a Go client", onClient(64, func(ours *client.Client) error { return failure(ours.Load(ctx, tidemark.Key(anyKey()))) }), by(64, etcdGet))
	compare("floor: bare HTTP handler, 64 clients", by(64, func() error { return request(ctx, http.MethodGet, s.bare, nil) }), by(64, etcdGet))
	compare("floor: bare PostgreSQL query, 64 clients", by(64, func() error {
		return db.QueryRow(ctx, `SELECT value FROM revisions WHERE space = 0 AND key = $1 ORDER BY tid DESC LIMIT 1`, anyKey()).Scan(new([]byte))
	}), by(64, etcdGet))
	compare("commits, 64 HTTP clients", by(64, put), by(64, etcdPut))
	compare("commits, 1 HTTP client", by(1, put), by(1, etcdPut))
	compare("commits, 64 goroutines on a Go client", onClient(64, func(ours *client.Client) error { return failure(ours.Put(ctx, tidemark.Key(anyKey()), newValue())) }), by(64, etcdPut))
	compare("transactions of 100 keys, 8 goroutines", onClient(8, func(ours *client.Client) error { return hundred(ours, rand.IntN(keys)) }), by(8, func() error { return etcdHundred(rand.IntN(keys)) }))
	compare("turns of a lock, 16 rivals", func() result { return contend(func() contender { return tidemarkRival(ctx, s.node) }) },
		func() result { return contend(func() contender { return etcdRival(ctx, s.etcd) }) })
	// It comes last, since its keys would change the other rows.
	filled := sync.OnceFunc(func() { fillMirrored(ctx, s, rival) })
	defer compare("keys into a mirror of 100,000", func() result { filled(); return mirrorTidemark(ctx, s) }, func() result { return mirrorEtcd(ctx, rival) })

	s.startOtherNode(ctx)
	for _, from := range [][2]string{{"the same node", s.node}, {"another node", s.otherNode}} {
		compare("deliveries with values to 1,000 subscribers of "+from[0], func() result {
			return delivery(ctx, *round, subscribeTidemark(from[1]), func() error { return request(ctx, http.MethodPut, s.node+"/v1/objects/watched", newValue()) })
		}, func() result {
			return delivery(ctx, *round, subscribeEtcd(s.etcd), func() error { return failure(rival.Put(ctx, "watched", string(newValue()))) })
		})
	}
}

// withClient lends a Go client without a cache. It is a subscriber too, so it is not left open for other rows.
func withClient(ctx context.Context, s *servers, use func(*client.Client)) {
	ours, err := client.Open(ctx, client.Options{Servers: []string{s.node}, CacheSize: -1, Logger: slog.New(slog.DiscardHandler)})
	check(err)
	defer ours.Close()
	use(ours)
}

func failure[T any](_ T, err error) error { return err }
