package pg

import (
	"crypto/rand"
	"errors"
	"fmt"
	mathrand "math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/tidemark-db/tidemark"
	"github.com/tidemark-db/tidemark/internal/testkit/pgtest"
)

func put(key tidemark.Key) Write { return Write{Space: tidemark.Objects, Key: key, Value: []byte("x")} }
func del(key tidemark.Key) Write { return Write{Space: tidemark.Objects, Key: key, Deleted: true} }

func check(key tidemark.Key, test Test, tid tidemark.TID) Check {
	return Check{tidemark.Objects, key, test, tid}
}

func since(prefix string, asOf tidemark.TID) Range { return Range{Span{Prefix: prefix}, asOf} }

// commit takes writes, checks, ranges and an idempotency key.
func commit(parts ...any) *submission {
	var c Commit
	for _, part := range parts {
		switch part := part.(type) {
		case Write:
			c.Writes, c.ReportExisted = append(c.Writes, part), true
		case Check:
			c.Checks = append(c.Checks, part)
		case Range:
			c.Ranges = append(c.Ranges, part)
		case string:
			c.IdempotencyKey = part
		}
	}
	return newSubmission(c)
}

func as(k kind, prepared string, parts ...any) *submission {
	sub := commit(parts...)
	sub.kind, sub.prepared, sub.ReportExisted = k, prepared, false
	return sub
}

func vote(parts ...any) *submission { return as(kindVote, rand.Text(), parts...) }

// send commits submissions together, and tells each one's outcome. Tids are called by their place in the log.
func send(t *testing.T, s *Store, subs ...*submission) (told []string) {
	t.Helper()
	for _, sub := range subs {
		must(t, s.stage(t.Context(), sub))
	}
	s.commitAll(subs)
	page, err := s.ReadLog(t.Context(), 0)
	must(t, err)
	place := func(tid tidemark.TID) int {
		return 1 + slices.IndexFunc(page.Transactions, func(t tidemark.Transaction) bool { return t.TID == tid })
	}
	for _, sub := range subs {
		text := fmt.Sprint("done at ", place(sub.result.TID))
		refusal, refused := errors.AsType[*tidemark.Error](sub.err)
		switch {
		case refused:
			text = string(refusal.Code)
			for _, c := range refusal.Conflicts {
				text += fmt.Sprintf(" %s@%d", c.Key, place(c.CurrentTID))
			}
		case sub.err != nil:
			t.Fatal(sub.err)
		case sub.kind == kindVote:
			text = "voted"
		case sub.result.Existed:
			text += ", existed"
		}
		told = append(told, text)
	}
	return told
}

// fixture is a store whose log has four entries: "live" written, "gone" written, "gone" deleted, and a fence on "fenced/".
// One vote is open, and writes "theirs" and reads "shared". Others have been aborted, and have run out of time.
type fixture struct {
	*Store
	live, written, deleted, fence tidemark.TID
	blob, open, aborted, late     string
}

func newFixture(t *testing.T) fixture {
	database := pgtest.NewDatabase(t)
	f := fixture{Store: open(t, database)}
	subs := []*submission{
		commit(put("live")), commit(put("gone")), commit(del("gone")), commit(Write{Space: Fences, Key: "fenced/", Deleted: true}),
		vote(put("theirs"), check("shared", IsCurrent, 0)), vote(put("aborted")), vote(put("late")),
	}
	send(t, f.Store, subs...)
	f.live, f.written, f.deleted, f.fence = subs[0].result.TID, subs[1].result.TID, subs[2].result.TID, subs[3].result.TID
	f.open, f.aborted, f.late = subs[4].prepared, subs[5].prepared, subs[6].prepared
	must(t, f.Abort(t.Context(), f.aborted))
	pgtest.Exec(t, database, `UPDATE prepared SET expires_at = now() + CASE id WHEN $1 THEN '-1s' ELSE '1h' END::interval`, f.late)
	pgtest.Exec(t, database, `UPDATE store SET pack_tid = $1, fence_floor = $1`, f.written)
	var err error
	f.blob, _, err = f.Upload(t.Context(), strings.NewReader("x"))
	must(t, err)
	return f
}

