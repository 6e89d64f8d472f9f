package pg

import (
	"context"
	"strings"
	"time"

	"github.com/tidemark-db/tidemark"
)

const (
	// packStepChanges is how much of the log one step of a pack covers.
	packStepChanges = 250
	// maxCleared bounds the keys that a pack remembers.
	maxCleared = 50_000
	// packGrace is how old a log entry must be before a pack may pass it. Other
	// nodes have then followed it, and need not reset their subscribers.
	packGrace = 300 * time.Millisecond
)

// Pack drops the object revisions that no read at or after before can return,
// and the log entries and blobs that only they needed. before is clamped to the
// last tid plus one. Reads of the older state are refused from the start; the
// removal follows in small steps, and any later Pack, even Pack(0), resumes it.
func (s *Store) Pack(ctx context.Context, before tidemark.TID) (report tidemark.PackReport, err error) {
	if before > 0 {
		if err := s.run(ctx, s.writes, s.routines.call(`CALL begin_pack($1::jsonb, $2::bigint)`, int64(before))); err != nil {
			return report, err
		}
	}
	state, err := s.packState(ctx)
	report.PackTID = state.packTID
	if err != nil || state.progress >= state.horizon {
		return report, err
	}
	err = s.Exclusively(ctx, "pack", func(ctx context.Context) error {
		// Another node may have done some of it meanwhile.
		if state, err = s.packState(ctx); err != nil {
			return err
		}
		report.PackTID = state.packTID
		sleep(ctx, min(packGrace, packGrace-state.clock.Time().Sub(state.horizon.Time())), nil)
		if err := s.packLog(ctx, state, &report); err != nil {
			return err
		}
		return s.CollectBlobs(ctx)
	})
	return report, err
}

type packState struct{ packTID, horizon, progress, clock tidemark.TID }

func (s *Store) packState(ctx context.Context) (p packState, err error) {
	err = s.run(ctx, s.loads, s.routines.query(`
		SELECT s.pack_tid, s.pack_horizon, greatest(s.pack_progress, m.value), clock_tid() FROM current_store() s, mark_of('pack') m`).
		into(&p.packTID, &p.horizon, &p.progress, &p.clock))
	return p, err
}

// packLog walks the log up to the horizon. Each change it meets has ended the
// key's earlier revisions, so a pack's cost follows what it frees, not the store's size.
func (s *Store) packLog(ctx context.Context, state packState, report *tidemark.PackReport) error {
	cleared := map[tidemark.Key]bool{}
	for state.progress < state.horizon {
		page, err := s.ReadLog(ctx, state.progress)
		if err != nil {
			return err
		}
		if len(page.Transactions) == 0 {
			return ErrRewound
		}
		for rest := page.Transactions; len(rest) > 0 && state.progress < state.horizon; {
			began := time.Now()
			step := nextPackStep(rest, state.horizon, cleared)
			var revisions, bytes *int64
			err := s.run(ctx, s.writes, s.routines.query(`SELECT * FROM pack_step($1, $2, $3, $4, $5, $6)`,
				int64(state.progress), int64(step.last), int64(state.horizon), step.keys, step.tids, step.cleared).into(&revisions, &bytes))
			if err != nil {
				return err
			}
			if revisions == nil {
				return ErrRewound
			}
			report.Revisions += *revisions
			report.Bytes += *bytes
			state.progress, rest = step.last, rest[step.transactions:]
			// Resting as long as the step took leaves commits most of the machine.
			if state.progress < state.horizon && !sleep(ctx, time.Since(began), nil) {
				return ctx.Err()
			}
		}
	}
	return nil
}

// packStep is a stretch of the log, and the arrays that pack_step takes for it.
type packStep struct {
	transactions int
	last         tidemark.TID

	keys    []string
	tids    []int64
	cleared []bool
}

// nextPackStep takes the first transactions of the log. cleared holds keys that the
// steps so far have left no revision, and is brought up to date.
func nextPackStep(log []tidemark.Transaction, horizon tidemark.TID, cleared map[tidemark.Key]bool) packStep {
	if len(cleared) > maxCleared {
		clear(cleared)
	}
	// Trimming may have taken the horizon's own entry.
	step, positions, changes := packStep{last: horizon}, map[tidemark.Key]int{}, 0
	for _, t := range log {
		if t.TID > horizon || changes >= packStepChanges {
			break
		}
		step.transactions, step.last, changes = step.transactions+1, t.TID, changes+len(t.Changes)
		for _, change := range t.Changes {
			if change.Space != tidemark.Objects {
				continue
			}
			i, known := positions[change.Key]
			if !known {
				i, positions[change.Key] = len(step.keys), len(step.keys)
				step.keys, step.tids, step.cleared = append(step.keys, string(change.Key)), append(step.tids, 0), append(step.cleared, cleared[change.Key])
			}
			if step.tids[i] = int64(t.TID); change.Deleted {
				// The key is a slice of the whole entry.
				cleared[tidemark.Key(strings.Clone(string(change.Key)))] = true
			} else {
				delete(cleared, change.Key)
			}
		}
	}
	return step
}

// dryRunSQL counts what a pack to $3 would free among $4 revisions from a position on.
// It reads one more, to see whether that ends the last, and returns it as the next position.
const dryRunSQL = `
	SELECT count(*) FILTER (WHERE freed AND n <= $4), coalesce(sum(size) FILTER (WHERE freed AND n <= $4), 0)::bigint,
	       max(key) FILTER (WHERE n > $4), coalesce(max(tid) FILTER (WHERE n > $4), 0)
	FROM (SELECT key, tid, size, row_number() OVER in_order AS n,
	             tid < $3 AND (deleted OR lead(key) OVER in_order = key AND lead(tid) OVER in_order < $3) AS freed
	      FROM (SELECT key, tid, size, deleted FROM revisions
	            WHERE space = 0 AND (key, tid) >= ($1, $2) ORDER BY key, tid LIMIT $4::bigint + 1) stretch
	      WINDOW in_order AS (ORDER BY key, tid)) judged`

const dryRunStep = 2000

// PackDryRun reports what Pack would free, and changes nothing. It reads every revision, a step at a time.
func (s *Store) PackDryRun(ctx context.Context, before tidemark.TID) (tidemark.PackReport, error) {
	report := tidemark.PackReport{DryRun: true}
	err := s.run(ctx, s.loads, query(`
		SELECT greatest(pack_tid, least($1::bigint, (SELECT coalesce(max(tid), -1) + 1 FROM transactions))) FROM current_store()`,
		int64(before)).into(&report.PackTID))
	for key, tid := new(""), int64(0); key != nil && err == nil; {
		var revisions, bytes int64
		err = s.run(ctx, s.scans, query(dryRunSQL, *key, tid, int64(report.PackTID), dryRunStep).into(&revisions, &bytes, &key, &tid))
		report.Revisions, report.Bytes = report.Revisions+revisions, report.Bytes+bytes
	}
	return report, err
}
