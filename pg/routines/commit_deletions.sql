-- Deletes objects that no vote locks, through commit_batch, and so commits. Those with the same number n are one transaction,
-- which has descriptions[n]. It returns the last tid of the log.
CREATE PROCEDURE commit_deletions(
    numbers int[], keys text[], descriptions text[], author text, requests batch_request[], INOUT store_id text, INOUT last_tid bigint
) LANGUAGE plpgsql AS $$
DECLARE
    entries  batch_entry[];
    writes   batch_write[];
    steps    batch_step[];
    base_tid bigint;
    answered json;
    existed  int[];
BEGIN
    SELECT array_agg(ROW(d.n, d.changes, NULL, descriptions[d.n], NULL, author)::batch_entry ORDER BY d.n) INTO entries
    FROM (SELECT k.n, string_agg(space_number('objects')::text || '-' || k.key, E'\n' ORDER BY k.key COLLATE "C") AS changes
          FROM unnest(numbers, keys) k (n, key) GROUP BY k.n) d;
    SELECT array_agg(new_deletion(k.n, k.key)) INTO writes FROM unnest(numbers, keys) k (n, key);
    IF entries IS NULL THEN steps := ARRAY[ROW(1, 'check', NULL, false)::batch_step]; END IF;
    CALL commit_batch(NULL, NULL, entries, writes, NULL, NULL, NULL, requests, steps, NULL, NULL, NULL, store_id, last_tid, base_tid, answered, existed);
    last_tid := coalesce(base_tid + (entries[cardinality(entries)]).n, last_tid);
END $$;