func TestOutcomesOfABatch(t *testing.T) {
	t.Parallel()
	type row struct {
		sub  *submission
		want string
	}
	for name, rows := range map[string]func(f fixture) []row{
		"plain writes": func(fixture) []row {
			return []row{
				{commit(put("live")), "done at 5, existed"}, {commit(put("gone")), "done at 6"},
				{commit(put("new")), "done at 7"}, {commit(del("new")), "done at 8, existed"}, {commit(put("new")), "done at 9"},
			}
		},
		"is_current": func(f fixture) []row {
			return []row{
				{commit(check("live", IsCurrent, f.live), check("gone", IsCurrent, f.deleted), check("gone", IsCurrent, 0), check("new", IsCurrent, 0)), "done at 4"},
				{commit(check("live", IsCurrent, 0), check("gone", IsCurrent, f.written), check("new", IsCurrent, 1)), "conflict live@1 gone@0 new@0"},
			}
		},
		"matches_one_of": func(f fixture) []row {
			return []row{
				{commit(check("live", MatchesOneOf, f.live), check("live", MatchesOneOf, 1)), "done at 4"},
				{commit(check("live", MatchesOneOf, 0), check("live", MatchesOneOf, 1)), "conflict live@1"},
				{commit(check("gone", MatchesOneOf, f.deleted)), "conflict gone@0"},
			}
		},
		"exists and not_after": func(f fixture) []row {
			return []row{
				{commit(check("live", Exists, 0), check("gone", NotAfter, f.deleted), check("new", NotAfter, 0)), "done at 4"},
				{commit(check("gone", Exists, 0)), "conflict gone@0"}, {commit(check("gone", NotAfter, f.deleted-1)), "conflict gone@0"},
			}
		},
		"unfenced": func(f fixture) []row {
			return []row{
				{commit(check("fenced/a", Unfenced, f.fence), check("open/a", Unfenced, f.written)), "done at 4"},
				{commit(check("fenced/a", Unfenced, f.fence-1)), "conflict fenced/a@0"},
				{commit(check("open/a", Unfenced, f.written-1)), "conflict open/a@0"},
				{commit(Write{Space: Fences, Key: "open/", Deleted: true}), "done at 5"},
				{commit(check("open/a", Unfenced, f.fence)), "conflict open/a@0"},
			}
		},
		"blobs and packs": func(f fixture) []row {
			return []row{
				{commit(Write{Space: tidemark.Objects, Key: "a", Blob: f.blob}), "done at 5"},
				{commit(Write{Space: tidemark.Objects, Key: "b", Blob: "none"}, check("live", IsCurrent, 0)), "unknown_blob"},
				{commit(Write{Space: tidemark.Objects, Key: "theirs", Blob: "none"}), "unknown_blob"},
				{commit(check("live", notPacked, f.live), check("live", IsCurrent, 0)), "packed"},
				{commit(check("live", notPacked, f.written), check("b", IsCurrent, 0)), "done at 5"},
			}
		},
		"a check sees the writes before it that went ahead": func(f fixture) []row {
			return []row{
				{commit(put("live"), check("live", IsCurrent, 0)), "conflict live@1"},
				{commit(put("live"), check("live", IsCurrent, f.live)), "done at 5, existed"},
				{commit(del("live"), check("live", IsCurrent, f.live)), "conflict live@5"},
				{commit(del("live"), check("live", Exists, 0)), "done at 6, existed"},
				{commit(put("live"), put("theirs")), "locked"},
				{commit(put("live"), check("live", IsCurrent, 0)), "done at 7"},
			}
		},
		"ranges": func(f fixture) []row {
			return []row{
				{commit(since("l", f.live), since("g", f.deleted), since("fenced/", f.live)), "done at 4"},
				{commit(since("g", f.written)), "conflict gone@0"}, {commit(since("l", 0), "a"), "conflict live@1"},
				{commit(since("none", f.fence+1)), "conflict"},
				{commit(put("seats/1"), since("seats/", f.fence)), "done at 5"}, {commit(put("seats/2"), since("seats/", f.fence)), "conflict seats/1@5"},
				{commit(put("other"), Range{Span{"seats/", "seats/1\x00", ""}, f.fence}, Range{Span{"seats/", "", "seats/1"}, f.fence}), "done at 6"},
				{commit(del("live")), "done at 7, existed"}, {commit(since("l", 0), "a"), "conflict live@1"},
			}
		},
		"a vote's ranges": func(f fixture) []row {
			return []row{
				{commit(since("t", f.fence)), "locked"}, {commit(since("shared", f.fence), since("late", f.fence)), "done at 4"},
				{vote(put("new/a"), since("seats/", f.fence)), "voted"}, {commit(put("seats/1")), "locked"}, {vote(del("seats/1")), "locked"},
				{vote(since("seats/", f.fence)), "voted"}, {vote(since("new/", f.fence)), "locked"}, {commit(put("seats")), "done at 5"},
			}
		},
		"idempotency keys": func(fixture) []row {
			return []row{
				{commit(put("live"), "a"), "done at 5, existed"}, {commit(put("b"), check("live", IsCurrent, 0), "b"), "conflict live@5"},
				{commit(put("theirs"), "c"), "locked"}, {commit(check("new", IsCurrent, 0), "d"), "done at 5"}, {commit(del("live")), "done at 6, existed"},
				{commit(put("live"), "a"), "done at 5, existed"}, {commit(put("b"), check("live", IsCurrent, 0), "b"), "conflict live@5"},
				{commit(put("new"), "c"), "done at 7"}, {commit(check("new", IsCurrent, 0), "d"), "done at 5"},
				{commit(put("other"), "a"), "idempotency_mismatch"}, {vote(put("live"), "a"), "idempotency_mismatch"},
			}
		},
		"locks": func(fixture) []row {
			return []row{
				{commit(put("theirs")), "locked"}, {commit(check("theirs", Exists, 0)), "locked"}, {commit(put("shared")), "locked"},
				{commit(check("shared", IsCurrent, 0)), "done at 4"}, {vote(check("shared", IsCurrent, 0)), "voted"}, {vote(put("shared")), "locked"},
				{commit(put("aborted"), put("late")), "done at 5"},
				{vote(put("mine"), check("live", Exists, 0)), "voted"}, {commit(put("mine")), "locked"}, {commit(del("live")), "locked"},
				{vote(put("refused"), check("live", IsCurrent, 0)), "conflict live@1"}, {commit(put("refused")), "done at 6"},
			}
		},
		"finishes": func(f fixture) []row {
			return []row{
				{commit(put("shared")), "locked"}, {as(kindRecall, f.open), "unavailable"},
				{as(kindFinish, f.open, put("theirs")), "done at 5"}, {as(kindFinish, f.open, put("theirs")), "done at 5"}, {as(kindRecall, f.open), "done at 5"},
				{as(kindFinish, f.late, put("late")), "timed_out"}, {as(kindFinish, f.aborted, put("aborted")), "aborted"}, {as(kindFinish, "none"), "not_found"},
			}
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			f := newFixture(t)
			var subs []*submission
			var want []string
			for _, r := range rows(f) {
				subs, want = append(subs, r.sub), append(want, r.want)
			}
			equal(t, "outcomes", strings.Join(send(t, f.Store, subs...), "; "), strings.Join(want, "; "))
		})
	}
}

