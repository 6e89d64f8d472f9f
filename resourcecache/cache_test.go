package resourcecache

import (
	"errors"
	"os"
	"testing"
	"time"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/internal/settings"
	"github.com/tidemark-db/tidemark/internal/testkit/pgtest"
	"github.com/tidemark-db/tidemark/invalidations"
	"github.com/tidemark-db/tidemark/pg"
)

func TestMain(m *testing.M) { os.Exit(pgtest.Main(m)) }

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestAccessTimesAreCoarseAndIdleEntriesGo(t *testing.T) {
	database, ctx, now := pgtest.NewDatabase(t), t.Context(), time.Now()
	config := settings.Defaults()
	config.CacheTimeout, config.CacheUpdateInterval = 4*time.Second, 900*time.Millisecond
	var nodes [2]*Cache
	for i := range nodes {
		store, err := pg.Open(ctx, pg.Config{URL: database})
		must(t, err)
		t.Cleanup(store.Close)
		follower, err := invalidations.Follow(ctx, store, invalidations.Config{})
		must(t, err)
		t.Cleanup(follower.Close)
		nodes[i] = New(store, follower, config)
		nodes[i].now = func() time.Time { return now }
		t.Cleanup(nodes[i].Close)
	}
	for _, id := range []tidemark.Key{"idle", "read"} {
		written, err := nodes[0].PutBody(ctx, id, pg.Write{ETag: "1", Value: []byte("x")}, Writer{Base: Unconditional})
		must(t, err)
		now = written.TID.Time()
	}
	read := func(node int, id tidemark.Key) error {
		_, err := nodes[node].Body(ctx, id, "1", invalidations.Freshness{})
		return err
	}
	// A row that is written or locked gets another xmin or xmax.
	state := func() string {
		return pgtest.Value[string](t, database, `SELECT concat((SELECT string_agg(concat(xmin, '/', xmax), ' ') FROM cache_access), ' ', (SELECT count(*) FROM revisions))`)
	}

	for second := range 5 {
		before := state()
		now = now.Add(time.Second)
		must(t, read(second%2, "read"))
		recorded := state()
		now = now.Add(100 * time.Millisecond)
		for i := range 2000 {
			must(t, read(i%2, "read"))
		}
		if after := state(); recorded == before || after != recorded {
			t.Errorf("want one write in an interval, got %q, then %q, then %q", before, recorded, after)
		}
	}
	evicted, err := nodes[1].Sweep(ctx)
	must(t, errors.Join(err, read(0, "read")))
	if err := read(0, "idle"); evicted != 1 || !errors.Is(err, tidemark.ErrNotCached) {
		t.Errorf("evicted %d, and reading the idle entry gave %v", evicted, err)
	}
}
