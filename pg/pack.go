package pg

import (
	"context"
	"time"

	"github.com/tidemark-db/tidemark"
)

const (
	// packStepChanges is how much of the log one step of a pack covers.
	packStepChanges = 250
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
		if err := s.exec(ctx, `CALL begin_pack($1::bigint)`, int64(before)); err != nil {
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
	err = s.read(ctx, func(ctx context.Context) error {
		return s.pool.QueryRow(ctx, `SELECT pack_tid, pack_horizon, pack_progress, clock_tid() FROM store`).
			Scan(&p.packTID, &p.horizon, &p.progress, &p.clock)
	})
	return p, err
}

// packLog walks the log up to the horizon. Each change it meets has ended the
// key's earlier revisions, so a pack's cost follows what it frees, not the store's size.
func (s *Store) packLog(ctx context.Context, state packState, report *tidemark.PackReport) error {
	for state.progress < state.horizon {
		page, err := s.ReadLog(ctx, state.progress)
		if err != nil {
			return err
		}
		if page.PackHorizon < state.horizon || len(page.Transactions) == 0 {
			return ErrRewound
		}
		for rest := page.Transactions; len(rest) > 0 && state.progress < state.horizon; {
			began := time.Now()
			n, keys, bounds := nextPackStep(rest, state.horizon)
			// Trimming may have taken the horizon's own entry.
			last := state.horizon
			if n > 0 {
				last = rest[n-1].TID
			}
			var revisions, bytes int64
			err := s.write(ctx, func(ctx context.Context) error {
				return s.pool.QueryRow(ctx, `CALL pack_step($1::bigint, $2::bigint, $3::text[], $4::bigint[])`,
					int64(state.progress), int64(last), keys, bounds).Scan(&revisions, &bytes)
			})
			if err != nil {
				return err
			}
			report.Revisions += revisions
			report.Bytes += bytes
			state.progress, rest = last, rest[n:]
			// Resting as long as the step took leaves commits most of the machine.
			if state.progress < state.horizon && !sleep(ctx, time.Since(began), nil) {
				return ctx.Err()
			}
		}
	}
	return nil
}

// nextPackStep takes the first n transactions, and returns each object they
// changed with the tid below which its revisions can go.
func nextPackStep(log []tidemark.Transaction, horizon tidemark.TID) (n int, keys []string, bounds []int64) {
	positions := map[tidemark.Key]int{}
	for changes := 0; n < len(log) && log[n].TID <= horizon && changes < packStepChanges; n++ {
		changes += len(log[n].Changes)
		for _, change := range log[n].Changes {
			if change.Space != tidemark.Objects {
				continue
			}
			i, known := positions[change.Key]
			if !known {
				i, positions[change.Key] = len(keys), len(keys)
				keys, bounds = append(keys, string(change.Key)), append(bounds, 0)
			}
			if bounds[i] = int64(log[n].TID); change.Deleted {
				bounds[i]++
			}
		}
	}
	return n, keys, bounds
}

// PackDryRun reports what Pack would free, and changes nothing. It reads every
// revision before the bound, under no timeout but ctx.
func (s *Store) PackDryRun(ctx context.Context, before tidemark.TID) (tidemark.PackReport, error) {
	report := tidemark.PackReport{DryRun: true}
	if s.away.Load() {
		return report, errAway
	}
	err := s.pool.QueryRow(ctx, `
		SELECT b.bound, freed.* FROM (
		    SELECT greatest(pack_tid, least($1::bigint, (SELECT coalesce(max(tid), -1) + 1 FROM transactions))) AS bound
		    FROM store) b,
		LATERAL (
		    SELECT count(*), coalesce(sum(size), 0)::bigint FROM (
		        SELECT size, deleted, lead(tid) OVER (PARTITION BY key ORDER BY tid) AS next_tid
		        FROM revisions WHERE space = 0 AND tid < b.bound) r
		    WHERE deleted OR next_tid IS NOT NULL) freed`, int64(before)).
		Scan(&report.PackTID, &report.Revisions, &report.Bytes)
	return report, s.explain(ctx, err)
}
