-- Answers the submissions that write a key which a vote has locked, or check one that it writes.
CREATE FUNCTION answer_locked(answers batch_answer[], writes batch_write[], checks batch_check[], steps batch_step[])
RETURNS batch_answer[] LANGUAGE plpgsql AS $$
DECLARE
    oldest text;
    rival  int;
BEGIN
    PERFORM expire_oldest_votes();
    SELECT vote_stamp(m.value) INTO oldest FROM mark_of('votes') m;
    FOR rival IN
        SELECT DISTINCT unnest(k.users)
        FROM (SELECT u.space, u.key, u.writing, array_agg(u.n) AS users FROM keys_used(writes, checks) u
              -- The locks on what a finish writes are its own.
              WHERE u.n NOT IN (SELECT s.n FROM unnest(steps) s WHERE s.kind = 'finish')
              GROUP BY u.space, u.key, u.writing) k
        -- Asking for an order by space keeps the plan on the primary key, however empty the table is.
        WHERE (SELECT true FROM prepared_locks l
               WHERE l.space = ANY (ARRAY[k.space]) AND l.key = k.key AND l.prepared >= oldest
                 AND (k.writing OR l.exclusive) AND vote_state(l.prepared) = 'voted'
               ORDER BY l.space LIMIT 1)
    LOOP
        answers[rival] := coalesce(answers[rival], new_answer(rival, 'locked'));
    END LOOP;
    RETURN answers;
END $$;