func TestBatchDecidesAsIfItsSubmissionsCameOneByOne(t *testing.T) {
	t.Parallel()
	together, apart := open(t, pgtest.NewDatabase(t)), open(t, pgtest.NewDatabase(t))
	seen := map[string]bool{}
	for seed := range uint64(30) {
		// Each round has keys of its own, so that the locks of earlier ones do not refuse everything.
		random := func() (subs []*submission) {
			rng := mathrand.New(mathrand.NewPCG(seed, 0))
			key := func(n int) tidemark.Key { return tidemark.Key(fmt.Sprint(seed, "/", n)) }
			for range 20 {
				var parts []any
				for _, n := range rng.Perm(4)[:rng.IntN(3)] {
					parts = append(parts, []Write{put(key(n)), del(key(n))}[rng.IntN(2)])
				}
				for len(parts) == 0 || rng.IntN(2) == 0 {
					parts = append(parts, check(key(rng.IntN(4)), []Test{IsCurrent, Exists, NotAfter}[rng.IntN(3)], 0))
				}
				if rng.IntN(4) == 0 {
					parts = append(parts, string(key(rng.IntN(3))))
				}
				if subs = append(subs, commit(parts...)); rng.IntN(15) == 0 {
					subs[len(subs)-1] = vote(parts...)
				}
			}
			return subs
		}
		var want []string
		for _, sub := range random() {
			want = append(want, send(t, apart, sub)...)
			seen[strings.Fields(want[len(want)-1])[0]] = true
		}
		equal(t, fmt.Sprint("seed ", seed), send(t, together, random()...), want)
	}
	equal(t, "kinds of outcome", len(seen), 5)
}

func TestBatchEndsOnlyWhereItMust(t *testing.T) {
	keyed := func(sub *submission) *submission {
		sub.idempotency = "k"
		return sub
	}
	repeat := func(n int, sub *submission) []*submission { return slices.Repeat([]*submission{sub}, n) }
	large := commit(Write{Space: tidemark.Objects, Key: "k", Value: make([]byte, maxBatchBytes/2+1)})
	for name, c := range map[string]struct {
		subs []*submission
		want int
	}{
		"plain writes of one key":     {repeat(maxBatchOperations+1, commit(put("k"))), maxBatchOperations},
		"conditional writes of it":    {repeat(1000, commit(put("k"), check("k", Exists, 0))), 1000},
		"large values":                {repeat(2, large), 1},
		"a repeated idempotency key":  {[]*submission{keyed(commit(put("a"))), commit(put("b")), keyed(commit(put("a")))}, 2},
		"a write of what a vote read": {[]*submission{vote(check("a", Exists, 0)), vote(put("b")), commit(put("a"))}, 2},
		"votes that read one key":     {[]*submission{vote(put("a"), check("k", Exists, 0)), vote(check("k", Exists, 0)), commit(check("k", Exists, 0)), commit(check("a", Exists, 0))}, 3},
		"a fill after a fence":        {[]*submission{commit(Write{Space: Fences}), commit(put("a")), commit(check("b", Unfenced, 0))}, 2},
	} {
		equal(t, name, batchLength(c.subs), c.want)
	}
}
