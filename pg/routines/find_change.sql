-- Looks for an object from low up to high that was written or deleted after a tid. It goes through the
-- range key by key, and turns to the log once that is no more work than it has done so far. So
-- it costs about as much as the smaller of the two, and gives up undecided after budget keys.
CREATE FUNCTION find_change(low text, high text, since bigint, budget int, OUT key text, OUT decided boolean) LANGUAGE plpgsql AS $$
DECLARE
    -- Searching an entry of this many bytes costs about as much as visiting a key.
    entry_bytes CONSTANT int := 256;
    allowed int := 4;
    newest  bigint;
BEGIN
    FOR visited IN 0 .. budget LOOP
        IF visited = 0 OR visited = allowed THEN
            allowed := allowed * 4;
            -- octet_length reads only a value's header.
            IF (SELECT count(*) <= allowed AND coalesce(sum(octet_length(t.changes)), 0) <= allowed::bigint * entry_bytes
                FROM (SELECT changes FROM transactions WHERE tid > since ORDER BY tid LIMIT allowed + 1) t)
            THEN
                SELECT substr(line, 3) INTO key
                FROM (SELECT changes FROM transactions WHERE tid > since ORDER BY tid LIMIT allowed) t, unnest(string_to_array(t.changes, E'\n')) line
                WHERE left(line, 1) = space_number('objects')::text AND substr(line, 3) COLLATE "C" >= low AND substr(line, 3) COLLATE "C" < high
                LIMIT 1;
                decided := true;
                RETURN;
            END IF;
        END IF;
        -- Going backwards, each hop lands on a key's newest revision.
        SELECT r.key, r.tid INTO key, newest FROM revisions r
        WHERE r.space = space_number('objects') AND r.key >= low AND r.key < high ORDER BY r.key DESC, r.tid DESC LIMIT 1;
        decided := key IS NULL OR newest > since;
        IF decided THEN RETURN; END IF;
        high := key;
    END LOOP;
    key := NULL;
END $$;
