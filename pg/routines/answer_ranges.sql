-- Answers the submissions that have a range which does not hold, or that would take too long to
-- search. The node sends none behind a submission of the same batch that writes within its ranges.
CREATE FUNCTION answer_ranges(answers batch_answer[], ranges batch_range[]) RETURNS batch_answer[] LANGUAGE plpgsql AS $$
DECLARE
    r      batch_range;
    state  record;
    change record;
BEGIN
    SELECT s.pack_horizon, s.log_floor INTO state FROM current_store() s;
    FOREACH r IN ARRAY ranges LOOP
        CONTINUE WHEN answers[r.n].outcome IS NOT NULL OR r.as_of IS NULL;
        SELECT r.changed AS key, true AS decided INTO change;
        IF r.changed IS NULL THEN SELECT * INTO change FROM find_change(r.low, r.high, r.since, r.budget); END IF;

        -- A pack takes deletions away. A tid that is not in the log is from a history that was lost, or from none.
        IF change.key IS NOT NULL OR r.as_of < state.pack_horizon OR EXISTS (
            SELECT FROM (VALUES (r.as_of), (r.since)) v (tid)
            WHERE v.tid > 0 AND v.tid >= state.log_floor AND (SELECT true FROM transactions t WHERE t.tid = v.tid) IS NULL)
        THEN
            answers[r.n] := new_answer(r.n, 'conflict', prepared => change.key, failures => ARRAY[-r.position, coalesce(
                (SELECT c.tid FROM revision_before(space_number('objects'), change.key, 9223372036854775807) c WHERE NOT c.deleted), 0)]);
        ELSIF NOT change.decided THEN
            answers[r.n] := new_answer(r.n, 'undecided');
        END IF;
    END LOOP;
    RETURN answers;
END $$;
