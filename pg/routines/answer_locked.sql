-- Answers the submissions that write a key which a vote has locked, or check one that it writes.
CREATE FUNCTION answer_locked(answers batch_answer[], writes batch_write[], checks batch_check[], steps batch_step[])
RETURNS batch_answer[] LANGUAGE plpgsql AS $$
DECLARE
    oldest text;
    rival  record;
BEGIN
    PERFORM expire_oldest_votes();
    SELECT vote_stamp(m.value) INTO oldest FROM mark_of('votes') m;
    FOR rival IN
        SELECT DISTINCT k.n, held.prepared
        FROM (SELECT w.n, w.space, w.key, true AS writing FROM unnest(writes) w
              -- The locks on what a finish writes are its own.
              WHERE w.n NOT IN (SELECT s.n FROM unnest(steps) s WHERE s.kind = 'finish')
              UNION ALL SELECT c.n, c.space, c.key, false FROM unnest(checks) c) k,
             -- Asking for an order by space keeps the plan on the primary key, however empty the table is.
             LATERAL (SELECT l.prepared FROM prepared_locks l
                      WHERE l.space = ANY (ARRAY[k.space]) AND l.key = k.key AND l.prepared >= oldest AND (k.writing OR l.exclusive)
                      ORDER BY l.space) held
    LOOP
        CONTINUE WHEN answers[rival.n].outcome IS NOT NULL;
        IF vote_state(rival.prepared) = 'voted' THEN
            answers[rival.n] := new_answer(rival.n, 'locked');
        END IF;
    END LOOP;
    RETURN answers;
END $$;
