// Package faults_test checks the guarantees against real processes that are made to fail while traffic flows.
package faults_test

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"net/http"
	"regexp"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/tidemark-db/tidemark/internal/testkit/pgtest"
	"github.com/tidemark-db/tidemark/internal/testkit/testnode"
	"github.com/tidemark-db/tidemark/internal/wire"
)

var (
	duration   = flag.Duration("duration", 0, "keep injecting faults for this long, instead of each once")
	operations = flag.Int("operations", 0, "and until this many operations have been checked")
	seed       = flag.Uint64("seed", 1, "decides the faults and the traffic, though not their timing")
)

type totals struct{ faults, operations, commits, conditional, unknown, packs, rewinds, guarded, expiries int }

func TestGuaranteesHoldUnderFaults(t *testing.T) {
	binary, rng, began := build(t), rand.New(rand.NewPCG(*seed, 0)), time.Now()
	var sum totals
	for life := 0; !t.Failed() && (life == 0 || time.Since(began) < *duration || sum.operations < *operations); life++ {
		t.Run(fmt.Sprint("system", life), func(t *testing.T) {
			s, caches, state := newSystem(t, binary), t.TempDir(), map[string]revision{}
			for _, i := range rng.Perm(len(faults)) {
				s.runEpoch(faults[i], rng, caches, state, &sum)
			}
			s.runEpoch(promote, rng, caches, state, &sum)
			if s.checkLeaks(); sum.guarded == 0 || sum.expiries == 0 {
				t.Errorf("%v: %+v", errTraffic, sum)
			}
		})
		t.Run(fmt.Sprint("rewind", life), func(t *testing.T) {
			newSystem(t, binary).failOverLosingHistory(rng)
			sum.rewinds++
		})
		t.Logf("after %s: %+v", time.Since(began).Round(time.Second), sum)
	}
}

// runEpoch injects one fault into traffic, checks what was seen, and brings state up to date.
func (s *system) runEpoch(f fault, rng *rand.Rand, caches string, state map[string]revision, sum *totals) {
	t := s.t
	web := &http.Client{Transport: &http.Transport{MaxIdleConnsPerHost: 16}, Timeout: 20 * time.Second}
	defer web.CloseIdleConnections()
	e := &epoch{system: s, start: state["end"].tid, began: time.Now(), web: web, history: history{initial: state, promises: s.promised}}
	var users, watchers sync.WaitGroup
	use := func(operation func(*rand.Rand) bool) {
		own := rand.New(rand.NewPCG(rng.Uint64(), 0))
		users.Go(func() {
			for !e.over.Load() {
				if !operation(own) {
					time.Sleep(10 * time.Millisecond)
				}
			}
		})
	}
	for i := range s.nodes {
		c := s.openClient(i, caches)
		defer c.Close()
		watchers.Go(func() { e.watch(c) })
		use(func(rng *rand.Rand) bool { return e.useClient(c, rng) })
		use(e.useHTTP)
		use(e.useHTTP)
		use(func(rng *rand.Rand) bool { return e.useLock(c, rng) })
	}
	use(e.useLease)
	packer := s.nodes[rng.IntN(len(s.nodes))]
	users.Go(func() { sum.packs += e.pack(packer) })
	flow := func() {
		tids := map[int64]bool{}
		testnode.Eventually(t, "commits flow", func() bool {
			tids[e.latest.Load()] = true
			return len(tids) > 30
		})
	}
	func() {
		defer users.Wait()
		defer e.over.Store(true)
		flow()
		mend := f.inject(s, s.nodes[rng.IntN(len(s.nodes))])
		time.Sleep(length(rng, *duration > 0))
		mend()
		for _, n := range s.nodes {
			s.awaitReady(n)
		}
		flow()
	}()

	// A node may still be about to commit for a user who has gone; that must not slip into the next epoch.
	for _, n := range s.nodes {
		testnode.Eventually(t, "the node has finished its commits", n.commits)
	}
	end := s.nodes[0].direct.Put("end", "end")
	watchers.Wait()
	e.log, s.promised = s.witnessed(e.start, end), e.promises
	if err := e.check(); err != nil || e.log[len(e.log)-1].tid != end {
		t.Fatalf("%s, with seed %d: %v", f.name, *seed, err)
	}
	for _, r := range e.log {
		if state[r.key] = r; r.key == "guarded" {
			sum.guarded++
		} else if strings.HasPrefix(r.key, "expiring/") && r.value == "" {
			sum.expiries++
		}
	}
	sum.faults++
	sum.operations += len(e.writes) + len(e.reads) + len(e.cached)
	sum.commits += len(e.log)
	for _, w := range e.writes {
		if w.unknown {
			sum.unknown++
		}
		if w.ifTID != 0 && w.tid != 0 {
			sum.conditional++
		}
	}
}

// leaked names what an idle system holds that it should not.
func leaked(metrics []string, locks, connections int) error {
	for _, text := range metrics {
		gauge := func(name string) int {
			n, _ := strconv.Atoi(regexp.MustCompile(`(?m)^` + name + ` (\d+)`).FindStringSubmatch(text)[1])
			return n
		}
		if gauge("tidemark_subscribers") > 0 || gauge("go_goroutines") > 40 || gauge("process_open_fds") > 40 {
			return fmt.Errorf("a node has %d subscribers, %d goroutines and %d files", gauge("tidemark_subscribers"), gauge("go_goroutines"), gauge("process_open_fds"))
		}
	}
	if locks > 0 || connections > 15*len(metrics) {
		return fmt.Errorf("the database has %d advisory locks and %d connections", locks, connections)
	}
	return nil
}

func (s *system) checkLeaks() {
	testnode.Eventually(s.t, "every lease has ended", func() bool {
		return pgtest.Value[int](s.t, s.primary.URL(), `SELECT (SELECT count(*) FROM key_leases) + (SELECT count(*) FROM leased_keys)`) == 0 &&
			testnode.Decode[wire.Usage](s.nodes[0].direct.Get("/v1/usage?prefix=expiring/")).Keys == 0
	})
	var err error
	defer func() {
		if err != nil {
			s.t.Error(err)
		}
	}()
	testnode.Eventually(s.t, "nothing is leaked", func() bool {
		var metrics []string
		for _, n := range s.nodes {
			metrics = append(metrics, n.direct.Get("/metrics").Want(200).Body)
		}
		err = leaked(metrics, pgtest.Value[int](s.t, s.primary.URL(), `SELECT count(*) FROM pg_locks WHERE locktype = 'advisory'`),
			pgtest.Value[int](s.t, s.primary.URL(), `SELECT count(*) FROM pg_stat_activity WHERE application_name LIKE 'node_'`))
		return err == nil
	})
}

func TestLeakCheckerRejectsALeak(t *testing.T) {
	node := func(goroutines int) []string {
		return []string{fmt.Sprintf("go_goroutines %d\nprocess_open_fds 9\ntidemark_subscribers 0\n", goroutines)}
	}
	if leaked(node(20), 0, 5) != nil || leaked(node(90), 0, 5) == nil || leaked(node(20), 1, 5) == nil || leaked(node(20), 0, 50) == nil {
		t.Error("it does not tell a leak from none")
	}
}
