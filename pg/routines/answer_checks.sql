-- Answers the submissions that have a check which does not hold. It goes in order, so
-- that each check sees the writes of the submissions before it that went ahead.
CREATE FUNCTION answer_checks(answers batch_answer[], checks batch_check[], base_tid bigint) RETURNS batch_answer[] LANGUAGE plpgsql AS $$
DECLARE
    c        record; -- a check, with the tid of its key's newest revision and whether that has a value
    writer   int;
    holds    boolean;
    failures bigint[];
BEGIN
    FOR c IN
        SELECT k.*, coalesce(r.tid, 0) AS newest, r.deleted IS FALSE AS live
        FROM (SELECT (unnest(checks)).*) k LEFT JOIN LATERAL revision_before(k.space, k.key, base_tid + 1) r ON true
    LOOP
        CONTINUE WHEN answers[c.n].outcome IS NOT NULL;
        IF c.writers IS NOT NULL THEN
            FOREACH writer IN ARRAY c.writers LOOP
                CONTINUE WHEN answers[writer].outcome IS NOT NULL;
                c.newest := base_tid + writer;
                c.live := (writer = ANY (c.deleters)) IS NOT TRUE;
                EXIT;
            END LOOP;
        END IF;

        holds := CASE c.test
            WHEN 'is_current'     THEN c.newest = c.tid OR (c.tid = 0 AND NOT c.live)
            WHEN 'matches_one_of' THEN c.live AND c.newest = ANY (c.tids)
            WHEN 'exists'         THEN c.live
            WHEN 'not_after'      THEN c.newest <= c.tid
            ELSE store_allows(c.test, c.key, c.tid)
        END;

        -- These two come first among a submission's checks, so they leave no failures behind.
        IF NOT holds AND c.test IN ('not_packed', 'blob_sealed') THEN
            answers[c.n] := new_answer(c.n, CASE c.test WHEN 'not_packed' THEN 'packed' ELSE 'unknown_blob' END::commit_outcome);
        ELSIF NOT holds THEN
            failures := failures || c.position::bigint;
            failures := failures || CASE WHEN c.live THEN c.newest ELSE 0 END;
        END IF;
        IF c.last AND failures IS NOT NULL THEN
            answers[c.n] := new_answer(c.n, 'conflict', failures => failures);
            failures := NULL;
        END IF;
    END LOOP;
    RETURN answers;
END $$;
