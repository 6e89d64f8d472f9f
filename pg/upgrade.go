package pg

import (
	"context"
	"strings"
)

// suffixPattern matches the suffix of any release's routines.
const suffixPattern = `_r[0-9a-f]{8}$`

// unsuffixedRoutines are those of schema version 5, which its migrations installed.
var unsuffixedRoutines = []string{
	"keep_plans_on_indexes", "begin_write", "end_prepared", "expire_prepared", "abort_prepared", "commit_batch",
	"append_batch", "begin_pack", "pack_step", "condemn_blobs", "trim_log", "free_cache_revisions",
}

// FinishUpgrade drops the stored routines of every other release, and returns how
// many there were. A node that still runs such a release can then write no more.
func (s *Store) FinishUpgrade(ctx context.Context) (dropped int, err error) {
	var routines, types []string
	err = s.do(ctx, s.writes, queryTimeout, func(ctx context.Context, conn *session) error {
		return conn.inTransaction(ctx, func() error {
			err := sendTogether(ctx, conn.conn, []statement{query(lockSchemaSQL), query(`
				SELECT ARRAY(SELECT oid::regprocedure::text FROM pg_proc WHERE pronamespace = $1::text::regnamespace
				             AND (proname::text = ANY ($4) OR proname::text ~ $3 AND right(proname, length($2)) <> $2)),
				       ARRAY(SELECT oid::regtype::text FROM pg_type WHERE typnamespace = $1::text::regnamespace
				             AND typtype IN ('c', 'e') AND typname::text ~ $3 AND right(typname, length($2)) <> $2)`,
				s.routines.schema, s.routines.suffix, suffixPattern, unsuffixedRoutines).into(&routines, &types)})
			if err == nil && len(routines) > 0 {
				_, err = conn.conn.Exec(ctx, "DROP ROUTINE "+strings.Join(routines, ", "))
			}
			if err == nil && len(types) > 0 {
				_, err = conn.conn.Exec(ctx, "DROP TYPE "+strings.Join(types, ", "))
			}
			return err
		})
	})
	return len(routines), err
}
