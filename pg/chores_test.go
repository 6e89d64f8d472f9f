package pg

import (
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/internal/testkit/pgtest"
)

// A lossy failover can undo a chore's earlier steps. These tests take a later step with those missing.

func TestSweepDropsNoMarkerWhileWhatItHidesIsThere(t *testing.T) {
	t.Parallel()
	database := pgtest.NewDatabase(t)
	s := open(t, database)
	purge := commit(Write{Space: tidemark.Bodies, Key: "k", Deleted: true, Purged: true})
	send(t, s, commit(Write{Space: tidemark.Bodies, Key: "k"}), purge)
	pgtest.Exec(t, database, s.routines.resolve(`SELECT free_cache_revisions(space_number('bodies'), 'k', $1)`), purge.result.TID)
	equal(t, "revisions", pgtest.Value[int](t, database, `SELECT count(*) FROM revisions`), 2)
	must(t, s.FreeCacheHistory(t.Context()))
	equal(t, "revisions after a whole sweep", pgtest.Value[int](t, database, `SELECT count(*) FROM revisions`), 0)
}

func TestPackTakesNoStepThatIsUnannouncedOrOutOfTurn(t *testing.T) {
	t.Parallel()
	database := pgtest.NewDatabase(t)
	s := open(t, database)
	second, deletion := commit(put("k")), commit(del("k"))
	send(t, s, commit(put("k")), second, deletion)
	pack := func(from tidemark.TID) error {
		return s.packLog(t.Context(), packState{progress: from, horizon: deletion.result.TID}, new(tidemark.PackReport))
	}
	equal(t, "before the pack has begun", pack(0), error(ErrRewound))
	must(t, s.run(t.Context(), s.writes, s.routines.call(`CALL begin_pack($1::jsonb, $2::bigint)`, int64(Latest))))
	equal(t, "without the steps before", pack(second.result.TID), error(ErrRewound))
	equal(t, "revisions", pgtest.Value[int](t, database, `SELECT count(*) FROM revisions`), 3)
	must(t, pack(0))
	equal(t, "revisions after a whole pack", pgtest.Value[int](t, database, `SELECT count(*) FROM revisions`), 0)
}

func TestCollectorDeletesNoChunkOfABlobThatIsNotDead(t *testing.T) {
	t.Parallel()
	database := pgtest.NewDatabase(t)
	s := open(t, database)
	id, _, err := s.Upload(t.Context(), strings.NewReader("x"))
	must(t, err)
	must(t, s.deleteBlobs(t.Context(), []string{id}))
	equal(t, "chunks", pgtest.Value[int](t, database, `SELECT count(*) FROM blob_chunks`), 1)
}

func TestCollectorTimesOutAnyNumberOfVotes(t *testing.T) {
	t.Parallel()
	database := pgtest.NewDatabase(t)
	s := open(t, database)
	var votes []*submission
	for i := range 250 {
		votes = append(votes, vote(put(tidemark.Key(fmt.Sprint(i)))))
	}
	send(t, s, votes...)
	pgtest.Exec(t, database, `UPDATE prepared SET expires_at = now()`)
	must(t, s.Collect(t.Context()))
	equal(t, "votes timed out", pgtest.Value[int](t, database, `SELECT count(*) FROM prepared WHERE state = 'timed_out'`), len(votes))
}

func TestUseThatCannotBeRecordedCostsNoConnection(t *testing.T) {
	t.Parallel()
	database := pgtest.NewDatabase(t)
	open(t, database)
	s := open(t, pgtest.With(database, "default_transaction_read_only", "on"))
	for range 20 {
		_, err := s.Touch(t.Context(), tidemark.Bodies, "k", 2, 1)
		equal(t, "refused", errors.Is(err, tidemark.ErrReadOnly), true)
	}
	equal(t, "few connections were made", s.pools.general.Stat().NewConnsCount() <= 2, true)
}

func TestPackAndItsDryRunAgreeAcrossManySteps(t *testing.T) {
	t.Parallel()
	database := pgtest.NewDatabase(t)
	s := open(t, database)
	const revisions, keys, before = 9000, 70, pgtest.FirstTID + 8000
	pgtest.Fill(t, database, revisions, keys)
	pgtest.Exec(t, database, `UPDATE revisions SET deleted = true WHERE hashint8(tid) % 3 = 0;
		UPDATE transactions SET changes = replace(changes, '+', '-') WHERE hashint8(tid) % 3 = 0`)
	const kept = `SELECT string_agg(tid::text, ' ' ORDER BY tid) FROM revisions r WHERE tid >= $1
		OR NOT deleted AND tid = (SELECT max(tid) FROM revisions n WHERE n.key = r.key AND n.tid < $1 AND n.space = 0)`
	want := pgtest.Value[string](t, database, kept, before)

	planned, err := s.PackDryRun(t.Context(), before)
	must(t, err)
	done, err := s.Pack(t.Context(), before)
	must(t, err)
	equal(t, "revisions kept", pgtest.Value[string](t, database, kept, 0), want)
	equal(t, "revisions freed", done.Revisions, int64(revisions-len(strings.Fields(want))))
	done.DryRun = true
	equal(t, "the dry run", planned, done)
}

func TestListGoesOnPastAnyNumberOfDeletedKeys(t *testing.T) {
	t.Parallel()
	database := pgtest.NewDatabase(t)
	s := open(t, database)
	pgtest.Fill(t, database, 3*maxUnlisted, 3*maxUnlisted)
	// The first is the last key that a page of three visits.
	live := []string{fmt.Sprintf("k/%07d", maxUnlisted+2), fmt.Sprintf("k/%07d", maxUnlisted+3), fmt.Sprintf("k/%07d", 3*maxUnlisted-1)}
	pgtest.Exec(t, database, `UPDATE revisions SET deleted = true WHERE key <> ALL ($1)`, live)
	page, err := s.ReadLog(t.Context(), Latest)
	must(t, err)
	for limit := 1; limit <= 4; limit++ {
		found, err := s.List(t.Context(), page.Cursor, ListQuery{Space: tidemark.Objects, Before: Latest, Limit: limit})
		must(t, err)
		var keys []string
		for _, r := range found {
			keys = append(keys, string(r.Key))
		}
		equal(t, fmt.Sprint("keys with limit ", limit), keys, live[:min(limit, 3)])
	}
}

func TestExpiryWalkResumesUntilStartingOverIsDue(t *testing.T) {
	index := newExpiryIndex()
	reached := time.Unix(1, 0)
	start := func() (from time.Time) {
		must(t, index.walk(t.Context(), func(since time.Time) (time.Time, bool, error) {
			from = since
			return reached, false, nil
		}))
		return from
	}
	equal(t, "the first walk", start(), time.Time{})
	index.startOver = time.Now().Add(time.Hour)
	equal(t, "a walk soon after", start(), reached)
	index.startOver = time.Now().Add(-time.Second)
	equal(t, "a walk when it is due", start(), time.Time{})
}
