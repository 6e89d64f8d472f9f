-- Raises pack_tid. From this commit on, every node refuses reads of the state
-- that pack_step is about to remove.
CREATE PROCEDURE begin_pack(before bigint) LANGUAGE plpgsql AS $$
DECLARE
    bound bigint;
BEGIN
    CALL begin_write();
    -- The row first, so that the commit lock is not held while waiting for it.
    PERFORM FROM store FOR UPDATE;
    -- An undo under way has been promised the revisions it copies.
    PERFORM lock_commits();
    bound := least(before, (SELECT coalesce(max(tid), -1) + 1 FROM transactions));
    UPDATE store
    SET pack_tid = bound,
        pack_horizon = greatest(pack_horizon, (SELECT max(tid) FROM transactions WHERE tid < bound))
    WHERE pack_tid < bound;
    COMMIT;
END $$;

-- Packs the stretch of the log from entry "first" to entry "last": drops each
-- key's revisions below its bound, then the log entries that describe nothing
-- any more. Repeating a step is harmless.
CREATE PROCEDURE pack_step(
    first bigint, last bigint, keys text[], bounds bigint[],
    INOUT dropped bigint DEFAULT NULL, INOUT bytes bigint DEFAULT NULL
) LANGUAGE plpgsql AS $$
DECLARE
    emptied  bigint[];
    released text[];
BEGIN
    CALL begin_write();
    WITH gone AS (
        DELETE FROM revisions WHERE ctid = ANY (ARRAY(
            SELECT r.ctid FROM unnest(keys, bounds) k (key, bound),
                 LATERAL (SELECT ctid FROM revisions r
                          WHERE r.space = 0 AND r.key = k.key AND r.tid < k.bound OFFSET 0) r))
        RETURNING tid, size, blob)
    SELECT count(*), coalesce(sum(size), 0), array_agg(DISTINCT tid), array_agg(blob) FILTER (WHERE blob IS NOT NULL)
    INTO dropped, bytes, emptied, released FROM gone;

    UPDATE blobs SET expires_at = now() WHERE id = ANY (released);

    DELETE FROM transactions t
    WHERE t.tid = ANY (emptied || ARRAY(SELECT tid FROM transactions WHERE tid >= first AND tid < last))
      AND t.tid < last
      AND NOT EXISTS (
          SELECT FROM unnest(string_to_array(t.changes, E'\n')) line
          WHERE left(line, 1) = '0' AND (
              SELECT true FROM revisions r WHERE r.space = 0 AND r.key = substr(line, 3) AND r.tid = t.tid));

    UPDATE store SET pack_progress = greatest(pack_progress, last), log_floor = greatest(log_floor, last);
    COMMIT;
END $$;

-- Marks due blobs that nothing uses as dead. Commits check their blobs under the
-- same lock, so a blob is either used or dead, never both.
CREATE PROCEDURE condemn_blobs(most int, INOUT examined int DEFAULT NULL) LANGUAGE plpgsql AS $$
DECLARE
    due text[];
BEGIN
    CALL begin_write();
    -- Locking the rows before looking for their users means that a pack which
    -- drops the last user is either seen, or sets expires_at after this does.
    due := ARRAY(SELECT id FROM blobs WHERE expires_at <= now() AND state <> 'dead'
                 ORDER BY expires_at LIMIT most FOR UPDATE SKIP LOCKED);
    examined := cardinality(due);
    IF examined > 0 THEN
        PERFORM lock_commits();
        PERFORM expire_prepared();
        UPDATE blobs b SET (state, expires_at) = (
            SELECT CASE WHEN stored OR voted THEN b.state ELSE 'dead' END,
                   CASE WHEN stored THEN NULL WHEN voted THEN now() + interval '1 minute' ELSE b.expires_at END
            FROM (SELECT EXISTS (SELECT FROM revisions r WHERE r.blob = b.id) AS stored,
                         EXISTS (SELECT FROM prepared_writes w WHERE w.blob = b.id) AS voted) used)
        WHERE b.id = ANY (due);
    END IF;
    COMMIT;
END $$;

-- Drops one stretch of the log entries that changed no object and precede every
-- cursor a replay is granted from, by queue size or by age (in microseconds).
CREATE PROCEDURE trim_log(queue_size bigint, age bigint, INOUT more boolean DEFAULT NULL) LANGUAGE plpgsql AS $$
DECLARE
    first   bigint;
    oldest  bigint;
    last    bigint;
    trimmed boolean;
BEGIN
    CALL begin_write();
    SELECT s.trim_progress, least(
               coalesce((SELECT tid FROM transactions ORDER BY tid DESC OFFSET queue_size LIMIT 1), 0),
               (SELECT max(tid) FROM transactions) - age)
    INTO first, oldest FROM store s;
    last := (SELECT max(tid) FROM (
                 SELECT tid FROM transactions WHERE tid > first AND tid <= oldest ORDER BY tid LIMIT 1000) stretch);
    more := last IS NOT NULL;
    IF more THEN
        DELETE FROM transactions WHERE tid >= first AND tid < last AND changes !~ E'(^|\n)0';
        -- A log that lost nothing can still be replayed once the limits are raised.
        trimmed := FOUND;
        UPDATE store SET trim_progress = greatest(trim_progress, last),
                         log_floor = CASE WHEN trimmed THEN greatest(log_floor, last) ELSE log_floor END;
    END IF;
    COMMIT;
END $$;
