-- Answers the submissions that write within a range which a vote has locked, and those that have a range in which a vote
-- writes. A hold is a rival of every range. It is granted beside other votes, so that it can keep new ones out while those end.
CREATE FUNCTION answer_range_locks(answers batch_answer[], writes batch_write[], ranges batch_range[], steps batch_step[])
RETURNS batch_answer[] LANGUAGE plpgsql AS $$
DECLARE
    oldest  text;
    vote    record;
    rival   int;
    written text[];
BEGIN
    SELECT vote_stamp(m.value) INTO oldest FROM mark_of('votes') m;
    -- A vote's ranges are apart and in order, so it takes two lookups to learn where they lie, and one to test a key.
    FOR vote IN
        WITH RECURSIVE votes AS (
            SELECT oldest COLLATE "C" AS id, NULL::text COLLATE "C" AS low, false AS exclusive
            UNION ALL
            SELECT l.prepared, split_part(l.key, E'\n', 2), l.exclusive FROM votes v, LATERAL (
                SELECT * FROM prepared_locks l WHERE l.space = ANY (ARRAY[range_space()]) AND l.key > v.id || E'\x0b' ORDER BY l.space, l.key LIMIT 1) l)
        SELECT v.*, (SELECT r.high FROM range_lock_before(v.id, NULL) r) AS high FROM votes v WHERE v.low IS NOT NULL
    LOOP
        FOR rival IN
            SELECT used.n FROM (
                SELECT w.n, w.key COLLATE "C" AS low, w.key COLLATE "C" || E'\x1f' AS high FROM unnest(writes) w
                WHERE w.key COLLATE "C" >= vote.low AND w.key COLLATE "C" < vote.high AND w.space = space_number('objects')
                UNION ALL
                SELECT r.n, r.low, r.high FROM unnest(ranges) r WHERE vote.exclusive OFFSET 0) used
            WHERE (SELECT r.high > used.low FROM range_lock_before(vote.id, used.high) r)
            EXCEPT SELECT s.n FROM unnest(steps) s WHERE s.kind = 'finish'
            EXCEPT SELECT r.n FROM unnest(ranges) r WHERE r.holder = vote.id
        LOOP
            EXIT WHEN vote_state(vote.id) IS DISTINCT FROM 'voted';
            answers[rival] := coalesce(answers[rival], new_answer(rival, 'locked'));
        END LOOP;
    END LOOP;

    IF ranges IS NULL THEN RETURN answers; END IF;
    -- By vote, which passes no lock that ended before the oldest open one began.
    SELECT array_agg(key ORDER BY key COLLATE "C") INTO written FROM (
        SELECT l.prepared, array_agg(l.key) AS keys
        FROM (SELECT * FROM prepared_locks l WHERE l.prepared >= oldest ORDER BY l.prepared OFFSET 0) l
        WHERE l.exclusive AND l.space = space_number('objects') GROUP BY l.prepared OFFSET 0) v, unnest(v.keys) key
    WHERE vote_state(v.prepared) = 'voted';
    FOR rival IN SELECT r.n FROM unnest(ranges) r WHERE r.hold_ms IS NULL AND first_within(written, r.low, r.high) IS NOT NULL LOOP
        answers[rival] := coalesce(answers[rival], new_answer(rival, 'locked'));
    END LOOP;
    RETURN answers;
END $$;
