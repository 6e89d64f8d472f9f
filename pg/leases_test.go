package pg

import (
	"errors"
	"fmt"
	"testing"
	"time"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/internal/testkit/pgtest"
)

func TestLeasesThatWaitForAVoteAreTriedAgainAfterAllOthers(t *testing.T) {
	t.Parallel()
	database := pgtest.NewDatabase(t)
	s := open(t, database)
	pass := func(d time.Duration) {
		pgtest.Exec(t, database, "UPDATE lease_clock SET at = clock_tid(), elapsed = greatest(elapsed, clock_tid()) + $1, served = served + $1", d.Microseconds())
	}
	commits := make([]Commit, 450)
	for i := range commits {
		lease, err := s.Grant(t.Context(), time.Minute, Commit{})
		must(t, err)
		commits[i].Writes = []Write{{Space: tidemark.Objects, Key: tidemark.Key(fmt.Sprint("locked/", i)), Lease: lease.ID}}
	}
	results, errs := s.CommitEach(t.Context(), commits)
	must(t, errors.Join(errs...))
	_, _, err := s.Prepare(t.Context(), Commit{Ranges: []Range{{Span: Span{Prefix: "locked/"}, AsOf: results[len(results)-1].TID}}})
	must(t, err)
	pass(time.Hour)
	for more := true; more; {
		more, err = s.expire(t.Context(), nil)
		must(t, err)
	}

	_, err = s.Commit(t.Context(), Commit{Writes: []Write{{Space: tidemark.Objects, Key: "other", TTL: time.Minute}}})
	must(t, err)
	pass(time.Hour)
	_, err = s.expire(t.Context(), nil)
	must(t, err)
	equal(t, "what the first step deleted", pgtest.Value[[]string](t, database, "SELECT array_agg(key) FROM revisions WHERE deleted"), []string{"other"})
}

func TestRenewalsOfManyDoNotWaitForCommits(t *testing.T) {
	t.Parallel()
	database := pgtest.NewDatabase(t)
	s := open(t, database)
	ended, err := s.Grant(t.Context(), time.Second, Commit{})
	must(t, err)
	live, err := s.Grant(t.Context(), time.Hour, Commit{})
	must(t, err)
	pgtest.Exec(t, database, "UPDATE lease_clock SET served = served + 60000000")
	_, errs := s.Renew(t.Context(), "", ended.ID, live.ID)
	equal(t, "the outcomes", fmt.Sprint(errors.Is(errs[0], tidemark.ErrLeaseEnded), errs[1]), "true <nil>")
	equal(t, "leases on record, since none was removed under the commit lock", pgtest.Value[int](t, database, "SELECT count(*) FROM key_leases"), 2)
}
