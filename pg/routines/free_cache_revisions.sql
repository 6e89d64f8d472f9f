-- Looks at the stretch of cache revisions that begins at a position, and frees those that
-- are superseded, purge markers or fences. It returns where the next one begins, or nulls.
--
-- Nothing may go while an earlier revision of its key stays, or that one would be read in
-- its place. So stretches overlap: the last revision of one may be superseded by the time
-- of the next. And since a lossy failover can undo a stretch, a marker makes sure for itself.
CREATE FUNCTION free_cache_revisions(INOUT at_space smallint, INOUT at_key text, INOUT at_tid bigint) LANGUAGE plpgsql AS $$
DECLARE
    most CONSTANT int := 500;
    released  text[];
    forgotten bigint;
BEGIN
    WITH stretch AS (
        SELECT ctid, space, key, tid, purged OR space = space_number('fences') AS marker FROM revisions
        WHERE (space, key, tid) >= (at_space, at_key COLLATE "C", at_tid) ORDER BY space, key, tid LIMIT most
    ), gone AS (
        DELETE FROM revisions WHERE ctid = ANY (ARRAY(
            SELECT s.ctid FROM stretch s WHERE CASE
                WHEN (SELECT true FROM revisions n WHERE n.space = s.space AND n.key = s.key AND n.tid > s.tid LIMIT 1) THEN true
                WHEN s.marker AND (s.space, s.key) = (at_space, at_key) THEN NOT EXISTS (SELECT FROM revision_before(at_space, at_key, at_tid))
                ELSE s.marker END))
        RETURNING space, key, tid, purged, blob
    ), unused AS (
        DELETE FROM cache_access WHERE ctid = ANY (ARRAY(
            SELECT (SELECT a.ctid FROM cache_access a WHERE a.space = g.space AND a.key = g.key) FROM gone g WHERE g.purged))
    )
    SELECT last.space, last.key, last.tid, freed.blobs, freed.newest_marker INTO at_space, at_key, at_tid, released, forgotten
    FROM (SELECT array_agg(blob) FILTER (WHERE blob IS NOT NULL) AS blobs,
                 max(tid) FILTER (WHERE purged OR space = space_number('fences')) AS newest_marker FROM gone) freed
    LEFT JOIN (SELECT * FROM stretch ORDER BY space, key, tid OFFSET most - 1) last ON true;

    UPDATE blobs SET expires_at = now() WHERE id = ANY (released);
    -- In the same commit, so that a fill sees either what fences it or the floor.
    IF forgotten > (SELECT s.fence_floor FROM current_store() s) THEN
        UPDATE store SET fence_floor = greatest(fence_floor, forgotten);
    END IF;
END $$;
