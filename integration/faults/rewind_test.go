package faults_test

import (
	"errors"
	"math/rand/v2"
	"net/http"
	"sync"
	"time"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/client"
	"github.com/tidemark-db/tidemark/internal/testkit/pgtest"
	"github.com/tidemark-db/tidemark/internal/testkit/testnode"
)

// failOverLosingHistory promotes a lagging standby. Acknowledged writes are lost by design,
// so the other checkers do not apply. What must hold is that no one goes on believing them.
func (s *system) failOverLosingHistory(rng *rand.Rand) {
	t, caches := s.t, s.t.TempDir()
	web := &http.Client{Transport: &http.Transport{}, Timeout: 20 * time.Second}
	defer web.CloseIdleConnections()
	e := &epoch{system: s, began: time.Now(), web: web}
	s.primary.Set("synchronous_standby_names", "")
	s.nodes[0].direct.Put("quiet", "kept")
	testnode.Eventually(t, "the standby has it", func() bool {
		return pgtest.Value[bool](t, s.primary.URL(), `SELECT bool_and(flush_lsn >= pg_current_wal_flush_lsn()) IS TRUE FROM pg_stat_replication`)
	})
	s.standby.Crash()
	lost := s.nodes[0].direct.Put("quiet", "lost")
	quiet := func(c *client.Client) string {
		failure := c.Sync(t.Context())
		o, err := c.Load(t.Context(), "quiet")
		if err := errors.Join(failure, err); err != nil {
			t.Error(err)
		}
		return string(o.Value)
	}
	clients := []*client.Client{s.openClient(0, caches), s.openClient(1, caches), s.openClient(2, caches)}
	for i, c := range clients {
		if s.nodes[i].direct.Get("/v1/objects/quiet").WantValue("lost"); quiet(c) != "lost" {
			t.Error("a client did not read the write that is to be lost")
		}
	}
	// One client is away during the failover, one idle and one busy.
	_ = clients[0].Close()
	var users, watcher sync.WaitGroup
	watcher.Go(func() {
		if err := clients[1].Watch(t.Context(), client.WatchOptions{Since: &lost}, func(tidemark.Transaction) error { return nil }); !errors.Is(err, tidemark.ErrVerifyRequired) {
			t.Errorf("the stream ended with %v", err)
		}
	})
	users.Go(func() {
		for !e.over.Load() {
			e.useHTTP(rng)
			e.useClient(clients[2], rng)
		}
	})
	testnode.Eventually(t, "commits flow", func() bool { return e.latest.Load() > 0 })
	s.primary.Crash()
	s.standby.Start()
	s.standby.Promote()
	watcher.Wait()
	e.over.Store(true)
	users.Wait()

	clients[0] = s.openClient(0, caches)
	for i, c := range clients {
		s.awaitReady(s.nodes[i])
		if s.nodes[i].direct.Get("/v1/objects/quiet").WantValue("kept"); quiet(c) != "kept" {
			t.Errorf("client %d kept the lost history", i)
		}
		_ = c.Close()
	}
}
