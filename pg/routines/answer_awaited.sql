-- Answers the votes that would lock a key whose expiry other votes have put off. Without this, they could do so for ever.
CREATE FUNCTION answer_awaited(answers batch_answer[], steps batch_step[], writes batch_write[], checks batch_check[], ranges batch_range[])
RETURNS batch_answer[] LANGUAGE plpgsql AS $$
DECLARE
    rival int;
BEGIN
    IF (SELECT l.deadline FROM any_lease('retry') l) IS NULL THEN RETURN answers; END IF;
    FOR rival IN
        SELECT used.n FROM (
            SELECT u.n, u.key AS low, u.key || E'\x1f' AS high FROM keys_used(writes, checks) u WHERE u.space = space_number('objects')
            UNION ALL SELECT r.n, r.low, r.high FROM unnest(ranges) r WHERE r.hold_ms IS NULL) used
        WHERE (SELECT true FROM leased_keys k WHERE k.awaited AND k.key >= used.low AND k.key < used.high ORDER BY k.key LIMIT 1)
        INTERSECT SELECT s.n FROM unnest(steps) s WHERE s.kind = 'vote'
    LOOP
        answers[rival] := coalesce(answers[rival], new_answer(rival, 'locked'));
    END LOOP;
    RETURN answers;
END $$;
