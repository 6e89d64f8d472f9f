-- When a cache entry was last read, as a tid, to within the update interval.
-- An entry with no row here was last used when it was written.
CREATE TABLE cache_access (
    space    smallint NOT NULL,
    key      text COLLATE "C" NOT NULL,
    accessed bigint NOT NULL,
    PRIMARY KEY (space, key)
);

-- Looks at the stretch of cache revisions that follows a position, frees those
-- that are superseded, purge markers or fences, and returns the stretch's end.
-- Revisions go in key order, so a marker never goes before what it hides.
CREATE PROCEDURE free_cache_revisions(INOUT at_space smallint, INOUT at_key text, INOUT at_tid bigint) LANGUAGE plpgsql AS $$
DECLARE
    released  text[];
    forgotten bigint;
BEGIN
    CALL begin_write();
    WITH stretch AS (
        SELECT ctid, space, key, tid, purged FROM revisions
        WHERE (space, key, tid) > (at_space, at_key COLLATE "C", at_tid) ORDER BY space, key, tid LIMIT 500
    ), gone AS (
        DELETE FROM revisions WHERE ctid = ANY (ARRAY(
            SELECT s.ctid FROM stretch s
            WHERE s.purged OR s.space = 4
               OR (SELECT true FROM revisions n WHERE n.space = s.space AND n.key = s.key AND n.tid > s.tid LIMIT 1)))
        RETURNING space, key, tid, purged, blob
    ), unused AS (
        DELETE FROM cache_access a USING gone g WHERE g.purged AND a.space = g.space AND a.key = g.key
    )
    SELECT last.space, last.key, last.tid,
           ARRAY(SELECT blob FROM gone WHERE blob IS NOT NULL), (SELECT max(tid) FROM gone WHERE purged OR space = 4)
    INTO at_space, at_key, at_tid, released, forgotten
    FROM (SELECT * FROM stretch ORDER BY space DESC, key DESC, tid DESC LIMIT 1) last;

    UPDATE blobs SET expires_at = now() WHERE id = ANY (released);
    -- In the same commit, so that a fill sees either what fences it or the floor.
    UPDATE store SET fence_floor = forgotten WHERE fence_floor < forgotten;
    COMMIT;
END $$;
