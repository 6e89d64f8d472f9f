-- Answers the submissions that have a check which does not hold. It goes in order, so
-- that each check sees the writes of the submissions before it that went ahead.
CREATE FUNCTION answer_checks(answers batch_answer[], checks batch_check[], base_tid bigint) RETURNS batch_answer[] LANGUAGE plpgsql AS $$
DECLARE
    c        record;
    newest   bigint[];  -- by slot: the tid of the key's newest revision, or 0
    live     boolean[]; -- by slot: whether that has a value
    writer   int;
    holds    boolean;
    failures bigint[];
BEGIN
    FOR c IN
        SELECT k.*, r.tid AS stored_tid, r.deleted AS stored_deleted
        FROM unnest(checks) k LEFT JOIN LATERAL revision_before(k.space, CASE WHEN NOT k.seen THEN k.key END, base_tid + 1) r ON true
    LOOP
        IF NOT c.seen THEN
            newest[c.slot] := coalesce(c.stored_tid, 0);
            live[c.slot] := c.stored_deleted IS FALSE;
        END IF;
        IF c.writers IS NOT NULL THEN
            FOREACH writer IN ARRAY c.writers LOOP
                CONTINUE WHEN answers[writer].outcome IS NOT NULL;
                newest[c.slot] := base_tid + writer;
                live[c.slot] := (writer = ANY (c.deleters)) IS NOT TRUE;
            END LOOP;
        END IF;
        CONTINUE WHEN answers[c.n].outcome IS NOT NULL;

        holds := CASE c.test
            WHEN 'is_current'     THEN newest[c.slot] = c.tid OR (c.tid = 0 AND NOT live[c.slot])
            WHEN 'matches_one_of' THEN live[c.slot] AND newest[c.slot] = ANY (c.tids)
            WHEN 'exists'         THEN live[c.slot]
            WHEN 'not_after'      THEN newest[c.slot] <= c.tid
            ELSE store_allows(c.test, c.key, c.tid)
        END;

        -- This one comes first among a submission's checks, so it leaves no failures behind.
        IF NOT holds AND c.test = 'not_packed' THEN
            answers[c.n] := new_answer(c.n, 'packed');
        ELSIF NOT holds THEN
            failures := failures || c.position::bigint;
            failures := failures || CASE WHEN live[c.slot] THEN newest[c.slot] ELSE 0 END;
        END IF;
        IF c.last AND failures IS NOT NULL THEN
            answers[c.n] := new_answer(c.n, 'conflict', failures => failures);
            failures := NULL;
        END IF;
    END LOOP;
    RETURN answers;
END $$;
