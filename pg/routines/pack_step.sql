-- Packs the stretch of the log after the entry "first", up to the entry "last", on the
-- way to a horizon. For each object changed in it, the arrays give the tid of its last
-- change there, and whether it is known to have no revision up to "first".
--
-- Earlier steps have left each key one revision at most, so this one passes none of their
-- dead rows. It returns nulls if those steps are not all there, as after a lossy failover:
-- dropping a deletion could then bring back what it hides. Repeating a step is harmless.
CREATE FUNCTION pack_step(
    first bigint, last bigint, horizon bigint, keys text[], tids bigint[], cleared boolean[],
    OUT dropped bigint, OUT bytes bigint
) LANGUAGE plpgsql AS $$
DECLARE
    state    record;
    emptied  bigint[];
    released text[];
BEGIN
    PERFORM lock_history();
    SELECT s.*, m.value AS mark INTO state FROM current_store() s, mark_of('pack') m;
    IF state.pack_horizon < horizon OR greatest(state.pack_progress, state.mark) < first THEN RETURN; END IF;
    IF state.log_floor < horizon THEN UPDATE store SET log_floor = greatest(log_floor, horizon); END IF;

    WITH gone AS (
        DELETE FROM revisions WHERE ctid = ANY (ARRAY(
            SELECT ended.ctid FROM unnest(keys, tids, cleared) k (key, tid, is_cleared),
                LATERAL (SELECT r.deleted FROM revisions r
                         WHERE r.space = space_number('objects') AND r.key = k.key AND r.tid = k.tid LIMIT 1) change,
                LATERAL ((SELECT r.ctid FROM revisions r
                          WHERE r.space = space_number('objects') AND r.key = k.key
                            AND r.tid > first AND r.tid < k.tid + change.deleted::int OFFSET 0)
                         UNION ALL
                         (SELECT r.ctid FROM revisions r
                          WHERE r.space = space_number('objects') AND r.key = k.key AND r.tid <= first AND NOT k.is_cleared
                          ORDER BY r.tid DESC LIMIT 1)) ended))
        RETURNING tid, size, blob)
    SELECT count(*), coalesce(sum(size), 0), array_agg(DISTINCT tid), array_agg(blob) FILTER (WHERE blob IS NOT NULL)
    INTO dropped, bytes, emptied, released FROM gone;

    UPDATE blobs SET expires_at = now() WHERE id = ANY (released);

    -- The log entries that describe nothing any more. Keys are often overwritten in
    -- their entry's order, so one that is left is found sooner in any other.
    DELETE FROM transactions t
    WHERE t.tid = ANY (array_remove(emptied, last) || ARRAY(SELECT tid FROM transactions WHERE tid >= first AND tid < last))
      AND NOT EXISTS (
          SELECT FROM (SELECT line FROM unnest(string_to_array(t.changes, E'\n')) line ORDER BY hashtext(line) OFFSET 0) shuffled
          WHERE left(line, 1) = space_number('objects')::text AND (
              SELECT true FROM revisions r WHERE r.space = space_number('objects') AND r.key = substr(line, 3) AND r.tid = t.tid));

    PERFORM raise_mark('pack', last);
    IF last = horizon THEN UPDATE store SET pack_progress = greatest(pack_progress, last); END IF;
END $$;
