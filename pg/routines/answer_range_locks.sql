-- Answers the submissions that write within a range which a vote has locked, and those that
-- have a range in which a vote writes. Locks on two ranges are rivals if either is exclusive.
CREATE FUNCTION answer_range_locks(answers batch_answer[], writes batch_write[], ranges batch_range[], steps batch_step[])
RETURNS batch_answer[] LANGUAGE plpgsql AS $$
DECLARE
    oldest text;
    held   record;
    rival  int;
BEGIN
    SELECT vote_stamp(m.value) INTO oldest FROM mark_of('votes') m;
    FOR held IN
        SELECT l.prepared, l.exclusive, split_part(l.key, E'\n', 2) AS low, split_part(l.key, E'\n', 3) AS high
        FROM prepared_locks l WHERE l.space = ANY (ARRAY[range_space()]) AND l.key >= oldest ORDER BY l.space, l.key
    LOOP
        FOR rival IN
            (SELECT w.n FROM unnest(writes) w
             WHERE w.key COLLATE "C" >= held.low AND w.key COLLATE "C" < held.high AND w.space = space_number('objects')
             UNION
             SELECT r.n FROM unnest(ranges) r
             WHERE (held.exclusive OR r.as_of IS NULL) AND r.low COLLATE "C" < held.high AND r.high COLLATE "C" > held.low)
            EXCEPT SELECT s.n FROM unnest(steps) s WHERE s.kind = 'finish'
            EXCEPT SELECT r.n FROM unnest(ranges) r WHERE r.holder = held.prepared
        LOOP
            EXIT WHEN vote_state(held.prepared) IS DISTINCT FROM 'voted';
            answers[rival] := coalesce(answers[rival], new_answer(rival, 'locked'));
        END LOOP;
    END LOOP;

    IF ranges IS NULL THEN RETURN answers; END IF;
    FOR rival IN
        SELECT r.n FROM unnest(ranges) r
        WHERE (SELECT true FROM prepared_locks l
               WHERE l.space = ANY (ARRAY[space_number('objects')]) AND l.key >= r.low AND l.key < r.high
                 AND l.prepared >= oldest AND l.exclusive AND vote_state(l.prepared) = 'voted'
               ORDER BY l.space, l.key LIMIT 1)
    LOOP
        answers[rival] := coalesce(answers[rival], new_answer(rival, 'locked'));
    END LOOP;
    RETURN answers;
END $$;
