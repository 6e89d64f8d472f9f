-- Looks at the blobs that fell due from a time on, and marks as dead those that nothing
-- uses. Commits check their blobs under the same lock, so a blob is either used or dead,
-- never both. It returns how many it looked at, the last one's time, and the dead ones in order.
CREATE PROCEDURE condemn_blobs(
    settings jsonb, since timestamptz, most int,
    INOUT examined int DEFAULT NULL, INOUT reached timestamptz DEFAULT NULL, INOUT dead text[] DEFAULT NULL
) LANGUAGE plpgsql AS $$
DECLARE
    due text[];
BEGIN
    IF settings IS NOT NULL THEN CALL begin_write(settings); END IF;
    -- Locking the rows before looking for their users means that a pack which
    -- drops the last user is either seen, or sets expires_at after this does.
    SELECT count(*), coalesce(max(b.expires_at), since), array_agg(b.id) INTO examined, reached, due
    FROM (SELECT id, expires_at FROM blobs WHERE expires_at BETWEEN since AND now()
          ORDER BY expires_at LIMIT most FOR UPDATE SKIP LOCKED) b;
    IF examined > 0 THEN
        PERFORM lock_commits();
        PERFORM expire_oldest_votes();
        -- A dead blob stays due, so that an interrupted collection is taken up again.
        WITH judged AS (
            UPDATE blobs b SET (state, expires_at) = (
                SELECT CASE WHEN used.stored OR used.voted THEN b.state ELSE 'dead' END,
                       CASE WHEN used.stored THEN NULL WHEN used.voted THEN now() + interval '1 minute' ELSE b.expires_at END
                FROM (SELECT EXISTS (SELECT FROM revisions r WHERE r.blob = b.id) AS stored,
                             EXISTS (SELECT FROM prepared_writes w WHERE w.blob = b.id) AS voted) used)
            WHERE b.id = ANY (due) RETURNING b.id, b.state)
        SELECT array_agg(j.id ORDER BY j.id) INTO dead FROM judged j WHERE j.state = 'dead';
    END IF;
    COMMIT;
END $$;
